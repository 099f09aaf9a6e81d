//! The replica, as a connection uses it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use htr::{Cause, Error, Options, Pending, Replica, Status};

use crate::limits::REQUEST_TIMEOUT;
use crate::resp::reply;
use crate::store::{
    self, AwaitTake, FreeGarbage, KeyHash, Keyspace, Mark, ReadBurst, Replies, Step, Take, Watch,
    WriteBurst,
};

/// How fresh a request that writes nothing must be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Reads {
    /// It sees all that its connection has written or read, and needs no majority
    Session,
    /// It sees every write that any replica has acknowledged
    Linearizable,
}

pub struct Backend {
    replica: Replica<Keyspace>,
    /// For `WATCH` and its `EXEC`, which must not miss a write through another replica.
    linearizable: Replica<Keyspace>,
    options: Options,
    reads: Reads,
    /// Until the replica has caught up after its start, its snapshot may be far in the past.
    caught_up: AtomicBool,
}

impl Backend {
    pub fn new(replica: Replica<Keyspace>, reads: Reads) -> Backend {
        let options = Options::new().timeout(REQUEST_TIMEOUT);
        let options = match reads {
            Reads::Session => options,
            Reads::Linearizable => options.linearizable(),
        };
        Backend {
            replica: replica.with(options),
            linearizable: replica.with(options.linearizable()),
            options,
            reads,
            caught_up: AtomicBool::new(false),
        }
    }

    pub fn status(&self) -> Status {
        self.replica.status()
    }

    /// The work that no client asks for. It ends when the replica stops.
    pub async fn run_maintenance(&self) {
        self.catch_up().await;
        let replica = self.replica.with(self.options.suspend_for(Duration::MAX));
        loop {
            match replica.submit(FreeGarbage).await {
                Ok(()) => {}
                Err(_) if replica.failure().is_some() => return,
                Err(_) => tokio::time::sleep(REQUEST_TIMEOUT).await,
            }
        }
    }

    /// Ends once the replica has caught up or stopped. No request finishes before that.
    async fn catch_up(&self) {
        loop {
            match self.run(Vec::new()).await {
                Ok(_) => return self.caught_up.store(true, Ordering::Release),
                Err(Error::NotApplied(Cause::TimedOut)) => {
                    tracing::warn!("not serving yet: catching up, or waiting for other replicas");
                }
                Err(_) => return,
            }
        }
    }

    /// Whether reads need no other replica.
    pub fn reads_locally(&self) -> bool {
        self.reads == Reads::Session
            && self.caught_up.load(Ordering::Acquire)
            && self.replica.failure().is_none()
    }

    /// Runs some or all of `steps` on this thread, if they need nothing but a snapshot.
    /// A walk over all keys is left to a worker, since it would hold up every connection.
    pub fn try_read(&self, steps: &[Step]) -> Option<Replies> {
        let is_quick_read = |step: &Step| !step.may_write() && !step.reads_all_keys();
        (self.reads_locally() && steps.iter().all(is_quick_read)).then(|| {
            self.replica
                .read(|keyspace, view| store::read(steps, keyspace, view, self.replica.now()))
        })
    }

    /// Runs some or all of `steps`, from the first on, as one transaction.
    pub fn run(&self, steps: Vec<Step>) -> Pending<Replies> {
        if steps.iter().any(Step::is_watched) {
            self.linearizable.submit(WriteBurst(steps))
        } else if steps.iter().any(Step::may_write) {
            self.replica.submit(WriteBurst(steps))
        } else {
            self.replica.submit(ReadBurst(steps, self.replica.now()))
        }
    }

    /// Waits up to `wait` for one of the keys to become a list, and takes from it.
    pub fn await_take(&self, take: Take, wait: Duration) -> Pending<Replies> {
        let replica = self.replica.with(self.options.suspend_for(wait));
        replica.submit(AwaitTake(take))
    }

    pub fn watch(&self, keys: Vec<KeyHash>) -> Pending<Vec<Mark>> {
        self.linearizable.submit(Watch(keys))
    }
}

/// The reply to a command whose transaction failed. Its first word tells the command's fate.
pub fn failure_reply(error: &Error) -> Bytes {
    reply::error(match error {
        Error::RolledBack(never) => match *never {},
        // Redis says this while it takes only reads and deletions, and its clients know it.
        Error::NotApplied(Cause::NoSpace) => format!("OOM {error}"),
        Error::NotApplied(_) => format!("TRYAGAIN {error}"),
        Error::Unknown(_) | Error::ResultLost(_) => format!("UNCERTAIN {error}"),
    })
}
