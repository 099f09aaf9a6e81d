//! Read-only runs.

use std::fmt;

use super::access::Reading;
use super::source::{Source, own_source};
use crate::engine::readers::Pin;
use crate::engine::shared::Shared;
use crate::engine::snapshot::Snapshot;
use crate::error::Conflict;
use crate::id::{Clock, ObjectId};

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

    /// Keeps a read set of up to `objects_max` objects from now on.
    #[doc(hidden)]
    pub fn begin_recording(&mut self, objects_max: usize) {
        self.snapshot.begin_recording(objects_max);
    }

    /// The objects read since then, sorted and without repeats. `None` if they cannot be listed.
    #[doc(hidden)]
    pub fn read_set(&self) -> Option<Vec<ObjectId>> {
        self.snapshot.recorder.as_ref()?.read_set()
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
