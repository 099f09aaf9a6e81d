//! What the load generator needs of a service.

use std::fmt::Display;
use std::time::{Duration, SystemTime};

use bench_hashtable::ClassLabel;
use htr::{Client, Service};

use crate::audit::{Audited, Receipt, hash};

/// A service, and the requests that its users make.
pub trait Workload: Clone + Send + Sync + 'static {
    /// Its name on the command line and in results.
    const NAME: &'static str;
    /// The kinds of request. A class of updates has the name of its transaction.
    const CLASSES: &'static [ClassLabel<'static>];

    type State: Audited + Send + Sync + 'static;
    type Request;

    /// The flags that decide the initial data, which the replicas and the load must agree on.
    fn data_flags(&self) -> String;

    /// Roughly the memory that a replica needs for the initial data.
    fn memory_bytes(&self) -> u64;

    fn service(&self) -> Service<Self::State>;

    /// A terminal's next request.
    fn draw(&self, terminal: &mut Terminal) -> Self::Request;

    /// The request's position in [`CLASSES`](Self::CLASSES).
    fn class(request: &Self::Request) -> usize;

    fn submit(
        request: Self::Request,
        client: &Client<Self::State>,
        then: impl FnOnce(Outcome) + Send + 'static,
    );
}

/// What became of a request.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With what every replica must hold from now on.
    Committed(Receipt),
    /// As the workload intends for some requests.
    RolledBack,
    Failed(String),
}

impl Outcome {
    pub(crate) fn of(result: Result<Receipt, impl Display>) -> Outcome {
        result.map_or_else(
            |error| Outcome::Failed(error.to_string()),
            Outcome::Committed,
        )
    }
}

/// One user, who has one request in flight at a time.
pub struct Terminal {
    pub(crate) number: usize,
    pub(crate) rng: fastrand::Rng,
    next_id: u64,
    terminals: u64,
}

impl Terminal {
    /// The terminal `number` of a run that has `terminals` of them.
    pub fn new(number: usize, terminals: usize, seed: u64) -> Terminal {
        Terminal {
            number,
            rng: fastrand::Rng::with_seed(hash((seed, number))),
            next_id: number as u64,
            terminals: terminals as u64,
        }
    }

    /// Counts its ids from the nanosecond at which the run began, so that no later run repeats one.
    pub fn starting_at(mut self, start: SystemTime) -> Terminal {
        self.next_id += since_epoch(start).as_nanos() as u64;
        self
    }

    /// A number that no terminal of the run gives again.
    pub(crate) fn unique_id(&mut self) -> u64 {
        self.next_id += self.terminals;
        self.next_id
    }
}

pub(crate) fn since_epoch(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
}
