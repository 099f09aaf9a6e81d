//! Oracles that never learn.

use htr::{Class, Mode, Oracle, Preference, Question, Setup};

/// Runs every update in DU mode, as deferred update replication does.
///
/// A request in a contended class can abort any number of times.
#[derive(Clone, Copy, Debug, Default)]
pub struct DuOnly;

impl Oracle for DuOnly {
    fn query(&self, _question: &Question) -> Mode {
        Mode::Du
    }

    fn preference(&self, _class: Class) -> Option<Preference> {
        Some(Preference::new(Mode::Du, "fixed for all classes"))
    }
}

/// Runs every update in SM mode, as state machine replication does.
#[derive(Clone, Copy, Debug, Default)]
pub struct SmOnly;

impl Oracle for SmOnly {
    fn query(&self, _question: &Question) -> Mode {
        Mode::Sm
    }

    fn preference(&self, _class: Class) -> Option<Preference> {
        Some(Preference::new(Mode::Sm, "fixed for all classes"))
    }
}

/// Gives each class a mode that is chosen beforehand.
///
/// ```
/// use htr::Mode;
/// let oracle = htr_oracle::PerClass::new(Mode::Du).class("resize", Mode::Sm);
/// ```
#[derive(Clone, Debug)]
pub struct PerClass {
    otherwise: Mode,
    named: Vec<(String, Mode)>,
    modes: Vec<Mode>,
}

impl PerClass {
    /// Uses `otherwise` for every class that is not named later.
    pub fn new(otherwise: Mode) -> Self {
        PerClass {
            otherwise,
            named: Vec::new(),
            modes: Vec::new(),
        }
    }

    /// Sets the mode of a class. A name that the service lacks is logged as a warning.
    #[must_use]
    pub fn class(mut self, name: impl Into<String>, mode: Mode) -> Self {
        self.named.push((name.into(), mode));
        self
    }

    fn mode(&self, class: Class) -> Mode {
        *self.modes.get(class.index()).unwrap_or(&self.otherwise)
    }
}

impl Oracle for PerClass {
    fn attach(&mut self, setup: &Setup) {
        self.modes = vec![self.otherwise; setup.classes.len()];
        for (name, mode) in &self.named {
            match setup.classes.iter().position(|class| class == name) {
                Some(index) => self.modes[index] = *mode,
                None => tracing::warn!(class = name, "the oracle names an unknown class"),
            }
        }
    }

    fn query(&self, question: &Question) -> Mode {
        self.mode(question.class)
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        Some(Preference::new(self.mode(class), "fixed for this class"))
    }
}
