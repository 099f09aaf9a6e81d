//! The load generator. In the closed loop, each client submits its next request from the callback
//! of its last one. In the open loop, one thread submits requests at a fixed rate.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use bench_hashtable::{Get, Put, Request};
use htr::{Cause, Error, Replica};

use super::state::State;
use crate::job::Job;
use crate::meter::Meter;

const OFFER_STEP: Duration = Duration::from_millis(1);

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
    pub fn start(job: &Job, rank: usize, replica: &Replica<State>) -> io::Result<Arc<Clients>> {
        let clients = if job.rate.is_some() { 1 } else { job.clients };
        let all = Arc::new(Clients {
            meter: Meter::new(job),
            read_only: job
                .scenario
                .classes()
                .iter()
                .map(|class| class.is_read_only())
                .collect(),
            running: AtomicUsize::new(clients),
            failure: OnceLock::new(),
        });
        for number in 0..clients {
            let client = Arc::new(Client {
                replica: replica.clone(),
                all: Arc::clone(&all),
            });
            let rng = job.rng(rank, number);
            match job.rate {
                Some(rate) => drop(thread::Builder::new().spawn(move || client.offer(rate, rng))?),
                None => client.request(rng, Instant::now()),
            }
        }
        Ok(all)
    }

    /// Clients that still wait for a result. They end once the meter is closed.
    pub fn running(&self) -> usize {
        self.running.load(Ordering::Acquire)
    }

    /// Why the first request that failed did so.
    pub fn failure(&self) -> Option<&Error> {
        self.failure.get()
    }

    /// Counts a result, and returns when it came.
    #[inline]
    fn finish(&self, request: &Request, result: Result<u32, Error>, began: Instant) -> Instant {
        let ended = Instant::now();
        match black_box(result) {
            Ok(_) => self.meter.record(request, ended - began),
            // The replica fell behind, and a snapshot hides the request's fate. It is not counted.
            Err(Error::Unknown(Cause::Overtaken) | Error::ResultLost(Cause::Overtaken)) => {}
            Err(error) => {
                self.failure.get_or_init(|| error);
                self.meter.close();
            }
        }
        ended
    }

    fn end_one(&self) {
        self.running.fetch_sub(1, Ordering::Release);
    }
}

impl Client {
    /// The closed loop.
    fn request(self: Arc<Self>, mut rng: fastrand::Rng, began: Instant) {
        let Some(request) = self.all.meter.next(&mut rng) else {
            return self.all.end_one();
        };
        let client = Arc::clone(&self);
        self.submit(request, move |result| {
            let ended = client.all.finish(&request, result, began);
            client.request(rng, ended);
        });
    }

    /// The open loop. What the replica refuses is dropped, and counts for nothing.
    fn offer(&self, rate: usize, mut rng: fastrand::Rng) {
        let (start, mut offered) = (Instant::now(), 0);
        loop {
            let began = Instant::now();
            let due = ((began - start).as_secs_f64() * rate as f64) as u64;
            for _ in offered..due {
                let Some(request) = self.all.meter.next(&mut rng) else {
                    return self.all.end_one();
                };
                let all = Arc::clone(&self.all);
                all.running.fetch_add(1, Ordering::Relaxed);
                self.submit(request, move |result| {
                    if !matches!(result, Err(Error::NotApplied(Cause::Overloaded { .. }))) {
                        all.finish(&request, result, began);
                    }
                    all.end_one();
                });
            }
            offered = due;
            thread::sleep(OFFER_STEP);
        }
    }

    fn submit(&self, request: Request, then: impl FnOnce(Result<u32, Error>) + Send + 'static) {
        if self.all.read_only[request.label()] {
            self.replica.submit_then(Get(request), then);
        } else {
            self.replica.submit_then(Put(request), then);
        }
    }
}
