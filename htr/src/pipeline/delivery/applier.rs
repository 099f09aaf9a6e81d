//! The applier's loop over the events of the log and the messages of a batch.

use std::sync::Arc;
use std::time::Duration;

use htr_stm_core::{RunId, Scratch, Store, Writer};
use htr_tob::{Batch, Event};
use parking_lot::{Mutex, MutexGuard};

use super::Delivery;
#[cfg(feature = "testing")]
use super::inspect::{Inspection, Watch};
use super::stopwatch::Stopwatch;
use super::transactions::{Call, Output};
use crate::api::error::Failure;
use crate::api::tx::Inputs;
use crate::format::message::Header;
use crate::panic::catch_panic;
use crate::pipeline::algorithm::{Replayed, execute_request};
use crate::pipeline::environment::Step;
use crate::pipeline::stages::Pipeline;
use crate::replicated::snapshot::SnapshotJob;
use crate::request::program::FirstRelease;

/// A short commit is mostly cache misses, so they are begun this many messages early.
const PREFETCH_MESSAGES: usize = 4;

/// How soon the timer tries again after it has found the applier's state locked.
const TICK_RETRY: Duration = Duration::from_millis(250);

/// The applier's state, as the applier, the timer and administrators share it.
pub(crate) struct SharedDelivery<S> {
    pub(crate) pipeline: Arc<Pipeline<S>>,
    pub(crate) state: Mutex<Delivery<S>>,
}

impl<S> SharedDelivery<S> {
    pub(crate) fn new(
        pipeline: Arc<Pipeline<S>>,
        writer: Writer,
        first_release: Option<FirstRelease>,
    ) -> Self {
        let state = Mutex::new(Delivery::new(Arc::clone(&pipeline), writer, first_release));
        SharedDelivery { pipeline, state }
    }

    /// Does what is due. Returns how many runs have been abandoned, unless the state is busy.
    pub(crate) fn tick(&self) -> Option<u64> {
        let Some(mut delivery) = self.state.try_lock() else {
            let cx = &self.pipeline.cx;
            cx.alarm.lower(cx.now() + TICK_RETRY);
            return None;
        };
        delivery.tick();
        Some(delivery.abandoned_runs)
    }
}

/// Applies one replica's log, one event at a time.
pub struct Applier<S> {
    pub(crate) shared: Arc<SharedDelivery<S>>,
    /// How many appliers were abandoned before this one.
    number: u64,
    /// Whether it has yet to finish the batch that its predecessor was abandoned in.
    is_taking_over: bool,
    scratch: Scratch,
    output: Output,
    stopwatch: Stopwatch,
    #[cfg(feature = "testing")]
    watch: Option<Watch>,
}

type Locked<'a, S> = MutexGuard<'a, Delivery<S>>;

impl<S> Applier<S> {
    pub(crate) fn new(shared: Arc<SharedDelivery<S>>, number: u64) -> Self {
        Applier {
            shared,
            number,
            is_taking_over: number > 0,
            scratch: Scratch::default(),
            output: Output::default(),
            stopwatch: Stopwatch::default(),
            #[cfg(feature = "testing")]
            watch: None,
        }
    }

    /// Handles the next event, once [`resume`](Self::resume) allows it. A job that comes back must
    /// be written, on any thread.
    pub fn handle(&mut self, event: Event) -> Option<SnapshotJob> {
        let shared = Arc::clone(&self.shared);
        let mut delivery = shared.state.lock();
        assert!(delivery.batch.is_none(), "the last batch is held back");
        let (job, outcome) = match delivery.begin_event(event) {
            Ok(job) => (job, Ok(())),
            Err(failure) => (None, Err(failure)),
        };
        self.finish_event(&mut delivery, outcome);
        job
    }

    /// Goes on with a batch that was held back. False while it still is, and for good once this
    /// applier has been abandoned.
    pub fn resume(&mut self) -> bool {
        let shared = Arc::clone(&self.shared);
        let mut delivery = shared.state.lock();
        let is_blocked = delivery.is_held() && !delivery.has_stopped();
        if delivery.abandoned_runs == self.number && delivery.batch.is_some() && !is_blocked {
            let mut outcome = Ok(());
            if self.is_taking_over {
                outcome = delivery.machine.replace_store();
                delivery.publish();
            }
            self.finish_event(&mut delivery, outcome);
            self.is_taking_over &= delivery.batch.is_some();
        }
        delivery.abandoned_runs == self.number && delivery.batch.is_none()
    }

    /// Whether another applier has taken over, while this one was inside a transaction.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.shared.state.lock().abandoned_runs != self.number
    }

    /// Has `pace` called at each step. The time that it takes counts as the step's.
    #[cfg(feature = "testing")]
    pub fn pace(&mut self, pace: impl FnMut(Step<'_>) + Send + 'static) {
        self.stopwatch.pace = Some(Box::new(pace));
    }

    /// Frees a few old versions. True if more can be freed now.
    pub fn collect(&mut self) -> bool {
        self.shared.state.lock().machine.writer_mut().collect()
    }

    /// Has `watch` called after each message, with its index in the batch.
    #[cfg(feature = "testing")]
    pub fn watch(&mut self, watch: impl FnMut(usize, &dyn Fn() -> Inspection) + Send + 'static) {
        self.watch = Some(Box::new(watch));
    }

    /// The state after the last event.
    #[cfg(feature = "testing")]
    pub fn inspect(&self) -> Inspection {
        self.shared.state.lock().inspect()
    }

    fn finish_event(&mut self, delivery: &mut Locked<'_, S>, mut outcome: Result<(), Failure>) {
        if let Some(batch) = delivery.batch.clone()
            && outcome.is_ok()
            && !delivery.has_stopped()
        {
            // Caught here, so that the batch's requests still get their answers.
            let applied = catch_panic(|| self.apply_batch(delivery, &batch));
            outcome = applied.map_err(Failure::Panicked).flatten();
        }
        if delivery.abandoned_runs == self.number {
            delivery.end_event(outcome);
        }
    }

    fn apply_batch(&mut self, delivery: &mut Locked<'_, S>, batch: &Batch) -> Result<(), Failure> {
        self.stopwatch.last = None;
        let replayed = Replayed(batch.replayed() || self.is_taking_over);
        let (first, mut store) = (delivery.position.index, None);
        let mut ahead = batch.iter().skip(first + 1);
        (ahead.by_ref().take(PREFETCH_MESSAGES)).for_each(|later| prefetch(delivery, later));
        for (index, message) in batch.iter().enumerate().skip(first) {
            ahead.next().inspect(|later| prefetch(delivery, later));
            delivery.position.index = index;
            let call = delivery.deliver_message(batch, message, &mut self.stopwatch)?;
            // A run replaces no store, and a clone for each would disturb the readers' caches.
            store.take_if(|_| call.is_none());
            let has_run = call.as_ref().is_none_or(|call| {
                let store = store.get_or_insert_with(|| delivery.machine.writer().store());
                self.run(delivery, (call, store), replayed)
            });
            if !has_run || delivery.is_held() {
                return Ok(());
            }
            if delivery.end_message(self.stopwatch.last)? {
                self.stopwatch.last = None;
            }
            #[cfg(feature = "testing")]
            if let Some(watch) = &mut self.watch {
                watch(index, &|| delivery.inspect());
            }
        }
        delivery.end_batch();
        Ok(())
    }

    /// Runs an SM request. False if the run was abandoned, or the replica stopped meanwhile.
    fn run(
        &mut self,
        delivery: &mut Locked<'_, S>,
        (call, store): (&Call<'_, S>, &Store),
        replayed: Replayed,
    ) -> bool {
        let inputs = Inputs {
            run: RunId(call.invocation.run),
            unix_micros: call.invocation.unix_micros,
            time: self.shared.pipeline.program.time,
        };
        let (program, output) = (&self.shared.pipeline.program, &mut self.output);
        let mut run = store.begin(&mut self.scratch, inputs.run);
        let end = MutexGuard::unlocked(delivery, || {
            self.stopwatch.pace(Step::Execute);
            let irrevocable = call.is_irrevocable.then_some(replayed);
            execute_request(&mut run, irrevocable, inputs, |access| {
                call.run(program, access, output)
            })
        });
        let goes_on = delivery.abandoned_runs == self.number && !delivery.has_stopped();
        if goes_on {
            delivery.end_request(call, (run, end, output), &mut self.stopwatch);
        }
        output.clear();
        goes_on
    }
}

#[inline]
fn prefetch<S>(delivery: &Delivery<S>, message: &[u8]) {
    if let Some(descriptor) = Header::descriptor_in(message) {
        delivery.machine.writer().prefetch(descriptor);
    }
}
