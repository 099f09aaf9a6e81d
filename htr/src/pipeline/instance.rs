//! The state of a running replica that its threads, handles and administrators share.

use std::io::{self, Write};
use std::sync::Arc;

use htr_stm_core::Clock;
use htr_tob::{Control, Problem, ProblemKind};

use crate::api::blocking;
use crate::api::error::Error;
use crate::api::options::Options;
use crate::api::pending;
use crate::api::transaction::Probe;
use crate::pipeline::admission;
use crate::pipeline::delivery::SharedDelivery;
use crate::pipeline::stages::Pipeline;
use crate::replicated::backup::{self, BackupInfo};
use crate::spool;

pub(crate) struct Instance<S> {
    pub(crate) pipeline: Arc<Pipeline<S>>,
    pub(crate) delivery: Arc<SharedDelivery<S>>,
    /// `None` if there is no network.
    pub(crate) control: Option<Control>,
}

impl<S> Instance<S> {
    /// Those of the applier, and then those of the log.
    pub(crate) fn problems(&self) -> Vec<Problem> {
        let mut problems = self.pipeline.problems();
        let log = self.control.iter().flat_map(Control::problems);
        if self.pipeline.cx.stop.failure().is_none() {
            problems.extend(log);
        }
        problems
    }
}

impl<S: 'static> Instance<S> {
    /// Waits until the replica has every commit that was acknowledged before.
    pub(crate) fn sync(&self, options: Options) -> Result<Clock, Error> {
        let (promise, pending) = pending::channel(self.pipeline.cx.alarm.clone());
        if let Some(request) =
            admission::local_request(&self.pipeline, Probe, options.linearizable(), promise)
        {
            admission::submit(&self.pipeline, request);
        }
        pending.wait().map(|()| self.pipeline.cx.clock())
    }

    /// With `sync`, it first catches up under those options.
    pub(crate) fn backup(&self, sync: Option<Options>, out: impl Write) -> io::Result<BackupInfo> {
        blocking::assert_may_block();
        if let Some(options) = sync {
            self.sync(options).map_err(io::Error::other)?;
        }
        let capture = self.delivery.state.lock().capture();
        let capture = capture.map_err(|cause| io::Error::other(<Error>::NotApplied(cause)))?;
        let (cx, problems) = (&*self.pipeline.cx, self.problems());
        let is_unfit = |it: &Problem| {
            matches!(
                it.kind,
                ProblemKind::LowSpace | ProblemKind::FolderLost | ProblemKind::SlowDisk
            )
        };
        let folder = cx
            .environment
            .folder()
            .filter(|_| !problems.iter().any(is_unfit));
        let (store, unix_micros) = (&cx.store, cx.environment.unix_micros());
        let held_bytes = || store.load().stats().held_bytes();
        spool::relay(
            |pipe| backup::write(capture, unix_micros, pipe),
            held_bytes,
            folder,
            out,
        )
    }
}
