//! The rules, and how a checker reports that one is broken.

use std::fmt;

/// A guarantee that the simulator checks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// The invariants of Paxos hold, within each replica and across them.
    Consensus,
    /// Every process of every replica delivers the same messages in the same order.
    Agreement,
    /// Each message is delivered once, unchanged, and in its sender's order.
    Delivery,
    /// A barrier comes behind all that was delivered anywhere before it was asked for.
    Barrier,
    /// At the same point of the log, replicas have the same contents, clock, digest and sessions.
    EqualReplicas,
    /// Each commit is one whole run, which read the state just before it.
    Serializability,
    /// A run aborts if and only if something that it read has changed, or it is behind the horizon.
    Certification,
    /// A suspended `retry` is woken as soon as something that it read has changed.
    Wakeup,
    /// A subscriber gets true results in order, and in the end the latest.
    Subscription,
    /// Every run, however it ends, reads the state that its replica had when it began.
    Opacity,
    /// No request reads a state older than it was promised.
    RealTime,
    /// A request commits at most once, and its caller is told the truth about it.
    ExactlyOnce,
    /// A replica stops, or fails to start, only for a fault that was injected.
    NoFailure,
    /// Nothing panics, apart from transactions that are meant to.
    NoPanic,
    /// Once healed, the cluster commits, converges, and finishes every request.
    Progress,
    /// A timer runs in its turn and not before its time, and no run's time is ahead of the true one.
    Time,
}

/// A broken rule.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// Which.
    pub rule: Rule,
    /// What was seen.
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.rule, self.detail)
    }
}

pub type Verdict<T = ()> = Result<T, Violation>;

macro_rules! violation {
    ($rule:ident, $($detail:tt)*) => {
        $crate::faults::check::Violation {
            rule: $crate::faults::check::Rule::$rule,
            detail: format!($($detail)*),
        }
    };
}

macro_rules! ensure {
    ($holds:expr, $rule:ident, $($detail:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::faults::check::violation!($rule, $($detail)*));
        }
    };
}

pub(in crate::faults) use {ensure, violation};
