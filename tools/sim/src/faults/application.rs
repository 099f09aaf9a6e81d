//! The applier's side of a process, and what it shows the checker.

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use htr::sans_io::{Applier, Environment, Inspection, SnapshotJob, Step};
use htr::{Replica, ReplicaId, StartError, sans_io};
use htr_stm_core::Store;
use htr_tob::{Batch, Event, Packer, panic_message};
use parking_lot::Mutex;

use super::check::{Abort, Applied, MessageId, Observed, Position, Retries, Rule, Run};
use super::coverage::Path;
use super::observer::Observer;
use super::oracle::ObservedOracle;
use super::plan::Plan;
use super::poison::Poison;
use super::port::Port;
use super::workload::{
    Collections, Ending, Firing, Harness, Micros, Program, RequestId, Sizes, Stamp, State, Version,
    Work, service,
};
use crate::random::RngExt;

/// Shared with the transactions' code, which may let the applier work in the middle of a run.
pub struct Application {
    id: ReplicaId,
    pub program: Program,
    port: Arc<Port>,
    poison: Poison,
    /// A request has killed the process. Whatever it does until the call returns must not be seen.
    has_crashed: AtomicBool,
    /// Events, each with the position of the stream behind it.
    pub inbox: Mutex<VecDeque<(Event, Position)>>,
    pub snapshot_jobs: Mutex<VecDeque<SnapshotJob>>,
    /// Locked while the applier works, and so during every SM run.
    main: Mutex<Option<Main>>,
    tracked: Mutex<Tracked>,
}

struct Main {
    replica: Replica<State>,
    applier: Applier<State>,
}

/// What the replica was last seen to do.
#[derive(Default)]
struct Tracked {
    position: Position,
    version: Version,
    store: Option<Store>,
    switches: u64,
    /// The last version of each store that has been replaced. Runs that began there end there.
    replaced_stores: Vec<Version>,
    /// The positions that the present batch lies between.
    batch: Range<Position>,
    is_own_batch: bool,
    /// Whether the present message is a descriptor that the applier has certified.
    has_certified: bool,
    sm_run: Option<Applied>,
    retries: Retries,
}

impl Application {
    pub fn start(
        id: ReplicaId,
        (program, poison): (Program, Poison),
        port: Arc<Port>,
        plan: &Plan,
    ) -> Result<(Arc<Self>, Replica<State>), StartError> {
        let application = Arc::new(Self {
            id,
            program,
            poison,
            has_crashed: AtomicBool::new(false),
            port: port.clone(),
            inbox: Mutex::default(),
            snapshot_jobs: Mutex::default(),
            main: Mutex::default(),
            tracked: Mutex::default(),
        });
        let sizes = Sizes {
            horizon_updates: plan.horizon_updates,
            array_stripes_max: port.rng.lock().pick(&[2, 2, 4, usize::MAX]),
            has_timers: plan.wall_clocks.is_some(),
        };
        let builder = Replica::builder(service(program, sizes, application.clone()))
            .oracle(ObservedOracle::draw(port.clone()))
            .workers(2)
            .limits(plan.limits.clone())
            .digest_interval(plan.digest_interval);
        let (replica, mut applier) = sans_io::start(builder, port.clone(), port)?;
        let this = application.clone();
        applier.pace(move |step| {
            if let Step::Certify { .. } = step {
                this.tracked.lock().has_certified = true;
            }
        });
        let (this, watched) = (application.clone(), replica.clone());
        applier.watch(move |index, inspect| this.after_message(&watched, index, inspect));
        application.observe(&replica, 0, applier.inspect());
        let main = Main {
            replica: replica.clone(),
            applier,
        };
        *application.main.lock() = Some(main);
        Ok((application, replica))
    }

    /// Breaks the cycle between the replica and its harness.
    pub fn stop(&self) {
        self.main.lock().take();
    }

    pub fn position(&self) -> Position {
        self.tracked.lock().position
    }

    pub fn switches(&self) -> u64 {
        self.tracked.lock().switches
    }

    pub fn has_crashed(&self) -> bool {
        self.has_crashed.load(Ordering::Relaxed)
    }

    /// The bytes of a backup file.
    pub fn backup(&self) -> Vec<u8> {
        let (main, mut file) = (self.main.lock(), Vec::new());
        let main = main.as_ref().expect("the process is running");
        sans_io::backup(&main.applier, &mut file).expect("the workload's values encode");
        file
    }

    fn observer(&self) -> &Observer {
        &self.port.observer
    }

    /// Applies up to `events_max` events, unless the applier is at work already.
    pub fn apply(&self, events_max: usize) {
        let Some(mut main) = self.main.try_lock() else {
            return;
        };
        let Some(main) = main.as_mut() else { return };
        for _ in 0..events_max {
            if self.has_crashed() || !main.applier.resume() {
                break;
            }
            let Some((event, end)) = self.inbox.lock().pop_front() else {
                break;
            };
            match event {
                Event::Deliver(batch) => self.deliver(main, &batch, end),
                Event::Restore { .. } => self.restore(main, event, end),
                _ => self.snapshot_jobs.lock().extend(main.applier.handle(event)),
            }
        }
        if main.replica.failure().is_some() {
            self.tracked.lock().switches = main.applier.inspect().switches;
        }
        main.applier.collect();
    }

    fn deliver(&self, main: &mut Main, batch: &Batch, end: Position) {
        let mut tracked = self.tracked.lock();
        (tracked.batch, tracked.is_own_batch) = (end - batch.len()..end, batch.own().is_some());
        drop(tracked);
        let mut packer = Packer::new();
        for message in batch.iter() {
            packer.push(&message[MessageId::BYTES..]);
        }
        let bare = Batch::new(
            batch.sender(),
            batch.own(),
            batch.replayed(),
            packer.freeze(),
        );
        main.applier
            .handle(Event::Deliver(bare.in_slot(batch.slot())));
    }

    /// The first replica to apply a message shows the checker its state. The others show theirs
    /// after each batch.
    fn after_message(
        &self,
        replica: &Replica<State>,
        index: usize,
        inspect: &dyn Fn() -> Inspection,
    ) {
        let batch = self.tracked.lock().batch.clone();
        let position = batch.start + index + 1;
        let inspection = inspect();
        self.follow_store(&inspection);
        if position == batch.end || !self.observer().history(|it| it.knows(position)) {
            self.observe(replica, position, inspection);
            self.check_retries(replica, Path::WokenByCommit);
        }
        let mut tracked = self.tracked.lock();
        (tracked.has_certified, tracked.sm_run) = (false, None);
    }

    fn restore(&self, main: &mut Main, event: Event, end: Position) {
        main.applier.handle(event);
        self.observe(&main.replica, end, main.applier.inspect());
        self.check_retries(&main.replica, Path::WokenBySnapshot);
    }

    fn follow_store(&self, inspection: &Inspection) {
        let tracked = &mut *self.tracked.lock();
        let last = tracked.store.replace(inspection.store.clone());
        if last.is_some_and(|it| !it.is_same(&inspection.store)) {
            tracked.replaced_stores.push(tracked.version);
        }
        (tracked.version, tracked.switches) =
            (inspection.store.clock().0 as Version, inspection.switches);
    }

    fn observe(&self, replica: &Replica<State>, position: Position, inspection: Inspection) {
        self.follow_store(&inspection);
        if replica.failure().is_some() || self.has_crashed() {
            return;
        }
        self.tracked.lock().position = position;
        self.observer().reach_if(inspection.is_frozen, Path::Frozen);
        self.observer()
            .reach_if(!inspection.is_readable, Path::Untyped);
        if inspection.is_stuck {
            return self.observer().reach(Path::Stuck);
        }
        let survey = || replica.read(|state, view| state.survey(view));
        let observed = Observed {
            survey: inspection.is_readable.then(survey).unwrap_or_default(),
            clock: inspection.clock,
            digest: inspection.digest,
            sessions_checksum: crc32fast::hash(&inspection.sessions),
        };
        let (observer, clock, mut tracked) = (self.observer(), observed.clock, self.tracked.lock());
        observer.note(format_args!(
            "r{} applied {position}, clock {clock}",
            self.id
        ));
        observer.hash(observed.digest.unwrap_or_default());
        let du_run = (tracked.has_certified).then(|| observer.stream(|it| it.run_before(position)));
        let last = match (du_run.flatten(), tracked.sm_run.take()) {
            (Some(stamp), _) => Applied::Descriptor(stamp),
            (None, sm_run) => sm_run.unwrap_or_default(),
        };
        let verdict = observer.history(|history| history.reached(position, last, observed));
        let abort = observer.check(verdict).flatten();
        observer.reach_if(abort == Some(Abort::BehindHorizon), Path::HorizonAbort);
    }

    /// Call it after each step of the replica. `path` counts the wake-ups that were due in it.
    pub fn check_retries(&self, replica: &Replica<State>, path: Path) {
        let (observer, tracked) = (self.observer(), &mut *self.tracked.lock());
        if tracked.retries.is_empty() || self.has_crashed() {
            return;
        }
        let (version, suspended) = (tracked.version, replica.stats().suspended);
        let woken = observer.history(|it| tracked.retries.check(it, version, suspended));
        observer.reach_if(observer.check(woken) > Some(0), path);
    }

    /// Call it with the time of each run.
    fn check_time(&self, time: Micros) {
        let Some(clocks) = self.port.wall_clocks else {
            return;
        };
        let (observer, now) = (self.observer(), self.port.clock.global.now());
        let is_misled = self.port.unix_micros() > clocks.true_time(now);
        observer.reach_if(is_misled && !self.main.is_locked(), Path::FastClock);
        if time > clocks.latest_allowed(now) {
            let ahead = time - clocks.true_time(now);
            observer.fail(
                Rule::Time,
                format!("a run on r{} is {ahead} µs ahead", self.id),
            );
        }
    }

    /// The replica would take a panic here for one of the transaction.
    fn apply_under_run(&self) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.apply(4))) {
            let message = panic_message(&*panic).to_owned();
            self.observer().fail(Rule::NoPanic, message);
        }
    }
}

impl Harness for Application {
    fn perform(&self, work: &Work, collections: &mut dyn Collections, stamp: Stamp) -> Ending {
        let (observer, tracked) = (self.observer(), self.tracked.lock());
        let (start, store) = (tracked.version, tracked.replaced_stores.len());
        drop(tracked);
        let (seen, ending) =
            work.perform(collections, stamp, usize::MAX, || self.apply_under_run());
        if self.has_crashed() {
            return Ending::Panic;
        }

        let mut tracked = self.tracked.lock();
        let replaced_at = tracked.replaced_stores.get(store).copied();
        let end = replaced_at.unwrap_or(tracked.version);
        observer.reach_if(end != start, Path::CommitUnderRun);
        observer.reach_if(replaced_at.is_some(), Path::RestoredUnderRun);
        let is_sm = self.main.is_locked();
        match is_sm {
            true => tracked.sm_run = Some(Applied::Request(stamp)),
            false => *self.port.last_run.lock() = Some(stamp),
        }
        if ending == Ending::Retry && (!is_sm || tracked.is_own_batch) {
            tracked.retries.add(stamp);
        }
        let run = Run {
            request: work.request,
            stamp,
            now: collections.now(),
            seen,
            ending,
        };
        observer.note(format_args!("r{} {run:?}", self.id));
        self.check_time(run.now);
        observer.check(observer.history(|history| history.ran(run, start, end)));
        ending
    }

    fn fresh_stamp(&self) -> Stamp {
        Stamp(self.port.entropy())
    }

    fn interleave(&self) {
        if self.port.rng.lock().percent(30) {
            self.apply_under_run();
        }
    }

    fn timer_ran(&self, firing: Firing) {
        let observer = self.observer();
        observer.note(format_args!("r{} {firing:?}", self.id));
        observer.reach(match firing.ending() {
            Ending::Commit => Path::TimerCommitted,
            Ending::Retry => Path::TimerPutOff,
            _ => Path::TimerDropped,
        });
        self.check_time(firing.now);
        self.tracked.lock().sm_run = Some(Applied::Timer(firing));
    }

    fn irrevocable_ran(&self, request: RequestId, stamp: Stamp, replayed: bool) {
        if self.has_crashed() || self.poison.kills(request, self.id) {
            self.has_crashed.store(true, Ordering::Relaxed);
            self.port.last_run.lock().take();
            return drop(self.port.files.lock().take());
        }
        let observer = self.observer();
        observer.reach_if(replayed, Path::IrrevocableReplayed);
        let verdict = observer.history(|it| it.requests.effect(request, stamp, self.id, replayed));
        observer.check(verdict);
    }
}
