//! The sans-IO replica and client: no threads, sockets or clocks, for the simulator to drive.

use std::sync::Arc;

use htr_tob::{Broadcast, Time};

pub use crate::admin::wire::recode as recode_admin;
use crate::api::error::StartError;
pub use crate::format::message::RequestId;
pub use crate::pipeline::delivery::Applier;
pub use crate::pipeline::environment::{Environment, Step};
pub use crate::pipeline::execution::Worker;
use crate::pipeline::instance::Instance;
pub use crate::remote::logic::{Action, ClientLogic};
pub use crate::remote::server::Connection;
pub use crate::remote::submission::{Submission, decode_answer};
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
