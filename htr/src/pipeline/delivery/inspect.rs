//! What a simulator may see of the applier's state.

use htr_stm_core::Clock;

use super::Delivery;
use crate::format::codec::to_bytes;

/// Is called after each message, with its index in the batch and a way to inspect the state.
pub(super) type Watch = Box<dyn FnMut(usize, &dyn Fn() -> Inspection) + Send>;

/// The replicated state, as one replica has it between two messages.
#[derive(Clone, Debug)]
pub struct Inspection {
    /// The number of commits.
    pub clock: Clock,
    /// A hash of every commit so far, unless this program cannot work it out.
    pub digest: Option<u64>,
    /// The encoded table of sessions.
    pub sessions: Vec<u8>,
    /// The number of switches.
    pub edition: u64,
    /// Whether a hand-over is under way.
    pub is_frozen: bool,
    /// Whether the replica passes messages over, so that the state is out of date.
    pub is_stuck: bool,
    /// Whether the data is in the store that this program's transactions read.
    pub is_readable: bool,
}

impl<S> Delivery<S> {
    pub(super) fn inspect(&self) -> Inspection {
        let machine = &self.machine;
        Inspection {
            clock: machine.writer().clock(),
            digest: machine.is_exact().then(|| machine.writer().digest()),
            sessions: to_bytes(&machine.sessions),
            edition: machine.edition().0.into(),
            is_frozen: self.upgrade.is_frozen(),
            is_stuck: machine.stuck.is_some(),
            is_readable: machine.follower_code().is_none(),
        }
    }
}
