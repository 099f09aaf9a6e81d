//! What a simulator may see of the applier's state.

use htr_stm_core::{Clock, Store};

use super::Delivery;
use crate::format::codec::to_bytes;

/// Is called after each message, with its index in the batch and a way to inspect the state.
pub(super) type Watch = Box<dyn FnMut(usize, &dyn Fn() -> Inspection) + Send>;

/// The replicated state, as one replica has it between two messages.
#[derive(Debug)]
pub struct Inspection {
    /// The number of commits.
    pub clock: Clock,
    /// A hash of every commit so far, unless this program cannot work it out.
    pub digest: Option<u64>,
    /// The encoded table of sessions.
    pub sessions: Vec<u8>,
    /// The most switches that the replica has heard of, in this process or an earlier one.
    pub switches: u64,
    /// Whether a hand-over is under way.
    pub is_frozen: bool,
    /// The store that this program's transactions read.
    pub store: Store,
    /// Whether the replica passes messages over, so that the state is out of date.
    pub is_stuck: bool,
    /// Whether the data is in `store`.
    pub is_readable: bool,
}

impl<S> Delivery<S> {
    pub(super) fn inspect(&self) -> Inspection {
        let machine = &self.machine;
        Inspection {
            clock: machine.writer().clock(),
            digest: (machine.is_exact() && machine.in_force().is_some())
                .then(|| machine.writer().digest()),
            sessions: to_bytes(&machine.sessions),
            switches: machine.latest_edition().0,
            store: machine.own_writer().store(),
            is_frozen: self.upgrade.is_frozen(),
            is_stuck: machine.stuck.is_some(),
            is_readable: machine.follower_code().is_none(),
        }
    }
}
