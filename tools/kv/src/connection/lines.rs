//! Clients that are blocked on the same keys stand in line, and only the first is in `retry`.
//!
//! A push would otherwise wake them all to race for one element.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, MutexGuard};

#[derive(Default)]
pub struct Lines(Mutex<HashMap<Vec<Bytes>, Line>>);

#[derive(Default)]
struct Line {
    front: Arc<FairMutex<()>>,
    len: usize,
}

/// A place in a line, which is left when it is dropped.
pub struct Place<'a> {
    lines: &'a Lines,
    keys: &'a [Bytes],
    front: Arc<FairMutex<()>>,
}

impl Lines {
    pub fn clients(&self) -> usize {
        self.0.lock().values().map(|line| line.len).sum()
    }

    pub fn join<'a>(&'a self, keys: &'a [Bytes]) -> Place<'a> {
        let mut lines = self.0.lock();
        let line = lines.entry(keys.to_vec()).or_default();
        line.len += 1;
        Place {
            lines: self,
            keys,
            front: Arc::clone(&line.front),
        }
    }
}

impl Place<'_> {
    pub async fn reach_front(&self) -> MutexGuard<'_, ()> {
        self.front.lock().await
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        if let Some(line) = lines.get_mut(self.keys) {
            line.len -= 1;
            if line.len == 0 {
                lines.remove(self.keys);
            }
        }
    }
}
