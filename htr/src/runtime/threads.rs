//! The threads that drive a replica's logic.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use htr_tob::{Event, Events, Time};
use parking_lot::Mutex;

use crate::api::blocking::{drives_requests, forbid_blocking};
use crate::api::error::Failure;
use crate::panic::catch_panic;
use crate::pipeline::delivery::Applier;
use crate::pipeline::execution::Worker;
use crate::pipeline::instance::Instance;
use crate::pipeline::stages::Pipeline;

/// Sweeps are at least this far apart, so that many cancellations share one.
const SWEEP_GAP: Duration = Duration::from_millis(2);

/// How long a shutdown lets broadcast runs finish, so that their callers learn the outcome.
const DRAIN_MAX: Duration = Duration::from_secs(1);

/// The applier is idle after this long. While a reader lags, it looks this often whether it is
/// gone.
const IDLE_AFTER: Duration = Duration::from_millis(100);

struct Threads {
    handles: Vec<JoinHandle<()>>,
    /// Nothing is sent: dropping it ends the threads that wait on a timer.
    keep_running: Option<Sender<()>>,
}

/// Owns a replica's threads, and stops them when the last handle goes.
pub(crate) struct Runtime<S> {
    pub(crate) instance: Arc<Instance<S>>,
    threads: Mutex<Threads>,
    running: Receiver<()>,
}

impl<S> Runtime<S> {
    /// A runtime with no threads yet.
    pub(crate) fn new(instance: Instance<S>) -> Self {
        let (keep_running, running) = crossbeam_channel::bounded(0);
        let threads = Threads {
            handles: Vec::new(),
            keep_running: Some(keep_running),
        };
        Runtime {
            instance: Arc::new(instance),
            threads: Mutex::new(threads),
            running,
        }
    }

    pub(crate) fn shutdown(&self) {
        let pipeline = &self.instance.pipeline;
        pipeline.cx.stop.close();
        let may_wait = !drives_requests();
        // A second caller waits here for the first, unless the first may be waiting for it.
        let threads = if may_wait {
            Some(self.threads.lock())
        } else {
            self.threads.try_lock()
        };
        let Some(mut threads) = threads else { return };
        let began = Instant::now();
        while may_wait
            && !threads.handles.is_empty()
            && pipeline.cx.stop.failure().is_none()
            && pipeline.outbox.len() > 0
            && began.elapsed() < DRAIN_MAX
        {
            thread::sleep(Duration::from_millis(1));
        }
        pipeline.stop(Failure::ShutDown);
        if may_wait && !threads.handles.is_empty() {
            thread::sleep(pipeline.linger_left());
        }
        pipeline.cx.tob.shutdown();
        threads.keep_running = None;
        pipeline.cx.alarm.lower(Time::ZERO);
        if may_wait {
            // Each thread contains its own panic.
            threads
                .handles
                .drain(..)
                .for_each(|thread| drop(thread.join()));
        }
    }
}

impl<S: Send + Sync + 'static> Runtime<S> {
    pub(crate) fn start(&self, events: Events, workers: usize) -> io::Result<()> {
        self.spawn("htr-applier".into(), move |instance| {
            apply(instance, events)
        })?;
        for index in 0..workers {
            self.spawn(format!("htr-worker-{index}"), |instance| {
                work(&instance.pipeline)
            })?;
        }
        let running = self.running.clone();
        self.spawn("htr-timer".into(), move |Instance { pipeline, .. }| {
            while pipeline.handle_alarm() && rest(&running, SWEEP_GAP) {
                pipeline.cx.alarm.wait(|| pipeline.cx.now());
            }
        })
    }

    #[cfg(feature = "metrics-0_25")]
    pub(crate) fn publish_metrics(&self, interval: Duration) -> io::Result<()> {
        let running = self.running.clone();
        self.spawn("htr-metrics".into(), move |instance| {
            while {
                super::metrics::publish(&instance.pipeline, instance.control.as_ref());
                rest(&running, interval)
            } {}
        })
    }

    fn spawn(
        &self,
        name: String,
        job: impl FnOnce(&Instance<S>) + Send + 'static,
    ) -> io::Result<()> {
        let instance = Arc::clone(&self.instance);
        let thread = thread::Builder::new().name(name).spawn(move || {
            forbid_blocking();
            if let Err(panic) = catch_panic(|| job(&instance)) {
                instance.pipeline.stop(Failure::Panicked(panic));
            }
        })?;
        self.threads.lock().handles.push(thread);
        Ok(())
    }
}

impl<S> Drop for Runtime<S> {
    fn drop(&mut self) {
        self.shutdown();
    }
}

/// Lowers this thread's priority. A commit passes through several threads, and on busy cores each
/// would otherwise wait out a time slice of the snapshot. Elsewhere it would hit the whole process.
fn yield_to_commits() {
    #[cfg(target_os = "linux")]
    if let Err(error) = rustix::process::nice(10) {
        tracing::debug!(%error, "cannot lower the snapshot thread's priority");
    }
}

/// Sleeps. False if the replica was shut down.
fn rest(running: &Receiver<()>, span: Duration) -> bool {
    running.recv_timeout(span) == Err(RecvTimeoutError::Timeout)
}

fn work<S>(pipeline: &Arc<Pipeline<S>>) {
    let mut worker = Worker::new(Arc::clone(pipeline));
    while pipeline.scheduler.queue.wait() {
        pipeline
            .oracle
            .meter
            .workers
            .set_awake(pipeline.cx.now(), true);
        while worker.step() {}
        pipeline
            .oracle
            .meter
            .workers
            .set_awake(pipeline.cx.now(), false);
    }
}

fn apply<S: Send + Sync + 'static>(instance: &Instance<S>, mut events: Events) {
    let (pipeline, Some(applier)) = (&instance.pipeline, &instance.applier) else {
        return;
    };
    thread::scope(|scope| {
        while let Some(first) = next_replayed(pipeline, &mut events)
            .or_else(|| next_event(pipeline, applier, &mut events))
        {
            pipeline
                .oracle
                .meter
                .applier
                .set_awake(pipeline.cx.now(), true);
            for event in std::iter::once(first).chain(std::iter::from_fn(|| events.try_recv())) {
                let Some(job) = applier.lock().handle(event) else {
                    continue;
                };
                let write = move || {
                    yield_to_commits();
                    pipeline.cx.tob.snapshot_written(job.write());
                };
                let thread = thread::Builder::new().name("htr-snapshot".into());
                if let Err(error) = thread.spawn_scoped(scope, write) {
                    pipeline.cx.tob.snapshot_written(Err(error));
                }
            }
            pipeline
                .oracle
                .meter
                .applier
                .set_awake(pipeline.cx.now(), false);
        }
    });
    pipeline.stop(Failure::ShutDown);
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
    applier: &Mutex<Applier<S>>,
    events: &mut Events,
) -> Option<Event> {
    loop {
        // A pause between batches is not idleness, and commits free their own share.
        if let Some(event) = events.recv_timeout(IDLE_AFTER) {
            return Some(event);
        }
        let store = pipeline.cx.store.load().stats();
        while applier.lock().collect() {
            if let Some(event) = events.try_recv() {
                return Some(event);
            }
        }
        if events.has_ended()
            || store
                .oldest_reader
                .is_none_or(|oldest| oldest >= store.clock)
        {
            return events.recv();
        }
    }
}
