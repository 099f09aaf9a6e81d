//! Total order broadcast for a single replica: no socket, no file, no thread.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use htr_paxos::driver::EventSender;
use htr_paxos::storage::SnapshotInfo;
use htr_paxos::{BarrierId, Events, ReplicaId, Settings, Slot, Status};
use parking_lot::{Condvar, Mutex};

use crate::broadcast::{Broadcast, Sealed};
use crate::error::SendError;
use crate::event::{Batch, Event, Seq};
use crate::packed::Packer;

const ID: ReplicaId = ReplicaId(0);

/// A cluster of one, with id 0 and the default limits, that lives in this process's memory.
/// It never asks for a snapshot.
///
/// ```
/// use htr_tob::{Broadcast, Event};
///
/// let (sender, mut events) = htr_tob::local();
/// sender.try_send(b"hello")?;
/// sender.flush();
/// let Some(Event::Deliver(batch)) = events.recv() else { panic!("no delivery") };
/// assert!(batch.iter().eq([b"hello"]));
/// # Ok::<(), htr_tob::SendError>(())
/// ```
pub fn local() -> (LocalSender, Events<Event>) {
    let settings = Settings::default();
    let shared = Arc::new(Shared::default());
    let weak = Arc::downgrade(&shared);
    let (sender, events) = EventSender::new(settings.send_bytes_max, move || {
        if let Some(shared) = weak.upgrade() {
            // Under the lock, so that it cannot fall between a waiter's check and its sleep.
            let _state = shared.state.lock();
            shared.room.notify_all();
        }
    });
    shared.state.lock().sender = Some(sender);
    (LocalSender { shared, settings }, events)
}

/// The sending half of [`local`]. Dropping it ends the events.
pub struct LocalSender {
    shared: Arc<Shared>,
    settings: Settings,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    room: Condvar,
}

#[derive(Default)]
struct State {
    /// `None` after a shutdown.
    sender: Option<EventSender<Event>>,
    open: Packer,
    next: Seq,
    delivered: Slot,
}

impl State {
    fn check_room(&self) -> Result<(), SendError> {
        match self.sender.as_ref().and_then(|it| it.room_bytes()) {
            Some(0) => Err(SendError::Full),
            Some(_) => Ok(()),
            None => Err(SendError::Stopped),
        }
    }

    fn deliver(&mut self) {
        let Some(sender) = self.sender.as_ref().filter(|_| !self.open.is_empty()) else {
            return;
        };
        let first = Seq(self.next.0 - self.open.len() as u64);
        let batch = Batch::new(ID, Some(first), false, self.open.take().freeze());
        let len_bytes = size_of::<Event>() + batch.len_bytes();
        self.delivered = self.delivered.next();
        sender.push([Event::Deliver(batch.in_slot(self.delivered))], len_bytes);
    }
}

impl Sealed for LocalSender {}

impl Broadcast for LocalSender {
    fn try_send(&self, message: &[u8]) -> Result<Seq, SendError> {
        let max_bytes = self.settings.message_bytes_max;
        if message.len() > max_bytes {
            return Err(SendError::TooLarge {
                len_bytes: message.len(),
                max_bytes,
            });
        }
        let mut state = self.shared.state.lock();
        state.check_room()?;
        let seq = state.next;
        state.open.push(message);
        state.next.0 += 1;
        if state.open.len_bytes() >= self.settings.batch_bytes_max {
            state.deliver();
        }
        Ok(seq)
    }

    fn flush(&self) {
        self.shared.state.lock().deliver();
    }

    fn wait_for_room(&self, timeout: Duration) {
        let is_full = |state: &mut State| state.check_room() == Err(SendError::Full);
        self.shared
            .room
            .wait_while_for(&mut self.shared.state.lock(), is_full, timeout);
    }

    fn barrier(&self, id: BarrierId) {
        let mut state = self.shared.state.lock();
        state.deliver();
        let Some(sender) = &state.sender else { return };
        // Barriers are never refused, so a run of them must take the room of one.
        let merged = sender.amend_last(|event| {
            let Event::Barrier(last) = event else {
                return false;
            };
            *last = id.max(*last);
            true
        });
        if !merged {
            sender.push([Event::Barrier(id)], size_of::<Event>());
        }
    }

    fn snapshot_written(&self, _: io::Result<SnapshotInfo>) {}

    fn message_bytes_max(&self) -> usize {
        self.settings.message_bytes_max
    }

    fn network_load(&self) -> f32 {
        0.0
    }

    fn status(&self) -> Status {
        Status::alone(ID, self.shared.state.lock().delivered)
    }

    fn shutdown(&self) {
        let mut state = self.shared.state.lock();
        state.deliver();
        state.sender = None;
        self.shared.room.notify_all();
    }
}

impl Drop for LocalSender {
    fn drop(&mut self) {
        self.shutdown();
    }
}

impl fmt::Debug for LocalSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalSender").finish_non_exhaustive()
    }
}
