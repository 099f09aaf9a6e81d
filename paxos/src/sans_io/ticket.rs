//! Ties a job that the owner has been given to the replica that waits for it.

use std::sync::{Arc, Weak};

use super::error::WrongReplica;

/// Travels with the job. It cannot be cloned, so the job comes back once at most.
#[derive(Debug)]
pub(super) struct Ticket(Arc<()>);

/// The one job of some kind that is with the owner, if there is one.
#[derive(Debug, Default)]
pub(super) struct Outstanding(Option<Weak<()>>);

impl Outstanding {
    pub fn is_some(&self) -> bool {
        self.0.is_some()
    }

    pub fn issue(&mut self) -> Ticket {
        let ticket = Arc::new(());
        self.0 = Some(Arc::downgrade(&ticket));
        Ticket(ticket)
    }

    pub fn redeem(&mut self, ticket: Ticket) -> Result<(), WrongReplica> {
        let is_ours = |it: &mut Weak<()>| it.as_ptr() == Arc::as_ptr(&ticket.0);
        self.0.take_if(is_ours).map(drop).ok_or(WrongReplica)
    }

    /// Returns true, once, if the owner has dropped the job.
    pub fn take_dropped(&mut self) -> bool {
        self.0.take_if(|it| it.strong_count() == 0).is_some()
    }
}
