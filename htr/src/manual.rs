//! A replica and a client with no threads, sockets or clocks, for the simulator to drive.

use std::sync::Arc;

use htr_tob::{Broadcast, Time};

pub use crate::admin::wire::recode as recode_admin;
use crate::builder::Builder;
use crate::core::Core;
use crate::error::StartError;
pub use crate::message::RequestId;
pub use crate::node::applier::Applier;
pub use crate::node::environment::{Environment, Step};
pub use crate::node::snapshot::SnapshotJob;
pub use crate::node::worker::Worker;
pub use crate::remote::logic::{Action, ClientLogic};
pub use crate::remote::server::Connection;
pub use crate::remote::submission::{Submission, decode_answer};
use crate::replica::Replica;
use crate::runtime::Runtime;

/// Starts a replica whose parts the caller drives. Use `submit`, `submit_then` and `read` on the
/// handle: its blocking calls would wait for ever.
pub fn start<S: Send + Sync + 'static>(
    builder: Builder<S>,
    tob: Arc<dyn Broadcast>,
    environment: Arc<dyn Environment>,
) -> Result<(Replica<S>, Applier<S>), StartError> {
    let (applier, ()) = builder.assemble(environment, || Ok((tob, ())))?;
    let core = Core {
        node: Arc::clone(applier.node()),
        applier: None,
        control: None,
    };
    Ok((Replica::new(Runtime::new(core)), applier))
}

/// A further worker of `replica`.
pub fn worker<S>(replica: &Replica<S>) -> Worker<S> {
    Worker::new(Arc::clone(replica.node()))
}

/// The requests that wait for a worker.
pub fn queued<S>(replica: &Replica<S>) -> usize {
    replica.node().queue.len()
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
    let node = replica.node();
    let gauge = match thread {
        Thread::Applier => &node.meter.applier,
        Thread::Worker => &node.meter.workers,
    };
    gauge.set_awake(node.now(), awake);
}

/// When [`handle_alarm`] is next due. It can fall with any call to the replica.
pub fn alarm<S>(replica: &Replica<S>) -> Time {
    replica.node().alarm.due()
}

/// Gives up overdue requests and begins a comparison of digests, if that is due.
pub fn handle_alarm<S>(replica: &Replica<S>) {
    replica.node().handle_alarm();
}

/// The replica's end of a new client connection. Dropping it closes the connection.
pub fn connection<S>(replica: &Replica<S>) -> Connection<S> {
    Connection::new(Arc::downgrade(replica.node()))
}
