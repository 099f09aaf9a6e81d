//! A replica's logic, as its threads and its callers share it.

use std::io::{self, Write};
use std::sync::Arc;

use htr_stm_core::Clock;
use htr_tob::Control;
use parking_lot::Mutex;

use crate::api::options::Options;
use crate::api::pending;
use crate::api::transaction::Probe;
use crate::backup::{self, BackupInfo};
use crate::error::Error;
use crate::node::applier::Applier;
use crate::node::shared::Node;
use crate::waiting;

pub(crate) struct Core<S> {
    pub(crate) node: Arc<Node<S>>,
    /// Only a backup ever takes it from its thread, for a moment. The simulator keeps its own.
    pub(crate) applier: Option<Mutex<Applier<S>>>,
    /// `None` if there is no network.
    pub(crate) control: Option<Control>,
}

impl<S: 'static> Core<S> {
    /// Waits until the replica has every commit that was acknowledged before.
    pub(crate) fn sync(&self, options: Options) -> Result<Clock, Error> {
        let (promise, pending) = pending::channel(self.node.alarm.clone());
        if let Some(request) = self.node.request(Probe, options.linearizable(), promise) {
            self.node.submit(request);
        }
        pending.wait().map(|()| self.node.clock())
    }

    /// With `sync`, it first catches up under those options.
    pub(crate) fn backup(&self, sync: Option<Options>, out: impl Write) -> io::Result<BackupInfo> {
        waiting::assert_may_wait();
        if let Some(options) = sync {
            self.sync(options).map_err(io::Error::other)?;
        }
        let applier = self.applier.as_ref().ok_or(io::ErrorKind::Unsupported)?;
        let capture = applier.lock().capture();
        // A stopped applier skips its events, so a replay seems complete. Its state may differ, too.
        if self.node.stopped.get().is_some() {
            let refusal: Error = Error::NotApplied(self.node.stop_cause());
            return Err(io::Error::other(refusal));
        }
        backup::write(capture, self.node.environment.unix_micros(), out)
    }
}
