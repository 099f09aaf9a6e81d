//! The struct that holds all stages of a replica, and the few events that concern several of them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use htr_tob::{Problem, ProblemKind, ReplicaId, Status, Time};
use parking_lot::Mutex;

use super::broadcast::Outbox;
use super::comparison_timer::ComparisonTimer;
use super::context::Context;
use super::oracle::OracleHost;
use super::scheduling::Scheduler;
use super::subscriptions::Subscriptions;
use super::sweep::Sweep;
use super::time::Timekeeper;
use crate::api::error::{Failure, Never};
use crate::api::oracle::{Load, Oracle, RunStats, Setup};
use crate::api::pending::{Interest, Promise, Reply};
use crate::api::stats::{Delivered, Dispute, Stats};
use crate::api::timers::UnixMicros;
use crate::format::catalogue::InForce;
use crate::format::message::Header;
use crate::request::program::Program;

/// A stopped replica votes this much longer, so that the others also learn what stopped it.
const LINGER: Duration = Duration::from_secs(1);

/// What the applier publishes for the statistics and for administrators.
#[derive(Default)]
pub(super) struct ApplierStats {
    pub(super) delivered: Delivered,
    pub(super) sessions: usize,
    pub(super) dispute: Option<Dispute>,
    pub(super) differing: BTreeSet<ReplicaId>,
    pub(super) problem: Option<(ProblemKind, String)>,
    pub(super) in_force: Option<InForce>,
}

/// What the callers, the workers and the applier of one replica share.
pub(crate) struct Pipeline<S> {
    pub(crate) cx: Arc<Context>,
    pub(crate) program: Program<S>,
    pub(crate) oracle: OracleHost,
    pub(crate) scheduler: Arc<Scheduler<S>>,
    pub(crate) subscriptions: Arc<Subscriptions<S>>,
    pub(crate) outbox: CachePadded<Outbox<S>>,
    pub(super) comparison_timer: ComparisonTimer,
    pub(super) timekeeper: Option<Timekeeper>,
    pub(super) applier_stats: Mutex<ApplierStats>,
    /// Set once the applier has worked off the log that the replica started with.
    pub(crate) log_applied: AtomicBool,
    stop_watchers: Mutex<Vec<Promise<Failure, Never>>>,
}

impl<S> Pipeline<S> {
    pub(crate) fn new(
        cx: Context,
        program: Program<S>,
        oracle: Box<dyn Oracle>,
        workers: usize,
        digest_interval: Duration,
    ) -> Self
    where
        S: 'static,
    {
        let cx = Arc::new(cx);
        let scheduler = Arc::new(Scheduler::new(Arc::clone(&cx)));
        Pipeline {
            oracle: OracleHost::new(oracle, Setup::new(&program.registry.classes, workers)),
            subscriptions: Subscriptions::new(Arc::clone(&cx), Arc::clone(&scheduler)),
            scheduler,
            outbox: Outbox::new(Arc::clone(&cx)).into(),
            comparison_timer: ComparisonTimer::new(digest_interval),
            timekeeper: (program.time).map(|_| Timekeeper::new(cx.environment.entropy())),
            applier_stats: Mutex::default(),
            log_applied: AtomicBool::new(false),
            stop_watchers: Mutex::default(),
            program,
            cx,
        }
    }

    /// The wall-clock time that a run is given if it begins now.
    #[inline]
    pub(crate) fn unix_micros(&self) -> UnixMicros {
        match &self.timekeeper {
            Some(timekeeper) => timekeeper.survey.unix_micros(&self.cx),
            None => self.cx.environment.unix_micros(),
        }
    }

    /// Calls the oracle. Its panic stops the replica, but does not unwind this thread, which
    /// would lose the requests that it holds.
    #[inline]
    pub(super) fn consult<T>(&self, call: impl FnOnce(&dyn Oracle) -> T) -> Option<T> {
        let answer = self.oracle.call(call);
        answer.map_err(|it| self.stop(Failure::Panicked(it))).ok()
    }

    /// The load in the last window. The caller that finds a window over closes it.
    #[inline]
    pub(super) fn load(&self, now: Time) -> Load {
        if self.oracle.meter.is_due(now) {
            self.tick(now);
        }
        self.oracle.meter.load()
    }

    #[cold]
    fn tick(&self, now: Time) {
        let tick = self.oracle.close_window(&self.cx, now);
        if let Some(note) = self.consult(|oracle| oracle.tick(&tick)).flatten() {
            self.outbox.send_notice(&Header::Note(note.0));
        }
    }

    /// The paper's `updateOracleStatistics`, for a run that ended at `now`.
    pub(super) fn feed(&self, run: &mut RunStats, now: Time) {
        run.now = now - Time::ZERO;
        run.load = self.load(now);
        if run.local {
            self.oracle.count(run);
        }
        self.consult(|oracle| oracle.feed(run));
    }

    /// Lets all that waited for room in the log's send queue try again.
    pub(super) fn room_freed(&self) {
        self.outbox.send_kept_notices();
        self.scheduler.room_freed();
    }

    /// Does what is due. False once the replica has stopped for good.
    pub(crate) fn handle_alarm(&self) -> bool {
        let cx = &self.cx;
        cx.alarm.clear();
        fence(Ordering::SeqCst);
        let now = cx.now();
        if let Some(since) = cx.stop.since() {
            if now < since + LINGER {
                cx.alarm.lower(since + LINGER);
                return true;
            }
            cx.tob.shutdown();
            return false;
        }
        if let Some(comparison) = self.comparison_timer.poll(cx, now) {
            self.outbox.send_notice(&comparison);
        }
        self.timekeeper.iter().for_each(|it| it.poll(self));
        self.room_freed();
        self.give_up_overdue(now);
        self.subscriptions.dispatch();
        true
    }

    fn give_up_overdue(&self, now: Time) {
        Sweep::run(&self.cx, now, |sweep| {
            self.scheduler.queue.sweep(sweep);
            self.outbox.sweep(sweep);
            self.scheduler.sweep_waiting(sweep);
        });
    }

    /// Stops the replica and fails every request. The first failure stands.
    pub(crate) fn stop(&self, failure: Failure) {
        let now = self.cx.now();
        if !self.cx.stop.set(failure.clone(), now) {
            return;
        }
        if !matches!(failure, Failure::ShutDown) {
            tracing::error!(%failure, "the replica stops");
        }
        self.scheduler.queue.close();
        self.give_up_overdue(Time::NEVER);
        self.subscriptions.stop();
        // The timer also fails the requests that a hung applier holds.
        self.cx.alarm.lower(now);
        self.announce_stop(None);
    }

    /// Adds `promise` to those that wait for the stop, and keeps them all if it has come.
    pub(crate) fn announce_stop(&self, promise: Option<Promise<Failure, Never>>) {
        let mut watchers = self.stop_watchers.lock();
        watchers.retain(|it| it.interest() == Interest::Waiting);
        watchers.extend(promise);
        if let Some(failure) = self.cx.stop.failure() {
            let promises = std::mem::take(&mut *watchers);
            drop(watchers);
            for promise in promises {
                promise.send(Ok(failure.clone()));
            }
        }
    }

    /// How much longer a replica that has failed must vote.
    pub(crate) fn linger_left(&self) -> Duration {
        match (self.cx.stop.failure(), self.cx.stop.since()) {
            (Some(Failure::ShutDown | Failure::Log(_)), _) | (_, None) => Duration::ZERO,
            (_, Some(since)) => since + LINGER - self.cx.now(),
        }
    }

    /// Whether the store may still lack commits that the replica's own files hold.
    pub(crate) fn is_replaying(&self) -> bool {
        !self.log_applied.load(Ordering::Acquire) && !self.scheduler.has_caught_up()
    }

    /// The replica's view of itself and its cluster.
    pub(crate) fn status(&self) -> Status {
        let mut status = self.cx.tob.status();
        if self.cx.stop.failure().is_some() {
            status.mark_stopped();
        }
        status
    }

    /// What an operator should know of the applier, the gravest first.
    pub(crate) fn problems(&self) -> Vec<Problem> {
        let status = self.cx.tob.status();
        let clock = (self.timekeeper.as_ref()).and_then(|it| it.survey.problem(&self.cx));
        let clock = clock.map(|message| (ProblemKind::Clock, message));
        let (id, applier) = (status.id, self.applier_stats.lock());
        let failure = self
            .cx
            .stop
            .failure()
            .map(|it| (ProblemKind::Stopped, it.to_string()));
        let dispute = applier.dispute.map(|Dispute { after, through }| {
            let message = format!(
                "its digest differed from another replica's between clocks {after} and {through}. Keep \
                 every folder, and start the replicas that are down, so that a majority can decide"
            );
            (ProblemKind::Divergence, message)
        });
        let own = [failure, applier.problem.clone(), dispute, clock]
            .into_iter()
            .flatten();
        let own = own.map(|(kind, message)| Problem::new(id, kind, message));
        let is_heard = |peer: &&ReplicaId| {
            !status.unreachable.contains(peer) && status.members.iter().any(|it| it.id == **peer)
        };
        let differing = applier.differing.iter().filter(is_heard).map(|peer| {
            let message = format!(
                "its state differs from that of replica {id}. If it does not stop by itself, a data \
                 folder was put back to an older copy. Take a backup from each side, and restart the \
                 minority with new folders"
            );
            Problem::new(*peer, ProblemKind::Divergence, message)
        });
        own.chain(differing).collect()
    }

    pub(crate) fn in_force(&self) -> Option<InForce> {
        self.applier_stats.lock().in_force.clone()
    }

    pub(crate) fn stats(&self) -> Stats {
        let (store, applier) = (self.cx.store.load(), self.applier_stats.lock());
        let (delivered, sessions, digest_dispute) =
            (applier.delivered, applier.sessions, applier.dispute);
        drop(applier);
        Stats {
            clock: store.clock(),
            classes: self.oracle.class_stats(),
            load: self.load(self.cx.now()),
            unfinished: self.cx.unfinished.load(Ordering::Relaxed),
            queued: self.scheduler.queue.len(),
            suspended: self.scheduler.suspended.len(),
            in_flight: self.outbox.len(),
            delivered,
            sessions,
            subscriptions: self.subscriptions.len(),
            digest_dispute,
            store: store.stats(),
        }
    }
}
