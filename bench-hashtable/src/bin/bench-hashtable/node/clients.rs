//! The closed loop: each client makes its next request in the callback of its last.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use bench_hashtable::{Get, Put};
use htr::{Cause, Error, Replica};

use super::state::State;
use crate::job::Job;
use crate::meter::Meter;

/// All clients of one replica.
pub struct Clients {
    pub meter: Meter,
    read_only: Vec<bool>,
    running: AtomicUsize,
    failure: OnceLock<Error>,
}

/// Each client has a reference count of its own, on a cache line of its own, for its callbacks.
#[repr(align(128))]
struct Client {
    replica: Replica<State>,
    all: Arc<Clients>,
}

impl Clients {
    pub fn start(job: &Job, seat: usize, replica: &Replica<State>) -> Arc<Clients> {
        let all = Arc::new(Clients {
            meter: Meter::new(job),
            read_only: job
                .scenario
                .classes()
                .iter()
                .map(|class| class.is_read_only())
                .collect(),
            running: AtomicUsize::new(job.clients),
            failure: OnceLock::new(),
        });
        for number in 0..job.clients {
            let client = Arc::new(Client {
                replica: replica.clone(),
                all: Arc::clone(&all),
            });
            client.request(job.rng(seat, number), Instant::now());
        }
        all
    }

    /// Clients that still wait for a result. They end once the meter is closed.
    pub fn running(&self) -> usize {
        self.running.load(Ordering::Acquire)
    }

    /// Why the first request that failed did so.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }
}

impl Client {
    fn request(self: Arc<Self>, mut rng: fastrand::Rng, began: Instant) {
        let Some(request) = self.all.meter.next(&mut rng) else {
            self.all.running.fetch_sub(1, Ordering::Release);
            return;
        };
        let client = Arc::clone(&self);
        let then = move |result: Result<u32, Error>| {
            let ended = Instant::now();
            match black_box(result) {
                Ok(_) => client.all.meter.record(&request, ended - began),
                // The replica fell behind, and a snapshot hides the request's fate. It is not counted.
                Err(Error::Unknown(Cause::Overtaken) | Error::ResultLost(Cause::Overtaken)) => {}
                Err(error) => {
                    client.all.failure.get_or_init(|| error);
                    client.all.meter.close();
                }
            }
            client.request(rng, ended);
        };
        if self.all.read_only[request.label()] {
            self.replica.submit_then(Get(request), then);
        } else {
            self.replica.submit_then(Put(request), then);
        }
    }
}
