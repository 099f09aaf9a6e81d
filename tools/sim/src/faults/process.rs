//! One process of a replica, from its start to its crash.

use std::collections::BTreeMap;
use std::sync::Arc;

use htr::sans_io::{self, Connection, Worker};
use htr::{Replica, Subscription};
use htr_paxos::disk::{Disk, DiskDone, DiskOp};
use htr_paxos::protocol::Protocol;
use htr_paxos::protocol::invariants::{Phase, View};
use htr_paxos::{Ballot, Slot, Time};
use htr_tob::Event as Delivery;

use super::application::Application;
use super::check::{Cursor, Position, Rule, Verdict, ensure};
use super::coverage::Path;
use super::event::{ConnectionId, MachineId};
use super::observer::Observer;
use super::port::Port;
use super::requests::Waiting;
use super::subscribers::Subscriber;
use super::workload::{State, Version};
use crate::event_queue::Wakeup;

pub struct Process {
    pub port: Arc<Port>,
    pub cursor: Cursor,
    pub peers: Vec<MachineId>,
    pub disk: Disk,
    pub disk_ops: Vec<DiskOp>,
    pub disk_done: Vec<DiskDone>,
    pub application: Arc<Application>,
    pub replica: Replica<State>,
    pub worker: Worker<State>,
    /// With so many broadcasts under way, updates stay in the worker's queue.
    pub in_flight_max: usize,
    pub waiting: Vec<Waiting>,
    pub subscribers: Vec<(Subscription<Vec<u64>>, Subscriber)>,
    pub connections: BTreeMap<ConnectionId, Connection<State>>,
    /// How far earlier processes of this replica applied the stream.
    pub applied_before: Position,
    /// The protocol may hold events that the inbox had no room for.
    pub backed_up: bool,
    /// The commits that existed when it started. Only `Replica::read` may see fewer.
    pub version_at_start: Version,
    /// Its part in consensus at the end of its last turn.
    pub summary: Summary,
    pub has_led: bool,
    /// It has sent a promise, and no acknowledgement since.
    pub has_only_promised: bool,
    /// The slot of the last snapshot that it had from a peer.
    pub installed: Option<Slot>,
    /// When a clean stop began.
    pub stopping_since: Option<Time>,
    pub wakeups: [Wakeup; 8],
}

/// A replica's part in consensus at one moment.
#[derive(Clone, Copy)]
pub struct Summary {
    pub phase: Phase,
    pub promised: Ballot,
    pub decided: Slot,
    pub membership_slot: Option<Slot>,
    /// It leads, and has proposed a membership that is not decided yet.
    pub is_changing_membership: bool,
}

impl Summary {
    pub fn of(view: View<'_>) -> Self {
        Self {
            phase: view.phase(),
            promised: view.promised(),
            decided: view.decided(),
            membership_slot: view.membership_slot(),
            is_changing_membership: view.phase() == Phase::Leader && view.has_accepted_change(),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Dropping the replica stops it cleanly, which a killed process must not note.
        self.port.files.lock().take();
        self.application.stop();
    }
}

impl Process {
    /// Says whether the worker had a request to run.
    pub fn step_worker(&mut self, observer: &Observer) -> bool {
        let is_busy = self.worker.step();
        self.application
            .check_retries(&self.replica, Path::WokenAtOnce);
        if !is_busy && !self.application.has_crashed() && sans_io::queued(&self.replica) > 0 {
            let in_flight = self.replica.stats().in_flight;
            if in_flight < self.in_flight_max {
                let detail = format!("a worker leaves requests queued, with {in_flight} in flight");
                observer.fail(Rule::Progress, detail);
            }
        }
        is_busy
    }

    /// Checks what the protocol delivers, and queues it for the applier.
    pub fn take_events(&mut self, observer: &Observer, inbox_max: usize) -> bool {
        let mut any = false;
        while self.application.inbox.lock().len() < inbox_max {
            let Some(event) = self.port.tob.lock().poll_event() else {
                break;
            };
            if observer.check(self.check(observer, &event)).is_none() {
                break;
            }
            self.application
                .inbox
                .lock()
                .push_back((event, self.cursor.position));
            any = true;
        }
        self.backed_up = self.application.inbox.lock().len() >= inbox_max;
        any
    }

    fn check(&mut self, observer: &Observer, event: &Delivery) -> Verdict {
        let cursor = &mut self.cursor;
        match event {
            Delivery::Deliver(batch) => {
                let again = cursor.position < self.applied_before;
                ensure!(
                    batch.replayed() || !again,
                    Delivery,
                    "{cursor:?} replays without saying so"
                );
                observer.reach_if(again, Path::Replayed);
                observer.stream(|it| it.delivered(cursor, batch))
            }
            Delivery::Barrier(id) => observer.stream(|it| it.passed_barrier(*cursor, *id)),
            Delivery::TakeSnapshot(writer) => {
                observer.stream(|it| it.snapshot_taken(*cursor, writer.slot()))
            }
            Delivery::Restore {
                reader, own_next, ..
            } => {
                observer.reach(Path::Restored);
                observer.note(format_args!("{cursor:?} restores {reader:?}"));
                observer.stream(|it| it.restored(cursor, reader.info().slot, *own_next))
            }
            Delivery::Stopped(_) => Ok(()),
            other => panic!("the simulator does not know {other:?}"),
        }
    }
}
