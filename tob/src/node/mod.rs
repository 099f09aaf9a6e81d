//! Runs the protocol on real sockets and disks: on its own threads, or on the caller's.

mod inline;
mod queue;
mod sender;

use htr_paxos::disk::Boot;
use htr_paxos::driver::DrivenProtocol;
use htr_paxos::{Fatal, Member, ReplicaId, Settings, Slot, Time};

pub use self::inline::Inline;
pub use self::sender::{Sender, start};
use crate::event::Event;
use crate::protocol::Tob;

impl DrivenProtocol for Tob {
    fn start(
        id: ReplicaId,
        members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Tob {
        Tob::new(Time::ZERO, id, members, settings, boot, seed)
    }

    fn weight_bytes(event: &Event) -> usize {
        match event {
            Event::Deliver(batch) => batch.len_bytes(),
            _ => 0,
        }
    }

    fn slot(event: &Event) -> Option<Slot> {
        match event {
            Event::Deliver(batch) => Some(batch.slot()),
            Event::Restore { reader, .. } => Some(reader.info().slot),
            _ => None,
        }
    }

    fn stopped(cause: Fatal) -> Event {
        Event::Stopped(cause)
    }

    fn is_stopped(event: &Event) -> bool {
        matches!(event, Event::Stopped(_))
    }
}
