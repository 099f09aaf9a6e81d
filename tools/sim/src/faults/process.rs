//! One life of a replica.

use std::collections::BTreeMap;
use std::sync::Arc;

use htr::Replica;
use htr::sans_io::{Connection, Worker};
use htr_paxos::disk::{Disk, DiskDone, DiskOp};
use htr_paxos::protocol::Protocol;
use htr_paxos::{ReplicaId, Role};
use htr_tob::Event as Delivery;

use super::application::Application;
use super::check::{Cursor, Position, Verdict, ensure};
use super::coverage::Path;
use super::event::{ConnectionId, MachineId};
use super::observer::Observer;
use super::parties::Waiting;
use super::port::Port;
use super::service::Table;
use crate::agenda::Wakeup;

pub struct Process {
    pub port: Arc<Port>,
    pub cursor: Cursor,
    pub peers: Vec<MachineId>,
    pub disk: Disk,
    pub disk_ops: Vec<DiskOp>,
    pub disk_done: Vec<DiskDone>,
    pub application: Arc<Application>,
    pub replica: Replica<Table>,
    pub worker: Worker<Table>,
    pub waiting: Vec<Waiting>,
    pub connections: BTreeMap<ConnectionId, Connection<Table>>,
    /// How far earlier lives of this replica applied the stream.
    pub applied_before: Position,
    /// The protocol may hold events that the inbox had no room for.
    pub backed_up: bool,
    /// Its role, leader and members when the nemesis last looked.
    pub outlook: Outlook,
    pub wakeups: [Wakeup; 7],
}

impl Drop for Process {
    fn drop(&mut self) {
        self.application.stop();
    }
}

impl Process {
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

/// A replica's role, its leader, and how many members and voters it knows of.
pub type Outlook = (Role, Option<ReplicaId>, usize, usize);
