//! Runs the disk's jobs away from the network thread.
//!
//! Whatever gathers during one sync forms the next group. The protocol bounds what is outstanding.

use std::io;
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Receiver, Sender, TryRecvError};

use crate::disk::{Disk, DiskDone, DiskOp};
use crate::error::Fatal;
use crate::net::Bell;

pub(super) struct DiskThread {
    running: Option<(Sender<Vec<DiskOp>>, JoinHandle<()>)>,
    results: Receiver<Vec<DiskDone>>,
}

impl DiskThread {
    pub fn spawn(mut disk: Disk, bell: Bell) -> io::Result<DiskThread> {
        let (jobs, inbox) = crossbeam_channel::unbounded::<Vec<DiskOp>>();
        let (outbox, results) = crossbeam_channel::unbounded();
        let thread = thread::Builder::new()
            .name("htr-disk".into())
            .spawn(move || {
                while let Ok(mut group) = inbox.recv() {
                    group.extend(inbox.try_iter().take(inbox.len()).flatten());
                    let mut done = Vec::new();
                    disk.execute(group, &mut done);
                    if !done.is_empty() && outbox.send(done).is_ok() {
                        bell.wake();
                    }
                }
                if let Err(error) = disk.close() {
                    tracing::warn!(%error, "cannot mark the log as cleanly closed");
                }
            })?;
        Ok(DiskThread {
            running: Some((jobs, thread)),
            results,
        })
    }

    pub fn submit(&self, ops: Vec<DiskOp>) {
        if let Some((jobs, _)) = self.running.as_ref().filter(|_| !ops.is_empty()) {
            // If the thread is gone, `poll` says so.
            let _ = jobs.send(ops);
        }
    }

    pub fn poll(&self) -> Result<Option<Vec<DiskDone>>, Fatal> {
        match self.results.try_recv() {
            Ok(done) => Ok(Some(done)),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => {
                Err(Fatal::Runtime("the disk thread panicked".into()))
            }
        }
    }
}

/// Waits for the jobs that were submitted, after which the folder's lock is free.
impl Drop for DiskThread {
    fn drop(&mut self) {
        if let Some((jobs, thread)) = self.running.take() {
            drop(jobs);
            let _ = thread.join();
        }
    }
}
