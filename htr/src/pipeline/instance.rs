//! A running replica, as its threads, its handles and its administrators share it.

use std::io::{self, Write};
use std::sync::Arc;

use htr_stm_core::Clock;
use htr_tob::Control;

use crate::api::blocking;
use crate::api::error::Error;
use crate::api::options::Options;
use crate::api::pending;
use crate::api::transaction::Probe;
use crate::pipeline::admission;
use crate::pipeline::delivery::SharedDelivery;
use crate::pipeline::stages::Pipeline;
use crate::replicated::backup::{self, BackupInfo};

pub(crate) struct Instance<S> {
    pub(crate) pipeline: Arc<Pipeline<S>>,
    pub(crate) delivery: Arc<SharedDelivery<S>>,
    /// `None` if there is no network.
    pub(crate) control: Option<Control>,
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
        backup::write(capture, self.pipeline.cx.environment.unix_micros(), out)
    }
}
