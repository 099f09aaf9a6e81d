//! The applier's thread: it takes the log's events, and starts the threads that write snapshots.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use htr_tob::{Event, Events};
use parking_lot::Mutex;

use crate::api::error::Failure;
use crate::pipeline::delivery::{Applier, SharedDelivery};
use crate::pipeline::stages::Pipeline;
use crate::replicated::snapshot::SnapshotJob;

/// The applier is idle after this long. While a reader lags or a request is held back, it looks
/// this often whether that is over.
const IDLE_AFTER: Duration = Duration::from_millis(100);

/// Runs until the events end, or until another applier has taken over. The events are locked only
/// while one is taken, so that this thread can be left behind inside a transaction.
pub(super) fn apply<S: Send + Sync>(
    delivery: &Arc<SharedDelivery<S>>,
    number: u64,
    events: &Mutex<Events>,
) {
    let pipeline = &*delivery.pipeline;
    let mut applier = Applier::new(Arc::clone(delivery), number);
    let set_awake = |awake| (pipeline.oracle.meter.applier).set_awake(pipeline.cx.now(), awake);
    // An applier that takes over finds the gauge as its predecessor left it.
    if number == 0 {
        set_awake(true);
    }
    thread::scope(|scope| {
        loop {
            while !applier.resume() {
                if applier.is_abandoned() {
                    return;
                }
                thread::sleep(IDLE_AFTER);
            }
            let mut events = events.lock();
            let event = events.try_recv().or_else(|| {
                set_awake(false);
                let event = next_replayed(pipeline, &mut events)
                    .or_else(|| next_event(pipeline, &mut applier, &mut events));
                set_awake(true);
                event
            });
            drop(events);
            let Some(event) = event else {
                return pipeline.stop(Failure::ShutDown);
            };
            if let Some(job) = applier.handle(event) {
                let thread = thread::Builder::new().name("htr-snapshot".into());
                let thread = thread.stack_size(super::threads::STACK_BYTES);
                if let Err(error) = thread.spawn_scoped(scope, || write_snapshot(pipeline, job)) {
                    tracing::warn!(%error, "cannot start a thread for a snapshot; trying again");
                    pipeline
                        .cx
                        .snapshot_written(Err(std::io::ErrorKind::Interrupted.into()));
                }
            }
        }
    });
}

fn write_snapshot<S>(pipeline: &Pipeline<S>, job: SnapshotJob) {
    // A commit passes through several threads, and on busy cores each would otherwise wait out a
    // time slice of the snapshot. Elsewhere than on Linux this would hit the whole process.
    #[cfg(target_os = "linux")]
    if !pipeline.cx.stop.is_closing()
        && let Err(error) = rustix::process::nice(10)
    {
        tracing::debug!(%error, "cannot lower the snapshot thread's priority");
    }
    pipeline.cx.snapshot_written(job.write());
}

/// The next event, until the replay is over. With no majority, no barrier would show its end.
fn next_replayed<S>(pipeline: &Pipeline<S>, events: &mut Events) -> Option<Event> {
    while pipeline.is_replaying() && !events.has_ended() {
        // Read first: whatever it counts as delivered is then in the queue.
        let status = pipeline.cx.tob.status();
        let is_all_queued = status.delivered >= status.decided;
        let timeout = if is_all_queued {
            Duration::ZERO
        } else {
            IDLE_AFTER
        };
        if let Some(event) = events.recv_timeout(timeout) {
            return Some(event);
        }
        pipeline.log_applied.store(is_all_queued, Ordering::Release);
    }
    None
}

/// Frees old versions while there is nothing to apply.
fn next_event<S>(
    pipeline: &Pipeline<S>,
    applier: &mut Applier<S>,
    events: &mut Events,
) -> Option<Event> {
    loop {
        // A pause between batches is not idleness, and commits free their own share.
        if let Some(event) = events.recv_timeout(IDLE_AFTER) {
            return Some(event);
        }
        let store = pipeline.cx.store.load().stats();
        while applier.collect() {
            if let Some(event) = events.try_recv() {
                return Some(event);
            }
        }
        if events.has_ended() || (store.oldest_reader).is_none_or(|oldest| oldest >= store.clock) {
            return events.recv();
        }
    }
}
