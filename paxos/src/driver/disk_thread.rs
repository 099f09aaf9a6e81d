//! Runs the disk's jobs on a thread of their own, with group commit.
//!
//! The jobs that arrive during one sync share the next. The queue needs no bound, because the
//! protocol limits how much it leaves unsynced.

use std::io;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, TryRecvError};

use crate::disk::{Disk, DiskDone, DiskOp, Outcome};
use crate::error::Fatal;
use crate::net::Waker;

/// After so long without a job, no sync is about to make the log's last mark durable for free.
const PAUSE: Duration = Duration::from_millis(50);

/// How often the folder is surveyed while there are jobs, and while there are none.
const SURVEY_GAP: Duration = Duration::from_millis(100);
const IDLE_SURVEY_GAP: Duration = Duration::from_secs(1);

/// What a replica's disk thread has done since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiskStatus {
    /// Group commits that synced the log.
    pub syncs: u64,
    /// The time that they took, their writes included.
    pub sync_time: Duration,
}

pub(super) struct DiskThread {
    running: Option<(Sender<Vec<DiskOp>>, JoinHandle<()>)>,
    results: Receiver<(Vec<DiskDone>, Duration)>,
    status: DiskStatus,
}

/// What the thread's last round left behind.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It has executed jobs, and seals the log if no more follow.
    Busy,
    /// Jobs wait for room on the disk, or for the folder to return.
    Blocked,
    Idle,
}

impl Phase {
    fn timeout(self) -> Duration {
        match self {
            Phase::Busy => PAUSE,
            Phase::Blocked => SURVEY_GAP,
            Phase::Idle => IDLE_SURVEY_GAP,
        }
    }
}

fn serve(
    mut disk: Disk,
    jobs: &Receiver<Vec<DiskOp>>,
    mut report: impl FnMut(Vec<DiskDone>, Duration),
) {
    let (mut group, mut surveyed_at, mut phase) = (Vec::new(), None, Phase::Busy);
    loop {
        let mut done = Vec::new();
        match jobs.recv_timeout(phase.timeout()) {
            Ok(ops) => group.extend(
                ops.into_iter()
                    .chain(jobs.try_iter().take(jobs.len()).flatten()),
            ),
            Err(RecvTimeoutError::Timeout) if phase == Phase::Busy => disk.pause(&mut done),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => break,
        }
        let start = Instant::now();
        if surveyed_at.is_none_or(|at| start - at >= SURVEY_GAP) {
            surveyed_at = Some(start);
            disk.survey(&mut done);
        }
        let is_idle = group.is_empty();
        disk.execute_possible(&mut group, &mut done);
        phase = match group.is_empty() {
            true if is_idle => Phase::Idle,
            true => Phase::Busy,
            false => Phase::Blocked,
        };
        report(done, start.elapsed());
    }
    if let Err(error) = disk.close() {
        tracing::warn!(%error, "cannot mark the log as cleanly closed");
    }
}

impl DiskThread {
    pub fn spawn(disk: Disk, waker: Waker) -> io::Result<DiskThread> {
        let (jobs, inbox) = crossbeam_channel::unbounded();
        let (outbox, results) = crossbeam_channel::unbounded();
        let report = move |done: Vec<DiskDone>, elapsed| {
            if !done.is_empty() && outbox.send((done, elapsed)).is_ok() {
                waker.wake();
            }
        };
        let builder = thread::Builder::new().name("htr-disk".into());
        let thread = builder.spawn(move || serve(disk, &inbox, report))?;
        Ok(DiskThread {
            running: Some((jobs, thread)),
            results,
            status: DiskStatus::default(),
        })
    }

    pub fn status(&self) -> DiskStatus {
        self.status
    }

    pub fn submit(&self, ops: Vec<DiskOp>) {
        if let Some((jobs, _)) = self.running.as_ref().filter(|_| !ops.is_empty()) {
            // If the thread is gone, `poll` says so.
            let _ = jobs.send(ops);
        }
    }

    pub fn poll(&mut self) -> Result<Option<Vec<DiskDone>>, Fatal> {
        match self.results.try_recv() {
            Ok((done, elapsed)) => {
                if done.iter().any(|done| matches!(done.0, Outcome::Synced(_))) {
                    self.status.syncs += 1;
                    self.status.sync_time += elapsed;
                }
                Ok(Some(done))
            }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::{Job, WriteId};
    use crate::storage::faulty::{Failure, FaultyDisk};
    use crate::types::{Durability, ReplicaId};

    /// Writes, waits for the report of a pause, and cuts the power. Says if that tore anything.
    fn pause(medium: &FaultyDisk, failure: Option<Failure>) -> (Vec<DiskDone>, bool) {
        let (mut disk, _) =
            Disk::open(medium.mount(), "demo", ReplicaId(1), Durability::Disk).unwrap();
        // The second group does not grow the file, so its mark stays in the cache.
        for id in 1..=2 {
            let jobs = [Job::SetState(vec![id as u8]), Job::Sync(WriteId(id))];
            disk.execute(jobs.map(DiskOp), &mut Vec::new());
        }
        failure.inspect(|&failure| medium.fail_after(0, failure));
        let (jobs, inbox) = crossbeam_channel::unbounded();
        let (outbox, reports) = crossbeam_channel::unbounded();
        thread::scope(|scope| {
            scope.spawn(|| serve(disk, &inbox, |done, _| outbox.send(done).unwrap()));
            let done = reports.recv_timeout(Duration::from_secs(60));
            let has_lost_writes = medium.lose_power();
            drop(jobs);
            (done.unwrap(), has_lost_writes)
        })
    }

    #[test]
    fn a_pause_makes_the_last_mark_durable() {
        let (done, has_lost_writes) = pause(&FaultyDisk::new(0), None);
        assert!(done.is_empty() && !has_lost_writes);
    }

    #[test]
    fn a_sync_that_fails_in_a_pause_stops_the_replica() {
        let (done, _) = pause(&FaultyDisk::new(0), Some(Failure::Sync));
        assert!(matches!(done[..], [DiskDone(Outcome::Failed(_))]));
    }
}
