//! Read-only runs.

use std::fmt;

use super::access::Reading;
use super::source::{Source, own_source};
use crate::engine::readers::Pin;
use crate::engine::recorder::Recorder;
use crate::engine::shared::Shared;
use crate::engine::snapshot::Snapshot;
use crate::error::Conflict;
use crate::id::Clock;
use crate::watch::read_set::ReadSet;

/// A read-only run on a snapshot. It never waits and never aborts.
///
/// Whatever later commits replace is kept until the view is dropped.
///
/// It cannot write:
///
/// ```compile_fail,E0277
/// let mut schema = htr_stm_core::Schema::new();
/// let count = schema.var("count", 0);
/// let store = schema.build().unwrap().store();
/// count.set(&mut store.view(), 1);
/// ```
///
/// And what it lends cannot outlive it:
///
/// ```compile_fail,E0505
/// let mut schema = htr_stm_core::Schema::new();
/// let motto = schema.var("motto", String::from("onward"));
/// let store = schema.build().unwrap().store();
/// let view = store.view();
/// let lent = motto.get_ref(&view);
/// drop(view);
/// println!("{lent}");
/// ```
pub struct View<'a> {
    pub(super) snapshot: Snapshot<'a>,
    _pin: Pin<'a>,
}

impl<'a> View<'a> {
    #[inline]
    pub(crate) fn new(shared: &'a Shared) -> Self {
        let (clock, pin) = shared.snapshot();
        // SAFETY: the view keeps the pin beside the snapshot.
        let snapshot = unsafe { Snapshot::new(shared, clock) };
        Self {
            snapshot,
            _pin: pin,
        }
    }

    /// The last commit that the view sees.
    #[inline]
    pub fn clock(&self) -> Clock {
        self.snapshot.clock()
    }

    /// Gives what `read` reads, beside its result. Past `reads_max` objects and scans, it is taken
    /// to read everything.
    #[doc(hidden)]
    pub fn record<T>(
        &mut self,
        reads_max: usize,
        read: impl FnOnce(&mut Self) -> T,
    ) -> (T, ReadSet) {
        self.snapshot.begin_recording(reads_max);
        let result = read(self);
        // The closure may have put another view in this one's place.
        let recorder = self.snapshot.recorder.as_deref();
        let objects = recorder.and_then(Recorder::objects);
        let spans = recorder.into_iter().flat_map(Recorder::spans);
        (result, ReadSet::new(&self.snapshot, objects, spans))
    }
}

own_source!(View);

impl Source for View<'_> {
    type ReadResult<T> = T;

    #[inline(always)]
    fn finish_read<T>(result: Result<T, Conflict>) -> T {
        result.expect("a view certifies nothing")
    }

    #[inline(always)]
    fn check_read<T>(read: T) -> Result<T, Conflict> {
        Ok(read)
    }

    #[inline(always)]
    fn reading(&self) -> Reading<'_> {
        Reading {
            snapshot: &self.snapshot,
            scratch: None,
        }
    }
}

impl fmt::Debug for View<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View")
            .field("clock", &self.clock())
            .finish()
    }
}
