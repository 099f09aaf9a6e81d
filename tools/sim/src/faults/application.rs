//! The applier's side of a process, and what it shows the checker.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use htr::sans_io::{Applier, Environment, SnapshotJob};
use htr::{
    Conflict, Mode, Oracle, Outcome, Question, Replica, ReplicaId, RunStats, Setup, Stage, sans_io,
};
use htr_oracle::Policy;
use htr_tob::{Batch, Event, Packer, Seq, panic_message};
use parking_lot::Mutex;

use super::check::{Envelope, Position, Rule, Run, Version};
use super::coverage::Path;
use super::observer::Observer;
use super::plan::Plan;
use super::port::Port;
use super::service::{Table, Witness, service};
use super::work::{Cells, Ending, RequestId, Stamp, Work};
use crate::chance::Chance;

/// Shared with the transactions' code, which may let the applier work in the middle of a run.
pub struct Application {
    id: ReplicaId,
    port: Arc<Port>,
    /// Events, each with the position of the stream behind it.
    pub inbox: Mutex<VecDeque<(Event, Position)>>,
    pub snapshot_jobs: Mutex<VecDeque<SnapshotJob>>,
    /// Locked while the applier works, and so during every SM run.
    main: Mutex<Option<Main>>,
    /// The position and the version that the replica was last seen at.
    position: AtomicUsize,
    version: AtomicUsize,
    restores: AtomicUsize,
}

struct Main {
    replica: Replica<Table>,
    applier: Applier<Table>,
}

impl Application {
    pub fn start(id: ReplicaId, port: Arc<Port>, plan: &Plan) -> (Arc<Self>, Replica<Table>) {
        let application = Arc::new(Self {
            id,
            port: port.clone(),
            inbox: Mutex::default(),
            snapshot_jobs: Mutex::default(),
            main: Mutex::default(),
            position: AtomicUsize::new(0),
            version: AtomicUsize::new(0),
            restores: AtomicUsize::new(0),
        });
        let builder = Replica::builder(service(plan.horizon_updates, application.clone()))
            .oracle(Watched::draw(&port))
            .workers(2)
            .limits(plan.limits.clone())
            .digest_interval(plan.digest_interval);
        let started = sans_io::start(builder, port.clone(), port);
        let (replica, applier) = started.expect("the plan's settings are valid");
        let main = Main {
            replica: replica.clone(),
            applier,
        };
        application.observe(&main, 0);
        *application.main.lock() = Some(main);
        (application, replica)
    }

    /// Breaks the cycle between the replica and its witness.
    pub fn stop(&self) {
        self.main.lock().take();
    }

    pub fn position(&self) -> Position {
        self.position.load(Ordering::Relaxed)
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
            let Some((event, end)) = self.inbox.lock().pop_front() else {
                break;
            };
            match event {
                Event::Deliver(batch) => self.deliver(main, &batch, end),
                Event::Restore { .. } => {
                    self.restores.fetch_add(1, Ordering::Relaxed);
                    main.applier.handle(event);
                    self.observe(main, end);
                }
                _ => self.snapshot_jobs.lock().extend(main.applier.handle(event)),
            }
        }
        main.applier.collect();
    }

    /// The first replica to apply a batch takes it a message at a time, so that the checker sees
    /// every state. The others take it whole.
    fn deliver(&self, main: &mut Main, batch: &Batch, end: Position) {
        let known = self.observer().history(|history| history.knows(end));
        let start = end - batch.len();
        let (mut packer, mut first) = (Packer::new(), 0);
        for (message, taken) in batch.iter().zip(1..) {
            packer.push(&message[Envelope::BYTES..]);
            if !known || taken == batch.len() {
                let own = batch.own().map(|seq| Seq(seq.0 + first as u64));
                let part = Batch::new(
                    batch.sender(),
                    own,
                    batch.replayed(),
                    packer.take().freeze(),
                );
                main.applier.handle(Event::Deliver(part));
                self.observe(main, start + taken);
                first = taken;
            }
        }
    }

    fn observe(&self, main: &Main, position: Position) {
        if main.replica.failure().is_some() {
            return;
        }
        let (state, clock) = main
            .replica
            .read(|table, view| (table.read_all(view), view.clock()));
        let (observer, digest) = (self.observer(), main.applier.digest());
        observer.note(format_args!(
            "r{} applied {position}, clock {clock}",
            self.id
        ));
        observer.hash(digest);
        let verdict = observer.history(|it| it.reached(position, state, clock, digest));
        if let Some(version) = observer.check(verdict) {
            self.position.store(position, Ordering::Relaxed);
            self.version.store(version, Ordering::Relaxed);
        }
    }

    /// The replica would take a panic here for one of the transaction.
    fn apply_under_run(&self) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.apply(4))) {
            self.observer()
                .fail(Rule::NoPanic, panic_message(&*panic).to_owned());
        }
    }

    fn counts(&self) -> (Version, usize) {
        let version = self.version.load(Ordering::Relaxed);
        (version, self.restores.load(Ordering::Relaxed))
    }
}

impl Witness for Application {
    fn perform(
        &self,
        work: &Work,
        cells: &mut dyn Cells,
        stamp: Stamp,
    ) -> (Ending, Option<Conflict>) {
        let (observer, mut seen) = (self.observer(), Vec::new());
        let (oldest, restores) = self.counts();
        let (ending, conflict) = work.perform(cells, stamp, &mut seen, || self.apply_under_run());
        observer.reach_if(self.counts().0 != oldest, Path::CommitUnderRun);
        observer.reach_if(self.counts().1 != restores, Path::RestoredUnderRun);
        let run = Run {
            request: work.request,
            stamp,
            seen,
            ending,
        };
        observer.note(format_args!("r{} {run:?}", self.id));
        observer.check(observer.history(|history| history.ran(run, oldest)));
        (ending, conflict)
    }

    fn fresh_stamp(&self) -> Stamp {
        Stamp(self.port.entropy() | 1)
    }

    fn irrevocable_ran(&self, request: RequestId, stamp: Stamp, replayed: bool) {
        let observer = self.observer();
        observer.reach_if(replayed, Path::IrrevocableReplayed);
        observer.check(observer.history(|it| it.effect(request, stamp, self.id, replayed)));
    }
}

/// A production oracle or a coin, whose feed is counted.
struct Watched {
    policy: Option<Box<dyn Oracle>>,
    observer: Observer,
}

impl Watched {
    fn draw(port: &Port) -> Self {
        let policies = [Policy::Du, Policy::Sm, Policy::HybMl, Policy::Adaptive];
        let policy = policies.get(port.rng.lock().pick(&[0, 0, 1, 2, 3, 4, 4, 4]));
        Self {
            policy: policy.map(Policy::build),
            observer: port.observer.clone(),
        }
    }
}

impl Oracle for Watched {
    fn attach(&mut self, setup: &Setup) {
        self.policy.iter_mut().for_each(|it| it.attach(setup));
    }

    fn query(&self, question: &Question) -> Mode {
        let coin = [Mode::Du, Mode::Sm][(question.random & 1) as usize];
        self.policy.as_ref().map_or(coin, |it| it.query(question))
    }

    fn tick(&self, tick: &htr::Tick) -> Option<htr::Note> {
        // A coin has nothing to say, but its notes meet faults more often than those of `Adaptive`.
        let chatter = (tick.now.subsec_millis() < 50).then_some(htr::Note(tick.clock.0));
        self.policy.as_ref().map_or(chatter, |it| it.tick(tick))
    }

    fn hear(&self, note: htr::Note, own: bool) {
        self.policy.iter().for_each(|it| it.hear(note, own));
    }

    fn feed(&self, run: &RunStats) {
        self.policy.iter().for_each(|it| it.feed(run));
        self.observer.reach(match (run.outcome, run.mode) {
            (Outcome::Committed, Mode::Du) if run.updates > 0 => Path::DuCommit,
            (Outcome::Committed, Mode::Sm) if run.local => Path::SmCommit,
            (Outcome::Aborted(Stage::Read), _) => Path::ReadAbort,
            (Outcome::Aborted(Stage::Local), _) => Path::LocalAbort,
            (Outcome::Aborted(Stage::Global), _) => Path::GlobalAbort,
            _ => return,
        });
    }
}
