//! The threads that drive a replica's logic.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use htr_tob::{Event, Events, Time};
use parking_lot::Mutex;

use crate::core::Core;
use crate::error::Failure;
use crate::node::applier::Applier;
use crate::node::shared::Node;
use crate::node::worker::Worker;
use crate::panic::contain;
use crate::waiting::{drives_requests, forbid_waiting};

/// Sweeps are at least this far apart, so that many cancellations share one.
const SWEEP_GAP: Duration = Duration::from_millis(2);

/// How long a shutdown lets broadcast runs finish, so that their callers learn the outcome.
const DRAIN_MAX: Duration = Duration::from_secs(1);

/// The applier is idle after this long. While a reader lags, it looks this often whether it is
/// gone.
const IDLE_AFTER: Duration = Duration::from_millis(100);

#[derive(Default)]
struct Threads {
    handles: Vec<JoinHandle<()>>,
    /// Nothing is sent: dropping it ends the threads that wait on a timer.
    keep_running: Option<Sender<()>>,
}

/// Owns a replica's threads, and stops them when the last handle goes.
pub(crate) struct Runtime<S> {
    pub(crate) core: Arc<Core<S>>,
    threads: Mutex<Threads>,
}

impl<S> Runtime<S> {
    /// A runtime with no threads yet.
    pub(crate) fn new(core: Core<S>) -> Self {
        Runtime {
            core: Arc::new(core),
            threads: Mutex::default(),
        }
    }

    pub(crate) fn shutdown(&self) {
        let node = &self.core.node;
        node.closing.store(true, Ordering::Relaxed);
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
            && node.stopped.get().is_none()
            && node.outbox.len() > 0
            && began.elapsed() < DRAIN_MAX
        {
            thread::sleep(Duration::from_millis(1));
        }
        node.stop(Failure::ShutDown);
        if may_wait && !threads.handles.is_empty() {
            thread::sleep(node.linger_left());
        }
        node.tob.shutdown();
        threads.keep_running = None;
        node.alarm.lower(Time::ZERO);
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
    pub(crate) fn start(
        &self,
        events: Events,
        workers: usize,
        metrics: Option<Duration>,
    ) -> io::Result<()> {
        let (keep_running, running) = crossbeam_channel::bounded(0);
        self.threads.lock().keep_running = Some(keep_running);
        self.spawn("htr-applier".into(), move |core| apply(core, events))?;
        for index in 0..workers {
            self.spawn(format!("htr-worker-{index}"), |core| work(&core.node))?;
        }
        #[cfg(not(feature = "metrics-0_25"))]
        let _ = metrics;
        #[cfg(feature = "metrics-0_25")]
        if let Some(interval) = metrics {
            let running = running.clone();
            self.spawn(
                "htr-metrics".into(),
                move |Core { node, control, .. }| {
                    while {
                        crate::metrics::publish(node, control.as_ref());
                        rest(&running, interval)
                    } {}
                },
            )?;
        }
        self.spawn("htr-timer".into(), move |Core { node, .. }| {
            while node.handle_alarm() && rest(&running, SWEEP_GAP) {
                node.alarm.wait(|| node.now());
            }
        })
    }

    fn spawn(&self, name: String, job: impl FnOnce(&Core<S>) + Send + 'static) -> io::Result<()> {
        let core = Arc::clone(&self.core);
        let thread = thread::Builder::new().name(name).spawn(move || {
            forbid_waiting();
            if let Err(panic) = contain(|| job(&core)) {
                core.node.stop(Failure::Panicked(panic));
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

fn work<S>(node: &Arc<Node<S>>) {
    let mut worker = Worker::new(Arc::clone(node));
    while node.queue.wait() {
        node.meter.workers.set_awake(node.now(), true);
        while worker.step() {}
        node.meter.workers.set_awake(node.now(), false);
    }
}

fn apply<S: Send + Sync + 'static>(core: &Core<S>, mut events: Events) {
    let (node, Some(applier)) = (&core.node, &core.applier) else {
        return;
    };
    thread::scope(|scope| {
        while let Some(first) =
            next_replayed(node, &mut events).or_else(|| next_event(node, applier, &mut events))
        {
            node.meter.applier.set_awake(node.now(), true);
            for event in std::iter::once(first).chain(std::iter::from_fn(|| events.try_recv())) {
                let Some(job) = applier.lock().handle(event) else {
                    continue;
                };
                let write = move || {
                    yield_to_commits();
                    node.tob.snapshot_written(job.write());
                };
                let thread = thread::Builder::new().name("htr-snapshot".into());
                if let Err(error) = thread.spawn_scoped(scope, write) {
                    node.tob.snapshot_written(Err(error));
                }
            }
            node.meter.applier.set_awake(node.now(), false);
        }
    });
    node.stop(Failure::ShutDown);
}

/// The next event, until the replay is over. With no majority, no barrier would show its end.
fn next_replayed<S>(node: &Node<S>, events: &mut Events) -> Option<Event> {
    while node.is_replaying() && !events.has_ended() {
        // Read first: whatever it counts as delivered is then in the queue.
        let status = node.tob.status();
        let is_all_queued = status.delivered >= status.decided;
        let timeout = if is_all_queued {
            Duration::ZERO
        } else {
            IDLE_AFTER
        };
        if let Some(event) = events.recv_timeout(timeout) {
            return Some(event);
        }
        node.log_applied.store(is_all_queued, Ordering::Release);
    }
    None
}

/// Frees old versions while there is nothing to apply.
fn next_event<S>(
    node: &Node<S>,
    applier: &Mutex<Applier<S>>,
    events: &mut Events,
) -> Option<Event> {
    loop {
        // A pause between batches is not idleness, and commits free their own share.
        if let Some(event) = events.recv_timeout(IDLE_AFTER) {
            return Some(event);
        }
        let store = node.store.load().stats();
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
