//! The fifth stage: the log's events are applied in order, and each result is passed on.
//!
//! [`Delivery`] is the state, and the [`Applier`] is the thread's loop over it. The applier unlocks
//! the state while a transaction's code runs, so that other threads can detect a transaction that
//! hangs, and skip it.

mod applier;
pub(crate) mod catalogue_file;
mod completions;
#[cfg(feature = "testing")]
pub(crate) mod inspect;
mod machine;
mod messages;
mod progress;
mod stall;
mod standing;
mod stopwatch;
mod timers;
mod transactions;
mod upgrade;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

pub use applier::Applier;
pub(crate) use applier::SharedDelivery;
use completions::{Completions, Next};
use htr_stm_core::Writer;
use htr_tob::{Batch, Event, Seq, SnapshotReader, SnapshotWriter, Time};
use machine::Machine;
use progress::{Mark, Progress};
use stall::Stall;
use upgrade::Upgrade;

use super::stages::Pipeline;
use super::sweep::Sweep;
use crate::api::blocking::NoBlocking;
use crate::api::error::{Cause, Error, Failure};
use crate::format::upgrade::Position;
use crate::replicated::snapshot::{Capture, SnapshotJob};
use crate::request::compatibility::Change;
use crate::request::program::FirstRelease;

pub(crate) struct Delivery<S> {
    pipeline: Arc<Pipeline<S>>,
    machine: Machine<S>,
    upgrade: Upgrade<S>,
    progress: Progress,
    completions: Completions<S>,
    /// The batch that is being applied.
    batch: Option<Batch>,
    /// The message that is being applied, or else the last one.
    position: Position,
    stall: Option<Stall>,
    /// Counts the threads that were given up inside a transaction.
    abandoned_runs: u64,
    is_comparison_planned: bool,
    /// Whether a restart would replay transactions.
    has_unsaved_commits: bool,
    wants_last_snapshot: bool,
}

impl<S> Delivery<S> {
    fn new(
        pipeline: Arc<Pipeline<S>>,
        writer: Writer,
        first_release: Option<FirstRelease>,
    ) -> Self {
        Delivery {
            machine: Machine::new(Arc::clone(&pipeline), writer, first_release),
            upgrade: Upgrade::new(Arc::clone(&pipeline)),
            progress: Progress::read(Arc::clone(&pipeline.cx.environment)),
            completions: Completions::new(),
            batch: None,
            position: Position::default(),
            stall: None,
            abandoned_runs: 0,
            is_comparison_planned: false,
            has_unsaved_commits: false,
            wants_last_snapshot: false,
            pipeline,
        }
    }

    fn has_stopped(&self) -> bool {
        self.pipeline.cx.stop.failure().is_some()
    }

    /// Takes the next event. Of a batch it only takes note, for the applier to work through.
    fn begin_event(&mut self, event: Event) -> Result<Option<SnapshotJob>, Failure> {
        match event {
            Event::TakeSnapshot(file) => return Ok(self.take_snapshot(file)),
            _ if self.has_stopped() => {}
            Event::Deliver(batch) => self.begin_batch(batch),
            Event::Barrier(id) => {
                let passed = self.pipeline.scheduler.barrier_passed(id);
                self.completions.add(passed, || Next::RunAgain);
            }
            Event::Restore {
                reader, own_next, ..
            } => self.restore(reader, own_next)?,
            Event::Stopped(error) => return Err(Failure::Log(error)),
            _ => {}
        }
        Ok(None)
    }

    fn begin_batch(&mut self, batch: Batch) {
        let mut stats = self.pipeline.applier_stats.lock();
        stats.delivered.batches += 1;
        stats.delivered.messages += batch.len() as u64;
        stats.delivered.bytes += batch.len_bytes() as u64;
        drop(stats);
        if let Some(first) = batch.own() {
            let runs = &mut self.completions.own_runs;
            self.pipeline.outbox.delivered(first, batch.len(), runs);
        }
        if let Some(stuck) = &mut self.machine.stuck {
            stuck.senders.insert(batch.sender());
        }
        let slot = batch.slot();
        (self.position, self.batch) = (Position { slot, index: 0 }, Some(batch));
    }

    /// Call it after each message. It compares the replay with the last process's state.
    #[inline]
    fn end_message(&mut self, last_timed: Option<Time>) -> Result<bool, Failure> {
        if let Some(expected) = self.progress.reach(self.position)
            && let Some(mark) = self.mark().filter(|it| it.position == expected.position)
            && mark != expected
        {
            return Err(Failure::ProgramChanged {
                after: self.machine.comparisons.progress.agreed,
                through: mark.clock.max(expected.clock),
            });
        }
        let passes_on = self.progress.needs_sync()
            || last_timed.is_some_and(|now| self.completions.is_overdue(now));
        if passes_on {
            self.pass_on();
        }
        Ok(passes_on)
    }

    fn end_batch(&mut self) {
        self.completions.own_runs.clear();
        if self.batch.take().is_some_and(|it| it.own().is_some()) {
            self.pipeline.room_freed();
        }
    }

    fn end_event(&mut self, outcome: Result<(), Failure>) {
        if let Err(failure) = outcome {
            if !matches!(failure, Failure::Log(_) | Failure::Diverged { .. }) {
                self.machine.doubt_assumption();
            }
            self.pipeline.stop(failure);
        }
        if self.has_stopped() {
            self.completions
                .fail_own_runs(&self.pipeline.cx.stop.cause());
            (self.batch, self.stall) = (None, None);
        } else if self.is_held() {
            self.publish();
        }
        self.pass_on();
        self.progress.end_batch();
        if !self.has_stopped() {
            let _ = self.step_upgrade(|upgrade, machine, progress| {
                upgrade.advance(machine, progress, true);
                Ok(())
            });
            self.plan_comparison();
            if let Some(timekeeper) = &self.pipeline.timekeeper
                && self.upgrade.is_live()
            {
                timekeeper.after_event(&self.pipeline);
            }
        }
    }

    /// The state after the last message, if it can be compared with another run's.
    fn mark(&self) -> Option<Mark> {
        let writer = self.machine.writer();
        let is_settled = self.stall.is_none() && !self.has_stopped();
        (is_settled && self.machine.is_exact()).then(|| Mark {
            position: self.position,
            clock: writer.clock(),
            digest: writer.digest(),
        })
    }

    fn pass_on(&mut self) {
        self.progress.flush(self.mark());
        self.completions.pass_on(&self.pipeline);
    }

    /// Does what time calls for while the applier waits for an event, or is inside a transaction.
    fn tick(&mut self) {
        let cx = Arc::clone(&self.pipeline.cx);
        let now = if self.has_stopped() {
            Time::NEVER
        } else {
            cx.now()
        };
        if self.notice_hang(now) {
            self.publish();
            self.completions.pass_on(&self.pipeline);
            Sweep::run(&cx, now, |sweep| self.completions.sweep(sweep));
        } else if !self.has_stopped() {
            (self.upgrade).advance(&mut self.machine, &self.progress, false);
        }
    }

    /// Leaves the thread that runs the present request behind. Another applier takes over.
    fn abandon_run(&mut self) {
        self.abandoned_runs += 1;
        self.pipeline.cx.alarm.lower(Time::ZERO);
    }

    /// Whether the state may take the place of the log that led to it.
    fn may_snapshot(&self) -> bool {
        self.machine.is_exact()
            && self.machine.in_force().is_some()
            && !self.upgrade.is_frozen()
            && !self.progress.is_unverified()
    }

    fn take_snapshot(&mut self, file: SnapshotWriter) -> Option<SnapshotJob> {
        let cx = &self.pipeline.cx;
        if self.has_stopped() || !self.may_snapshot() {
            // The log asks again later, and sends peers that need one to another replica.
            (cx.tob).snapshot_written(Err(io::ErrorKind::Interrupted.into()));
            return None;
        }
        // A peer of the first release must be able to read it.
        let capture = (self.machine).capture(self.machine.is_from_first_release());
        self.progress.forget_rulings_through(file.slot());
        self.has_unsaved_commits = false;
        cx.snapshots.is_writing.store(true, Ordering::SeqCst);
        if self.wants_last_snapshot {
            self.stop_cleanly();
        }
        Some(SnapshotJob { capture, file })
    }

    /// The state for a backup.
    pub(crate) fn capture(&self) -> Result<Capture, Cause> {
        match &self.machine.stuck {
            // A stopped applier skips its events, so a replay seems complete. It may differ, too.
            _ if self.has_stopped() => Err(self.pipeline.cx.stop.cause()),
            Some(stuck) => Err(Cause::Stopped(stuck.reason.clone())),
            None => Ok(self.machine.capture(false)),
        }
    }

    fn restore(&mut self, mut reader: SnapshotReader, own_next: Seq) -> Result<(), Failure> {
        let slot = reader.info().slot;
        self.machine.restore(&mut reader)?;
        let index = usize::MAX;
        self.position = Position { slot, index };
        self.progress.reach(self.position);
        self.upgrade.on_restore(own_next > Seq(0));
        self.has_unsaved_commits = false;
        self.pipeline.cx.snapshots.note(slot);

        let overtaken = self.pipeline.outbox.overtaken(own_next);
        let unknown = || Next::Finish(Err(Error::Unknown(Cause::Overtaken)));
        self.completions.add(overtaken, unknown);
        self.state_replaced();
        self.pipeline.room_freed();
        Ok(())
    }

    fn state_replaced(&mut self) {
        for flaw in self.machine.writer_mut().take_index_flaws() {
            tracing::error!("{flaw}");
        }
        self.publish();
        self.cancel_comparison();
        // Nobody saw what the skipped commits wrote.
        let woken = self.pipeline.scheduler.suspended.all();
        self.completions.add(woken, || Next::Wake);
        self.pipeline.subscriptions.state_replaced();
        (self.pipeline.timekeeper.iter()).for_each(|it| it.survey.state_replaced());
    }

    /// Plans a comparison of digests if there may be commits that none has covered.
    fn plan_comparison(&mut self) {
        let (machine, pipeline) = (&self.machine, &self.pipeline);
        if !self.is_comparison_planned
            && machine.comparisons.is_due(machine.writer().clock())
            && machine.stuck.is_none()
        {
            self.is_comparison_planned = true;
            let round = machine.comparisons.progress.round.next();
            pipeline.comparison_timer.plan(&pipeline.cx, round);
        }
    }

    fn cancel_comparison(&mut self) {
        self.is_comparison_planned = false;
        self.pipeline.comparison_timer.cancel();
    }

    /// Whether a clean stop should wait, since others need this replica's state.
    pub(crate) fn is_handing_over(&self) -> bool {
        self.upgrade.is_handing_over() && !self.has_stopped()
    }

    /// Begins a clean stop. If a restart would have to replay transactions, the replica stops at
    /// its next snapshot, so that the next program need not have their code.
    pub(crate) fn begin_stop(&mut self) {
        let cx = &self.pipeline.cx;
        let is_due = cx.environment.has_files() && (self.has_unsaved_commits || self.is_running());
        if is_due && self.may_snapshot() && self.stalled().is_none() && !self.has_stopped() {
            self.wants_last_snapshot = true;
            cx.tob.request_snapshot(false);
        } else {
            self.stop_cleanly();
        }
    }

    pub(crate) fn stop_cleanly(&mut self) {
        if self.has_stopped() {
            return;
        }
        let machine = &self.machine;
        // A replica that has not caught up may be behind what its folder once acknowledged. And
        // the first release could run on this folder without keeping the note true.
        let has_served = self.upgrade.is_live() && machine.change() <= Change::Everyday;
        let is_known = has_served && !self.is_running() && !machine.is_from_first_release();
        let last = machine.stuck.is_none().then_some(self.position);
        self.progress.stop(last.filter(|_| is_known));
        self.pipeline.stop(Failure::ShutDown);
        // A callback may call `shutdown`, which would wait for this very thread.
        let _no_blocking = NoBlocking::begin();
        self.completions
            .fail_own_runs(&self.pipeline.cx.stop.cause());
        self.completions.pass_on(&self.pipeline);
    }
}
