//! Starts and stops the threads that drive a replica's logic.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use htr_tob::{Events, Time};
use parking_lot::Mutex;

use super::applying::apply;
use crate::api::blocking::{drives_requests, forbid_blocking};
use crate::api::error::Failure;
use crate::panic::catch_panic;
use crate::pipeline::execution::Worker;
use crate::pipeline::instance::Instance;
use crate::pipeline::stages::Pipeline;

/// The stack of every thread that runs transactions. Only the part that is used takes memory.
pub(super) const STACK_BYTES: usize = 256 << 20;

/// Sweeps are at least this far apart, so that many cancellations share one.
const SWEEP_GAP: Duration = Duration::from_millis(2);

/// How long a shutdown lets broadcast runs finish, so that their callers learn the outcome.
const DRAIN_MAX: Duration = Duration::from_secs(1);

/// How long it waits for the log to take a hand-over, or to ask for the last snapshot.
const LAST_STEP_MAX: Duration = Duration::from_secs(10);

struct Threads {
    handles: Vec<JoinHandle<()>>,
    /// Nothing is sent: dropping it ends the threads that wait on a timer.
    keep_running: Option<Sender<()>>,
}

/// Owns a replica's threads, and stops them when the last handle goes.
pub(crate) struct Runtime<S> {
    pub(crate) instance: Arc<Instance<S>>,
    threads: Mutex<Threads>,
    /// The timer's thread replaces an applier that has been abandoned.
    applier: Arc<Mutex<Option<JoinHandle<()>>>>,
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
            applier: Arc::default(),
            running,
        }
    }

    pub(crate) fn shutdown(&self) {
        let pipeline = &self.instance.pipeline;
        pipeline.cx.stop.close();
        // A second caller waits here for the first, unless the first may be waiting for it.
        let threads = match drives_requests() {
            false => Some(self.threads.lock()),
            true => self.threads.try_lock(),
        };
        let Some(mut threads) = threads else { return };
        let may_wait = !drives_requests() && !threads.handles.is_empty();
        if may_wait {
            self.stop_cleanly();
            thread::sleep(pipeline.linger_left());
        }
        pipeline.stop(Failure::ShutDown);
        pipeline.cx.tob.shutdown();
        threads.keep_running = None;
        pipeline.cx.alarm.lower(Time::ZERO);
        if may_wait {
            // Each thread catches its own panic.
            (threads.handles.drain(..)).for_each(|thread| drop(thread.join()));
            self.join_applier();
        }
    }

    fn stop_cleanly(&self) {
        let Instance {
            pipeline, delivery, ..
        } = &*self.instance;
        let is_running = || pipeline.cx.stop.failure().is_none();
        let is_writing = || pipeline.cx.snapshots.is_writing.load(Ordering::SeqCst);
        wait_while(DRAIN_MAX, || is_running() && pipeline.outbox.len() > 0);
        wait_while(LAST_STEP_MAX, || delivery.state.lock().is_handing_over());
        wait_while(Duration::MAX, is_writing);
        delivery.state.lock().begin_stop();
        wait_while(LAST_STEP_MAX, || {
            is_running() && delivery.state.lock().stalled().is_none()
        });
        delivery.state.lock().stop_cleanly();
        wait_while(Duration::MAX, is_writing);
    }

    /// A thread cannot be ended inside a transaction, so one that stays there is left behind.
    fn join_applier(&self) {
        let Some(applier) = self.applier.lock().take() else {
            return;
        };
        let is_inside = || self.instance.delivery.state.lock().is_running();
        wait_while(DRAIN_MAX, is_inside);
        if !is_inside() {
            drop(applier.join());
        }
    }
}

impl<S: Send + Sync + 'static> Runtime<S> {
    pub(crate) fn start(&self, events: Events, workers: usize) -> io::Result<()> {
        let (instance, events) = (Arc::clone(&self.instance), Arc::new(Mutex::new(events)));
        let spawn_applier = move |number| {
            let events = Arc::clone(&events);
            spawn(&instance, "htr-applier".into(), move |instance| {
                apply(&instance.delivery, number, &events)
            })
        };
        *self.applier.lock() = Some(spawn_applier(0)?);
        for index in 0..workers {
            self.spawn(format!("htr-worker-{index}"), |it| work(&it.pipeline))?;
        }
        let (running, applier) = (self.running.clone(), Arc::clone(&self.applier));
        self.spawn("htr-timer".into(), move |instance| {
            let (pipeline, mut number) = (&instance.pipeline, 0);
            loop {
                let goes_on = pipeline.handle_alarm();
                if let Some(next) = instance.delivery.tick().filter(|it| *it > number) {
                    number = next;
                    match spawn_applier(number) {
                        Ok(thread) => *applier.lock() = Some(thread),
                        Err(error) => pipeline.stop(Failure::Panicked(error.to_string())),
                    }
                }
                if !goes_on || !rest(&running, SWEEP_GAP) {
                    break;
                }
                pipeline.cx.alarm.wait(|| pipeline.cx.now());
            }
        })
    }

    #[cfg(feature = "metrics-0_25")]
    pub(crate) fn publish_metrics(&self, interval: Duration) -> io::Result<()> {
        let running = self.running.clone();
        let mut publisher = super::metrics::Publisher::new(&self.instance);
        self.spawn("htr-metrics".into(), move |instance| {
            while {
                publisher.publish(instance);
                rest(&running, interval)
            } {}
            // The recorder outlives the replica, and would go on showing its last role.
            publisher.publish(instance);
        })
    }

    fn spawn(
        &self,
        name: String,
        job: impl FnOnce(&Instance<S>) + Send + 'static,
    ) -> io::Result<()> {
        let thread = spawn(&self.instance, name, job)?;
        self.threads.lock().handles.push(thread);
        Ok(())
    }
}

impl<S> Drop for Runtime<S> {
    fn drop(&mut self) {
        self.shutdown();
    }
}

fn spawn<S: Send + Sync + 'static>(
    instance: &Arc<Instance<S>>,
    name: String,
    job: impl FnOnce(&Instance<S>) + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let instance = Arc::clone(instance);
    let thread = thread::Builder::new().name(name).stack_size(STACK_BYTES);
    thread.spawn(move || {
        forbid_blocking();
        if let Err(panic) = catch_panic(|| job(&instance)) {
            instance.pipeline.stop(Failure::Panicked(panic));
        }
    })
}

fn wait_while(timeout: Duration, condition: impl Fn() -> bool) {
    let began = Instant::now();
    while condition() && began.elapsed() < timeout {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Sleeps. False if the replica was shut down.
fn rest(running: &Receiver<()>, span: Duration) -> bool {
    running.recv_timeout(span) == Err(RecvTimeoutError::Timeout)
}

fn work<S>(pipeline: &Arc<Pipeline<S>>) {
    let mut worker = Worker::new(Arc::clone(pipeline));
    let set_awake = |awake| (pipeline.oracle.meter.workers).set_awake(pipeline.cx.now(), awake);
    while pipeline.scheduler.queue.wait() {
        set_awake(true);
        while worker.step() {}
        set_awake(false);
    }
}
