//! Oracles for [`htr`]: policies that choose, for each run of an update, between deferred update
//! (DU) and state machine (SM) execution.
//!
//! | Oracle | Name | Policy |
//! |---|---|---|
//! | [`Adaptive`] | `adaptive` | Prices both modes by what limits throughput now, and checks that by trials. Start here. |
//! | [`HybMl`] | `hybml` | The HTR paper's bandit per class. |
//! | `htr::BuiltinOracle` | `builtin` | The default: SM for classes whose DU runs often abort. |
//! | [`DuOnly`], [`SmOnly`] | `du`, `sm` | One mode for everything. |
//! | [`PerClass`] | `fixed:A+B` | SM for the named classes, DU for the rest. |
//! | [`AbortCap`] | `cap:0.25` | DU while the abort rate is under the cap. |
//!
//! Give one to a replica's builder, or let a [`Policy`] make it from its name:
//!
//! ```
//! use htr::{Class, Mode, Oracle, Question, Setup};
//! use htr_oracle::Policy;
//!
//! let mut oracle = "fixed:resize".parse::<Policy>()?.build();
//!
//! // What a replica does with it:
//! oracle.attach(&Setup::new(["put", "resize"], 4));
//! assert_eq!(oracle.query(&Question::new(Class::new(0))), Mode::Du);
//! assert_eq!(oracle.query(&Question::new(Class::new(1))), Mode::Sm);
//! # Ok::<(), htr_oracle::PolicyError>(())
//! ```

#![forbid(unsafe_code)]

mod adaptive;
mod cap;
mod fixed;
mod hybml;
mod policy;
mod probability;

pub use adaptive::Adaptive;
pub use cap::AbortCap;
pub use fixed::{DuOnly, PerClass, SmOnly};
pub use hybml::HybMl;
pub use policy::{Policy, PolicyError};
