//! The sans-IO replica and client: no threads, sockets or clocks, for the simulator to drive.

use std::io;
use std::sync::Arc;

use htr_tob::protocol::write_initial_snapshot_to;
use htr_tob::storage::Fs;
use htr_tob::{Broadcast, Identity, Time};

pub use crate::admin::skip::skip_on_all;
pub use crate::admin::wire::recode as recode_admin;
use crate::api::error::StartError;
pub use crate::format::message::RequestId;
pub use crate::format::upgrade::{Fate, Position, SkipStep};
pub use crate::pipeline::delivery::Applier;
pub use crate::pipeline::delivery::inspect::Inspection;
pub use crate::pipeline::environment::{Environment, LocalFile, Step};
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
    let (delivery, ()) = builder.assemble(environment, || Ok((tob, ())))?;
    let instance = Instance {
        pipeline: Arc::clone(&delivery.pipeline),
        delivery: Arc::clone(&delivery),
        control: None,
    };
    let replica = Replica::new(Runtime::new(instance));
    Ok((replica, Applier::new(delivery, 0)))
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
    replica.instance().delivery.tick();
}

/// What `htrctl status` would show as the replica's problem.
pub fn problem<S>(replica: &Replica<S>) -> Option<String> {
    Some(replica.pipeline().problems().into_iter().next()?.message)
}

/// Begins a clean stop. It is over once the replica has a failure and its snapshot is written.
/// False if the applier is at work, or others need the replica's state: then call it again.
pub fn begin_stop<S>(replica: &Replica<S>) -> bool {
    replica.pipeline().cx.stop.close();
    let delivery = replica.instance().delivery.state.try_lock();
    let delivery = delivery.filter(|it| !it.is_handing_over());
    delivery.map(|mut it| it.begin_stop()).is_some()
}

/// The request that hangs or is held back.
pub fn stalled<S>(replica: &Replica<S>) -> Option<Position> {
    let delivery = replica.instance().delivery.state.try_lock()?;
    delivery.stalled().map(|(position, _)| position)
}

/// One step of [`Admin::skip`](crate::admin::Admin::skip). `None` if the applier is at work.
pub fn skip<S>(replica: &Replica<S>, position: Position, step: SkipStep) -> Option<Fate> {
    let mut delivery = replica.instance().delivery.state.try_lock()?;
    delivery.skip(position, step).ok()
}

/// The replica's end of a new client connection. Dropping it closes the connection.
pub fn connection<S>(replica: &Replica<S>) -> Connection<S> {
    Connection::new(Arc::downgrade(replica.pipeline()))
}

/// Writes a backup of what `applier` has applied.
pub fn backup<S>(applier: &Applier<S>, out: impl io::Write) -> io::Result<()> {
    let capture = applier.shared.state.lock().capture();
    let unix_micros = applier.shared.pipeline.cx.environment.unix_micros();
    backup::write(capture.map_err(io::Error::other)?, unix_micros, out).map(drop)
}

/// [`restore`](crate::admin::restore), from a backup in memory to any file system.
pub fn restore(backup: &[u8], fs: Arc<dyn Fs>, identity: Identity) -> io::Result<()> {
    let (info, mut snapshot) = backup::read(io::Cursor::new(backup))?;
    write_initial_snapshot_to(fs, identity, info.fingerprint, &mut snapshot)
        .map_err(io::Error::other)
}
