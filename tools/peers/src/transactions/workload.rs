//! Runs the benchmark's own Simple scenario on a store that is not ours.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow};
use bench_hashtable::{Class, Mix, Request, Scenario};

use crate::sample::{Sample, Timing};

pub trait Client: Send {
    /// One transaction: sums `class.reads` keys, then toggles `class.updates` more.
    fn execute(&mut self, request: Request, class: &Class) -> Result<()>;
}

/// Gives each client a thread and a closed loop.
pub fn run(scenario: &Scenario, clients: Vec<impl Client>, timing: Timing) -> Result<Sample> {
    let (mix, gate) = (&Mix::new(scenario, 0.0), &Barrier::new(clients.len()));
    let finished = thread::scope(|scope| {
        let spawn = |(seed, mut client)| {
            scope.spawn(move || {
                gate.wait();
                work(scenario, mix, seed, &mut client, timing)
            })
        };
        let threads: Vec<_> = (1..).zip(clients).map(spawn).collect();
        let joined = threads.into_iter().map(|thread| thread.join());
        let counts = joined.map(|count| count.map_err(|_| anyhow!("a client panicked"))?);
        counts.sum::<Result<u64>>()
    })?;
    Ok(Sample {
        per_second: finished as f64 / timing.window.as_secs_f64(),
        median_latency_us: None,
    })
}

/// Returns how many transactions ended inside the window.
fn work(
    scenario: &Scenario,
    mix: &Mix,
    seed: u64,
    client: &mut impl Client,
    timing: Timing,
) -> Result<u64> {
    let (mut rng, mut finished) = (fastrand::Rng::with_seed(seed), 0);
    let opens = Instant::now() + timing.warmup;
    loop {
        let request = mix.draw(0, &mut rng);
        let class = request.class(scenario);
        client.execute(request, class)?;
        let now = Instant::now();
        if now >= opens + timing.window {
            return Ok(finished);
        }
        finished += u64::from(now >= opens);
    }
}
