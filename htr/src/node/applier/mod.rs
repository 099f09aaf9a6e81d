//! The applier: takes the log's events in order, and passes each result to its request.

mod messages;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use htr_stm_core::{ObjectId, Scratch, Writer};
use htr_tob::{Batch, Event, Seq, SnapshotReader, Time};

use super::algorithm::Main;
use super::environment::Step;
use super::outbox::InFlight;
use super::request::Request;
use super::shared::Node;
use super::snapshot::{Capture, SnapshotJob, Tables};
use crate::audit::Audit;
use crate::error::{Cause, Error, Failure};
use crate::message::Header;
use crate::panic::contain;
use crate::sessions::Sessions;

/// A short commit is mostly cache misses, so they are begun this many messages early.
const PREFETCH_MESSAGES: usize = 4;

/// What becomes of a request whose message was delivered.
enum Next {
    Finish(Result<(), Error>),
    RunAgain,
    Wake,
}

/// Applies one replica's log, one event at a time.
pub struct Applier<S> {
    node: Arc<Node<S>>,
    main: Main,
    sessions: Sessions,
    audit: Audit,
    audit_planned: bool,
    /// When the last timed step ended, if nothing untimed has happened since.
    lap: Option<Time>,
    held: Vec<(Request<S>, Next)>,
    held_since: Option<Time>,
    own_runs: Vec<Option<InFlight<S>>>,
    retry_on: Vec<ObjectId>,
}

impl<S> Applier<S> {
    pub(crate) fn new(node: Arc<Node<S>>, writer: Writer) -> Self {
        let scratch = Scratch::default();
        Applier {
            node,
            main: Main {
                writer,
                scratch,
                pace: None,
            },
            sessions: Sessions::default(),
            audit: Audit::default(),
            audit_planned: false,
            lap: None,
            held: Vec::new(),
            held_since: None,
            own_runs: Vec::new(),
            retry_on: Vec::new(),
        }
    }

    /// Handles the next event. A job that comes back must be written, on any thread.
    pub fn handle(&mut self, event: Event) -> Option<SnapshotJob> {
        let stopped = self.node.stopped.get().is_some();
        let handled = match event {
            Event::TakeSnapshot(_) if stopped => {
                let error = io::Error::other("the replica has stopped");
                self.node.tob.snapshot_written(Err(error));
                Ok(())
            }
            _ if stopped => Ok(()),
            Event::Deliver(batch) => self.deliver(&batch),
            Event::Barrier(id) => {
                self.node.caught_up.store(true, Ordering::Release);
                let passed = self.node.await_barrier.release(id);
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
            self.node.stop(failure);
            for run in self.own_runs.drain(..).flatten() {
                let unknown = Error::Unknown(self.node.stop_cause());
                self.held.push((run.request, Next::Finish(Err(unknown))));
            }
        }
        self.pass_on();
        self.plan_audit();
        None
    }

    /// Has `pace` called at each step, with no lock held. The time that it takes counts as the step's.
    pub fn pace(&mut self, pace: impl FnMut(Step<'_>) + Send + 'static) {
        self.main.pace = Some(Box::new(pace));
    }

    /// Frees a few old versions. True if more can be freed now.
    pub fn collect(&mut self) -> bool {
        self.main.writer.collect()
    }

    /// A hash of every commit so far, equal on replicas that agree.
    pub fn digest(&self) -> u64 {
        self.main.writer.digest()
    }

    pub(crate) fn node(&self) -> &Arc<Node<S>> {
        &self.node
    }

    pub(crate) fn capture(&self) -> Capture {
        let tables = Tables {
            sessions: self.sessions.clone(),
            audit: self.audit.progress,
        };
        let writer = &self.main.writer;
        Capture {
            tables,
            checkpoint: writer.checkpoint(),
            clock: writer.clock(),
        }
    }

    fn deliver(&mut self, batch: &Batch) -> Result<(), Failure> {
        let mut published = self.node.published.lock();
        published.delivered.batches += 1;
        published.delivered.messages += batch.len() as u64;
        published.delivered.bytes += batch.len_bytes() as u64;
        drop(published);

        let mut runs = std::mem::take(&mut self.own_runs);
        if let Some(first) = batch.own() {
            self.node.outbox.delivered(first, batch.len(), &mut runs);
        }
        // Contained here, so that the requests which it holds still get their answers.
        let delivered = contain(|| self.deliver_messages(batch, &mut runs));
        self.own_runs = runs;
        delivered.map_err(Failure::Panicked)??;
        self.own_runs.clear();
        if batch.own().is_some() {
            self.node.make_room();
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
        let node = &*self.node;
        node.release_clock_waiters();
        let missed = node.suspended.missed(&node.store.load());
        self.held
            .extend(missed.into_iter().map(|it| (it, Next::Wake)));
        if self.held.is_empty() {
            return;
        }
        node.queue.gather(|| {
            for (request, next) in self.held.drain(..) {
                match next {
                    Next::Finish(verdict) => node.finish(request, verdict),
                    Next::RunAgain => node.enqueue(request),
                    Next::Wake => node.wake([request]),
                }
            }
        });
    }

    fn restore(&mut self, mut reader: SnapshotReader, own_next: Seq) -> Result<(), Failure> {
        let failed = |error: &dyn std::fmt::Display| Failure::Snapshot(error.to_string());
        let tables = Tables::read(&mut reader).map_err(|error| failed(&error))?;
        let restored = contain(|| self.main.writer.restore(&mut reader));
        restored
            .map_err(|panic| failed(&panic))?
            .map_err(|error| failed(&error))?;
        self.node.store.store(Arc::new(self.main.writer.store()));
        self.sessions = tables.sessions;
        self.node.published.lock().sessions = self.sessions.len();
        self.audit = Audit::restored(tables.audit);
        self.cancel_audit_plan();

        for request in self.node.outbox.overtaken(own_next) {
            self.held
                .push((request, Next::Finish(Err(Error::Unknown(Cause::Overtaken)))));
        }
        // Nobody saw what the skipped commits wrote.
        let woken = self.node.suspended.all();
        self.held
            .extend(woken.into_iter().map(|it| (it, Next::Wake)));
        self.node.make_room();
        Ok(())
    }

    /// Plans a comparison of digests if there may be commits that none has covered.
    fn plan_audit(&mut self) {
        if !self.audit_planned && self.audit.is_due(self.node.clock()) {
            self.audit_planned = true;
            let due = self.node.now() + self.node.digest_interval;
            *self.node.audit_due.lock() = Some((due, self.audit.progress.round.next()));
            self.node.alarm.lower(due);
        }
    }

    fn cancel_audit_plan(&mut self) {
        self.audit_planned = false;
        *self.node.audit_due.lock() = None;
    }
}
