//! The sans-IO replica and client: no threads, sockets or clocks, for the simulator to drive.

use std::io;
use std::sync::Arc;

use htr_tob::protocol::write_initial_snapshot_to;
use htr_tob::storage::Fs;
use htr_tob::{Broadcast, Identity, Time};

pub use crate::admin::wire::recode as recode_admin;
use crate::api::error::StartError;
use crate::format::codec::to_bytes;
pub use crate::format::message::RequestId;
pub use crate::pipeline::delivery::Applier;
pub use crate::pipeline::environment::{Environment, Step};
pub use crate::pipeline::execution::Worker;
use crate::pipeline::instance::Instance;
pub use crate::remote::logic::{Action, ClientLogic};
pub use crate::remote::server::Connection;
pub use crate::remote::submission::{Submission, decode_answer};
use crate::replicated::backup;
pub use crate::replicated::snapshot::SnapshotJob;
use crate::runtime::builder::Builder;
use crate::runtime::replica::Replica;
use crate::runtime::threads::Runtime;

/// Starts a replica whose parts the caller drives. Use `submit`, `submit_then` and `read` on the
/// handle: its blocking calls would wait for ever.
pub fn start<S: Send + Sync + 'static>(
    builder: Builder<S>,
    tob: Arc<dyn Broadcast>,
    environment: Arc<dyn Environment>,
) -> Result<(Replica<S>, Applier<S>), StartError> {
    let (applier, ()) = builder.assemble(environment, || Ok((tob, ())))?;
    let instance = Instance {
        pipeline: Arc::clone(applier.pipeline()),
        applier: None,
        control: None,
    };
    Ok((Replica::new(Runtime::new(instance)), applier))
}

/// A further worker of `replica`.
pub fn worker<S>(replica: &Replica<S>) -> Worker<S> {
    Worker::new(Arc::clone(replica.pipeline()))
}

/// The requests that wait for a worker.
pub fn queued<S>(replica: &Replica<S>) -> usize {
    replica.pipeline().scheduler.queue.len()
}

/// The threads whose load a replica measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Thread {
    /// The applier.
    Applier,
    /// Any one worker.
    Worker,
}

/// Tells the oracle's [`Load`](crate::Load) that a thread has woken, or is about to sleep.
pub fn set_awake<S>(replica: &Replica<S>, thread: Thread, awake: bool) {
    let pipeline = replica.pipeline();
    let gauge = match thread {
        Thread::Applier => &pipeline.oracle.meter.applier,
        Thread::Worker => &pipeline.oracle.meter.workers,
    };
    gauge.set_awake(pipeline.cx.now(), awake);
}

/// When [`handle_alarm`] is next due. It can fall with any call to the replica.
pub fn alarm<S>(replica: &Replica<S>) -> Time {
    replica.pipeline().cx.alarm.due()
}

/// Gives up overdue requests and begins a comparison of digests, if that is due.
pub fn handle_alarm<S>(replica: &Replica<S>) {
    replica.pipeline().handle_alarm();
}

/// The replica's end of a new client connection. Dropping it closes the connection.
pub fn connection<S>(replica: &Replica<S>) -> Connection<S> {
    Connection::new(Arc::downgrade(replica.pipeline()))
}

/// The encoded table of sessions, which is equal on all replicas at one point of the log.
pub fn sessions<S>(applier: &Applier<S>) -> Vec<u8> {
    to_bytes(&applier.sessions)
}

/// Writes a backup of what `applier` has applied.
pub fn backup<S>(applier: &Applier<S>, out: impl io::Write) -> io::Result<()> {
    let unix_micros = applier.pipeline().cx.environment.unix_micros();
    backup::write(applier.capture(), unix_micros, out).map(drop)
}

/// [`restore`](crate::admin::restore), from a backup in memory to any file system.
pub fn restore(backup: &[u8], fs: Arc<dyn Fs>, identity: Identity) -> io::Result<()> {
    let (info, mut snapshot) = backup::read(io::Cursor::new(backup))?;
    write_initial_snapshot_to(fs, identity, info.fingerprint, &mut snapshot)
        .map_err(io::Error::other)
}
