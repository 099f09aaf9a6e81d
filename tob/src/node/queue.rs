//! Where senders pack their messages until the network thread takes them.

use std::sync::Arc;
use std::time::Duration;

use htr_paxos::driver::InputSource;
use htr_paxos::{BarrierId, Settings};
use parking_lot::{Condvar, Mutex};

use crate::error::SendError;
use crate::event::Seq;
use crate::packed::Packer;
use crate::protocol::{Batching, Tob};

/// The longest prefix that a packer puts before a message.
const PREFIX_BYTES_MAX: usize = 5;

#[derive(Debug)]
pub(super) struct Queue {
    state: Mutex<State>,
    room: Condvar,
    pub settings: Settings,
    batching: Batching,
}

#[derive(Debug, Default)]
struct State {
    /// Older than `open`.
    full: Vec<Packer>,
    open: Packer,
    next: Seq,
    /// In `full`, or in the protocol and not yet delivered.
    sealed_bytes: usize,
    barrier: Option<BarrierId>,
    stopped: bool,
}

impl State {
    fn seal(&mut self) {
        if !self.open.is_empty() {
            self.sealed_bytes += self.open.len_bytes();
            self.full.push(self.open.take());
        }
    }
}

impl Queue {
    pub fn new(settings: Settings, batching: Batching) -> Arc<Queue> {
        Arc::new(Queue {
            state: Mutex::default(),
            room: Condvar::new(),
            settings,
            batching,
        })
    }

    #[inline]
    fn check_room(&self, state: &State) -> Result<(), SendError> {
        if state.stopped {
            return Err(SendError::Stopped);
        }
        let held_bytes = state.sealed_bytes + state.open.len_bytes();
        if held_bytes < self.settings.send_bytes_max {
            Ok(())
        } else {
            Err(SendError::Full)
        }
    }

    #[inline]
    pub fn push(&self, message: &[u8]) -> Result<Seq, SendError> {
        let max_bytes = self.settings.message_bytes_max;
        if message.len() > max_bytes {
            return Err(SendError::TooLarge {
                len_bytes: message.len(),
                max_bytes,
            });
        }
        let mut state = self.state.lock();
        self.check_room(&state)?;
        if state.open.len_bytes() + PREFIX_BYTES_MAX + message.len() > self.settings.batch_bytes_max
        {
            state.seal();
        }
        state.open.push(message);
        let seq = state.next;
        state.next.0 += 1;
        Ok(seq)
    }

    /// Whether messages wait that the protocol would send now. It holds a few back while earlier
    /// ones are in flight, and the network thread comes for them when it has delivered those.
    pub fn has_ready_batch(&self) -> bool {
        let state = self.state.lock();
        let gathered_bytes = state.open.len_bytes();
        !state.full.is_empty() || (self.batching).may_be_ready(gathered_bytes, state.sealed_bytes)
    }

    pub fn ask_barrier(&self, id: BarrierId) {
        let mut state = self.state.lock();
        state.barrier = state.barrier.max(Some(id));
    }

    pub fn wait_for_room(&self, timeout: Duration) {
        let is_full = |state: &mut State| self.check_room(state) == Err(SendError::Full);
        self.room
            .wait_while_for(&mut self.state.lock(), is_full, timeout);
    }
}

/// The network thread's end of the queue.
pub(super) struct QueueReceiver {
    queue: Arc<Queue>,
    taken: Vec<Packer>,
    /// The protocol's part of `sealed_bytes`.
    protocol_bytes: usize,
}

impl QueueReceiver {
    pub fn new(queue: Arc<Queue>) -> QueueReceiver {
        QueueReceiver {
            queue,
            taken: Vec::new(),
            protocol_bytes: 0,
        }
    }
}

impl InputSource<Tob> for QueueReceiver {
    fn drain_into(&mut self, protocol: &mut Tob) {
        let mut state = self.queue.state.lock();
        state.seal();
        std::mem::swap(&mut state.full, &mut self.taken);
        let barrier = state.barrier.take();
        drop(state);
        for packer in self.taken.drain(..) {
            self.protocol_bytes += packer.len_bytes();
            protocol.send_packed(packer);
        }
        if let Some(id) = barrier {
            protocol.barrier(id);
        }
    }

    fn after_events(&mut self, protocol: &Tob) -> bool {
        let freed_bytes = self
            .protocol_bytes
            .saturating_sub(protocol.unsettled_bytes());
        if freed_bytes > 0 {
            self.protocol_bytes -= freed_bytes;
            self.queue.state.lock().sealed_bytes -= freed_bytes;
            self.queue.room.notify_all();
        }
        freed_bytes > 0
    }
}

impl Drop for QueueReceiver {
    fn drop(&mut self) {
        self.queue.state.lock().stopped = true;
        self.queue.room.notify_all();
    }
}
