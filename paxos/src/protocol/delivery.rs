//! Handing decisions to the application. They wait in the log until it asks for them.

use super::entry::Kind;
use super::event::Event;
use super::marks::Mark;
use super::state::Paxos;
use crate::types::{BarrierId, Slot};

impl Paxos {
    pub(super) fn next_event(&mut self) -> Option<Event> {
        if self.stopped || self.delivery.urgent.is_some() {
            self.delivery.before_restore = None;
            return self.delivery.urgent.take();
        }
        loop {
            if let Some(barrier) = self.take_passed_barrier() {
                self.marks.hit(Mark::BarrierPassed);
                return Some(Event::Barrier(barrier));
            }
            if let Some(request) = self.request_snapshot() {
                return Some(Event::TakeSnapshot(request));
            }
            let (slot, entry) = self.log.deliver_next()?;
            self.snapshot.grown_bytes += entry.cost_bytes() as u64;
            self.delivery.stuck_ticks = 0;
            self.flush_due |= self.was_full;
            if entry.kind == Kind::Value {
                let replayed = self.delivery.horizon.is_none_or(|horizon| slot <= horizon);
                return Some(Event::Decided {
                    slot,
                    value: entry.value.clone(),
                    replayed,
                });
            }
        }
    }

    /// The last slot that the application has been given.
    pub(super) fn handed_over(&self) -> Slot {
        self.delivery.before_restore.unwrap_or(self.log.delivered())
    }

    fn take_passed_barrier(&mut self) -> Option<BarrierId> {
        let delivered = self.log.delivered();
        let mut passed = None;
        while let Some((_, id)) = self
            .barriers
            .indexed
            .pop_front_if(|(at, _)| *at <= delivered)
        {
            passed = Some(id);
        }
        passed
    }
}
