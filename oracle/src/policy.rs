//! Oracles by name, for command lines and configuration files.

use std::fmt;
use std::str::FromStr;

use htr::{BuiltinOracle, Mode, Oracle};

use crate::{AbortCap, Adaptive, DuOnly, HybMl, PerClass, SmOnly};

/// The description of an oracle. It parses from its name, in any letter case, and prints as it.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Policy {
    /// `adaptive`: [`Adaptive`].
    #[default]
    Adaptive,
    /// `hybml`: [`HybMl`].
    HybMl,
    /// `du`: [`DuOnly`].
    Du,
    /// `sm`: [`SmOnly`].
    Sm,
    /// `fixed:A+B`: [`PerClass`], with SM mode for these classes and DU mode for the rest.
    Fixed(Vec<String>),
    /// `cap:0.25`: [`AbortCap`] at this rate.
    Cap(f64),
    /// `builtin`: [`BuiltinOracle`], which a replica has if it is given none.
    Builtin,
}

/// Why a text names no oracle.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// No oracle has this name.
    #[error(
        "unknown oracle {0:?}; choose adaptive, hybml, builtin, du, sm, fixed:CLASS+CLASS or cap:RATE"
    )]
    Unknown(String),
    /// `fixed` lacks its classes.
    #[error("`fixed` needs the classes that run in SM mode, as in fixed:T9+T10")]
    NoClasses,
    /// `cap` lacks a usable rate.
    #[error("`cap` needs an abort rate from 0 to 1, as in cap:0.25, not {0:?}")]
    BadRate(String),
}

impl Policy {
    /// Makes an oracle that has learned nothing yet.
    pub fn build(&self) -> Box<dyn Oracle> {
        match self {
            Policy::Adaptive => Box::new(Adaptive::new()),
            Policy::HybMl => Box::new(HybMl::new()),
            Policy::Builtin => Box::new(BuiltinOracle::default()),
            Policy::Du => Box::new(DuOnly),
            Policy::Sm => Box::new(SmOnly),
            Policy::Fixed(classes) => {
                Box::new(classes.iter().fold(PerClass::new(Mode::Du), |all, name| {
                    all.class(name, Mode::Sm)
                }))
            }
            Policy::Cap(rate) => Box::new(AbortCap::new(*rate)),
        }
    }

    /// The classes that it names, for checking them against a service.
    pub fn classes(&self) -> &[String] {
        match self {
            Policy::Fixed(classes) => classes,
            _ => &[],
        }
    }
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        let (name, argument) = text.split_once(':').unwrap_or((text, ""));
        match (name.trim().to_ascii_lowercase().as_str(), argument.trim()) {
            ("adaptive", "") => Ok(Policy::Adaptive),
            ("hybml", "") => Ok(Policy::HybMl),
            ("builtin", "") => Ok(Policy::Builtin),
            ("du", "") => Ok(Policy::Du),
            ("sm", "") => Ok(Policy::Sm),
            ("fixed", list) => {
                let classes: Vec<String> = list.split('+').map(|c| c.trim().to_owned()).collect();
                if classes.iter().any(String::is_empty) {
                    return Err(PolicyError::NoClasses);
                }
                Ok(Policy::Fixed(classes))
            }
            ("cap", rate) => match rate.parse() {
                Ok(rate) if (0.0..=1.0).contains(&rate) => Ok(Policy::Cap(rate)),
                _ => Err(PolicyError::BadRate(rate.to_owned())),
            },
            _ => Err(PolicyError::Unknown(text.to_owned())),
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Policy::Adaptive => f.write_str("adaptive"),
            Policy::HybMl => f.write_str("hybml"),
            Policy::Builtin => f.write_str("builtin"),
            Policy::Du => f.write_str("du"),
            Policy::Sm => f.write_str("sm"),
            Policy::Fixed(classes) => write!(f, "fixed:{}", classes.join("+")),
            Policy::Cap(rate) => write!(f, "cap:{rate}"),
        }
    }
}
