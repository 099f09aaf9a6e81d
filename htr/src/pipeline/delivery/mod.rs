//! The fifth stage: the applier takes the log's events in order, and passes each result on.

mod messages;

use std::io;
use std::sync::Arc;

use htr_stm_core::{ObjectId, Scratch, Writer};
use htr_tob::{Batch, Event, Seq, SnapshotReader, Time};

use super::algorithm::MainThread;
use super::broadcast::InFlight;
use super::environment::Pace;
use super::reply;
use super::stages::Pipeline;
use crate::api::error::{Cause, Error, Failure};
use crate::format::message::Header;
use crate::panic::catch_panic;
use crate::replicated::comparisons::Comparisons;
use crate::replicated::sessions::Sessions;
use crate::replicated::snapshot::{Capture, SnapshotJob, Tables};
use crate::request::Request;
use crate::request::end::Verdict;

/// A short commit is mostly cache misses, so they are begun this many messages early.
const PREFETCH_MESSAGES: usize = 4;

/// What becomes of a request whose message was delivered.
enum Next {
    Finish(Verdict),
    RunAgain,
    Wake,
}

/// Applies one replica's log, one event at a time.
pub struct Applier<S> {
    pipeline: Arc<Pipeline<S>>,
    main: MainThread,
    /// Only a simulator sets it.
    pace: Option<Pace>,
    pub(crate) sessions: Sessions,
    comparisons: Comparisons,
    comparison_planned: bool,
    /// When the last timed step ended, if nothing untimed has happened since.
    lap: Option<Time>,
    held: Vec<(Request<S>, Next)>,
    held_since: Option<Time>,
    own_runs: Vec<Option<InFlight<S>>>,
    retry_on: Vec<ObjectId>,
}

impl<S> Applier<S> {
    pub(crate) fn new(pipeline: Arc<Pipeline<S>>, writer: Writer) -> Self {
        let scratch = Scratch::default();
        Applier {
            pipeline,
            main: MainThread { writer, scratch },
            pace: None,
            sessions: Sessions::default(),
            comparisons: Comparisons::default(),
            comparison_planned: false,
            lap: None,
            held: Vec::new(),
            held_since: None,
            own_runs: Vec::new(),
            retry_on: Vec::new(),
        }
    }

    /// Handles the next event. A job that comes back must be written, on any thread.
    pub fn handle(&mut self, event: Event) -> Option<SnapshotJob> {
        let stopped = self.pipeline.cx.stop.failure().is_some();
        let handled = match event {
            Event::TakeSnapshot(_) if stopped => {
                let error = io::Error::other("the replica has stopped");
                self.pipeline.cx.tob.snapshot_written(Err(error));
                Ok(())
            }
            _ if stopped => Ok(()),
            Event::Deliver(batch) => self.deliver(&batch),
            Event::Barrier(id) => {
                let passed = self.pipeline.scheduler.barrier_passed(id);
                self.held.extend(passed.map(|it| (it, Next::RunAgain)));
                Ok(())
            }
            Event::TakeSnapshot(file) => {
                let capture = self.capture();
                return Some(SnapshotJob { capture, file });
            }
            Event::Restore {
                reader, own_next, ..
            } => self.restore(reader, own_next),
            Event::Stopped(error) => Err(Failure::Log(error)),
            _ => Ok(()),
        };
        if let Err(failure) = handled {
            self.pipeline.stop(failure);
            for run in self.own_runs.drain(..).flatten() {
                let unknown = Error::Unknown(self.pipeline.cx.stop.cause());
                self.held.push((run.request, Next::Finish(Err(unknown))));
            }
        }
        self.pass_on();
        self.plan_comparison();
        None
    }

    /// Has `pace` called at each step, with no lock held. The time that it takes counts as the step's.
    #[cfg(feature = "testing")]
    pub fn pace(&mut self, pace: impl FnMut(super::environment::Step<'_>) + Send + 'static) {
        self.pace = Some(Box::new(pace));
    }

    /// Frees a few old versions. True if more can be freed now.
    pub fn collect(&mut self) -> bool {
        self.main.writer.collect()
    }

    /// A hash of every commit so far, equal on replicas that agree.
    pub fn digest(&self) -> u64 {
        self.main.writer.digest()
    }

    pub(crate) fn pipeline(&self) -> &Arc<Pipeline<S>> {
        &self.pipeline
    }

    pub(crate) fn capture(&self) -> Capture {
        let tables = Tables {
            sessions: self.sessions.clone(),
            comparisons: self.comparisons.progress,
        };
        let writer = &self.main.writer;
        Capture {
            tables,
            checkpoint: writer.checkpoint(),
            clock: writer.clock(),
        }
    }

    fn deliver(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut stats = self.pipeline.applier_stats.lock();
        stats.delivered.batches += 1;
        stats.delivered.messages += batch.len() as u64;
        stats.delivered.bytes += batch.len_bytes() as u64;
        drop(stats);

        let mut runs = std::mem::take(&mut self.own_runs);
        if let Some(first) = batch.own() {
            self.pipeline
                .outbox
                .delivered(first, batch.len(), &mut runs);
        }
        // Contained here, so that the requests which it holds still get their answers.
        let delivered = catch_panic(|| self.deliver_messages(batch, &mut runs));
        self.own_runs = runs;
        delivered.map_err(Failure::Panicked)??;
        self.own_runs.clear();
        if batch.own().is_some() {
            self.pipeline.room_freed();
        }
        Ok(())
    }

    fn deliver_messages(
        &mut self,
        batch: &Batch,
        runs: &mut [Option<InFlight<S>>],
    ) -> Result<(), Failure> {
        self.lap = None;
        let mut ahead = batch.iter().skip(1);
        (ahead.by_ref().take(PREFETCH_MESSAGES)).for_each(|later| self.prefetch(later));
        batch.iter().enumerate().try_for_each(|(index, message)| {
            ahead.next().inspect(|later| self.prefetch(later));
            let mut nobody = None;
            self.deliver_message(batch, message, runs.get_mut(index).unwrap_or(&mut nobody))
        })
    }

    #[inline]
    fn prefetch(&self, message: &[u8]) {
        if let Some(descriptor) = Header::descriptor_in(message) {
            self.main.writer.prefetch(descriptor);
        }
    }

    fn pass_on(&mut self) {
        (self.lap, self.held_since) = (None, None);
        let pipeline = &*self.pipeline;
        pipeline.scheduler.clock_advanced();
        let missed = pipeline
            .scheduler
            .suspended
            .missed(&pipeline.cx.store.load());
        self.held
            .extend(missed.into_iter().map(|it| (it, Next::Wake)));
        if self.held.is_empty() {
            return;
        }
        pipeline.scheduler.queue.gather(|| {
            for (request, next) in self.held.drain(..) {
                match next {
                    Next::Finish(verdict) => reply::finish(&pipeline.cx, request, verdict),
                    Next::RunAgain => pipeline.scheduler.enqueue(request),
                    Next::Wake => pipeline.scheduler.wake(request),
                }
            }
        });
    }

    fn restore(&mut self, mut reader: SnapshotReader, own_next: Seq) -> Result<(), Failure> {
        let failed = |error: &dyn std::fmt::Display| Failure::Snapshot(error.to_string());
        let tables = Tables::read(&mut reader).map_err(|error| failed(&error))?;
        let restored = catch_panic(|| self.main.writer.restore(&mut reader));
        restored
            .map_err(|panic| failed(&panic))?
            .map_err(|error| failed(&error))?;
        self.pipeline
            .cx
            .store
            .store(Arc::new(self.main.writer.store()));
        self.sessions = tables.sessions;
        self.pipeline.applier_stats.lock().sessions = self.sessions.len();
        self.comparisons = Comparisons::restored(tables.comparisons);
        self.cancel_comparison();

        for request in self.pipeline.outbox.overtaken(own_next) {
            self.held
                .push((request, Next::Finish(Err(Error::Unknown(Cause::Overtaken)))));
        }
        // Nobody saw what the skipped commits wrote.
        let woken = self.pipeline.scheduler.suspended.all();
        self.held
            .extend(woken.into_iter().map(|it| (it, Next::Wake)));
        self.pipeline.room_freed();
        Ok(())
    }

    /// Plans a comparison of digests if there may be commits that none has covered.
    fn plan_comparison(&mut self) {
        if !self.comparison_planned && self.comparisons.is_due(self.pipeline.cx.clock()) {
            self.comparison_planned = true;
            let round = self.comparisons.progress.round.next();
            self.pipeline
                .comparison_timer
                .plan(&self.pipeline.cx, round);
        }
    }

    fn cancel_comparison(&mut self) {
        self.comparison_planned = false;
        self.pipeline.comparison_timer.cancel();
    }
}
