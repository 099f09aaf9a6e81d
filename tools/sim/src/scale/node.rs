//! One replica, and the threads that drive it.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use htr::sans_io::{self, Applier, Step, Thread, Worker};
use htr::{Limits, Options, Replica, StartError};
use htr_paxos::Time;
use htr_tob::Broadcast;
use parking_lot::Mutex;

use super::experiment::Experiment;
use super::kernel::{MachineId, Scheduler, ThreadId};
use super::port::{Fabric, Port};
use super::profile::nanos;
use super::work::Timed;

/// The alarm only begins comparisons of digests here, so a look now and then will do.
const TIMER_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Pool {
    idle: Vec<ThreadId>,
    /// Workers that were woken and have not yet looked at the queue.
    waking: usize,
}

pub struct Node {
    pub replica: Replica<Timed>,
    port: Arc<Port>,
    fabric: Arc<Fabric>,
    pool: Mutex<Pool>,
    /// What the applier must sit out before its next event.
    stall: Mutex<Duration>,
}

impl Node {
    pub fn start(
        experiment: &Experiment,
        fabric: &Arc<Fabric>,
        scheduler: &mut Scheduler,
        (seat, machine): (usize, MachineId),
        rng: Rng,
    ) -> Result<Arc<Node>, StartError> {
        let profile = &fabric.profile;
        let (port, mut driver) = Port::open(fabric, seat, rng);
        let mut limits = Limits::default();
        limits.requests_max = limits.requests_max.max(profile.clients);
        let builder = Replica::builder(Timed::service(&experiment.scenario, fabric))
            .oracle(experiment.oracle.build())
            .workers(profile.workers)
            .limits(limits);
        let (replica, mut applier) = sans_io::start(builder, port.clone(), port.clone())?;
        let node = Arc::new(Node {
            replica: replica.with(Options::new().timeout(Duration::MAX)),
            port,
            fabric: Arc::clone(fabric),
            pool: Mutex::default(),
            stall: Mutex::default(),
        });

        let this = Arc::clone(&node);
        applier.pace(move |step| this.pace(step));
        let this = Arc::clone(&node);
        let applier = scheduler.spawn(machine, move || this.apply(&mut applier));
        replica.read(|state, _| _ = state.applier.set(applier));
        _ = fabric.threads[seat].set(scheduler.spawn(machine, move || driver.turn(applier)));
        for _ in 0..profile.workers {
            let (this, mut worker) = (Arc::clone(&node), sans_io::worker(&replica));
            scheduler.spawn(machine, move || this.work(&mut worker));
        }
        let this = Arc::clone(&node);
        scheduler.spawn(machine, move || this.keep_time());
        Ok(node)
    }

    /// Call it once the clients have made their first requests.
    pub fn begin_load(&self) {
        *self.stall.lock() = nanos(self.fabric.profile.first_stall_ns);
        self.wake_workers();
    }

    /// Wakes a worker for each queued request. Call it after whatever may have queued one.
    fn wake_workers(&self) {
        let (queued, mut pool) = (sans_io::queued(&self.replica), self.pool.lock());
        while pool.waking < queued
            && let Some(worker) = pool.idle.pop()
        {
            pool.waking += 1;
            self.fabric.kernel.wake(worker);
        }
    }

    fn work(&self, worker: &mut Worker<Timed>) {
        let kernel = &self.fabric.kernel;
        sans_io::set_awake(&self.replica, Thread::Worker, true);
        while kernel.is_running() && worker.step() {
            kernel.compute(nanos(self.fabric.profile.request_ns));
        }
        sans_io::set_awake(&self.replica, Thread::Worker, false);
        self.pool.lock().idle.push(kernel.current());
        kernel.park_until(Time::NEVER);
        let mut pool = self.pool.lock();
        pool.waking = pool.waking.saturating_sub(1);
    }

    fn apply(&self, applier: &mut Applier<Timed>) {
        sans_io::set_awake(&self.replica, Thread::Applier, true);
        while applier.resume()
            && let Some(event) = self.port.next_event()
        {
            let stall = std::mem::take(&mut *self.stall.lock());
            self.fabric.kernel.compute(stall);
            if let Some(job) = applier.handle(event) {
                self.port.snapshot_written(job.write());
            }
            self.wake_workers();
        }
        sans_io::set_awake(&self.replica, Thread::Applier, false);
        self.fabric.kernel.park_until(Time::NEVER);
    }

    fn pace(&self, step: Step<'_>) {
        // The applier may have passed on results in the middle of a batch.
        self.wake_workers();
        let profile = &self.fabric.profile;
        let ns = match step {
            Step::Certify { message } => {
                let lookups = (self.fabric.lookups.lock()).certify(message, self.replica.clock());
                profile.message_ns + lookups as f64 * profile.certify_read_ns
            }
            Step::Execute => profile.message_ns,
            Step::Apply { updates } => updates as f64 * profile.apply_update_ns,
        };
        self.fabric.kernel.compute(nanos(ns));
    }

    fn keep_time(&self) {
        let kernel = &self.fabric.kernel;
        if sans_io::alarm(&self.replica) <= kernel.now() {
            sans_io::handle_alarm(&self.replica);
            self.wake_workers();
        }
        kernel.park_until(kernel.now() + TIMER_INTERVAL);
    }
}
