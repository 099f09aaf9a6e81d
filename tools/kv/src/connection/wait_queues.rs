//! Clients that block on the same keys wait in a queue, and only the first is suspended in `retry`.
//!
//! This avoids a thundering herd, in which one push wakes them all to race for one element.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, MutexGuard};

#[derive(Default)]
pub struct WaitQueues(Mutex<HashMap<Vec<Bytes>, WaitQueue>>);

#[derive(Default)]
struct WaitQueue {
    front: Arc<FairMutex<()>>,
    len: usize,
}

/// A client in a queue. Dropping it leaves the queue.
pub struct Waiter<'a> {
    queues: &'a WaitQueues,
    keys: &'a [Bytes],
    front: Arc<FairMutex<()>>,
}

impl WaitQueues {
    pub fn clients(&self) -> usize {
        self.0.lock().values().map(|queue| queue.len).sum()
    }

    pub fn join<'a>(&'a self, keys: &'a [Bytes]) -> Waiter<'a> {
        let mut queues = self.0.lock();
        let queue = queues.entry(keys.to_vec()).or_default();
        queue.len += 1;
        Waiter {
            queues: self,
            keys,
            front: Arc::clone(&queue.front),
        }
    }
}

impl Waiter<'_> {
    pub async fn reach_front(&self) -> MutexGuard<'_, ()> {
        self.front.lock().await
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queues = self.queues.0.lock();
        if let Some(queue) = queues.get_mut(self.keys) {
            queue.len -= 1;
            if queue.len == 0 {
                queues.remove(self.keys);
            }
        }
    }
}
