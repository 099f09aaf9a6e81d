//! Puts a workload on a peer, and then checks each of its servers.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use htr_oltp::Terminal;

use super::peer::{Connection, Peer, Reply, SERVERS, Value};
use super::server::{catch_signals, pause, wait_until};
use super::translate::Portable;
use crate::sample::{Sample, Timing};

/// The default of `htr-oltp`.
const SEED: u64 = 1;

#[derive(Clone, Copy)]
pub struct Concurrency {
    pub connections: usize,
    /// Requests in flight on each.
    pub depth: usize,
}

#[derive(Default)]
struct Meter {
    committed: AtomicU64,
    closed: AtomicBool,
}

pub fn measure<P: Peer, W: Portable>(
    start: impl FnOnce() -> Result<P>,
    workload: &W,
    load: Concurrency,
    timing: Timing,
) -> Result<Sample> {
    catch_signals()?;
    let peer = start()?;
    let mut expected = effects::<W>(&mut peer.connect(0)?)?;
    let connections = (0..load.connections).map(|_| peer.connect(0));
    let connections = connections.collect::<Result<Vec<_>>>()?;
    let (meter, began) = (&Meter::default(), SystemTime::now());
    let terminal =
        |number| Terminal::new(number, load.connections * load.depth, SEED).starting_at(began);

    let per_second = thread::scope(|scope| -> Result<f64> {
        let threads = Vec::from_iter(connections.into_iter().enumerate().map(
            |(rank, connection)| {
                let terminals = (0..load.depth)
                    .map(|slot| terminal(slot * load.connections + rank))
                    .collect();
                scope.spawn(move || drive(workload, connection, terminals, meter))
            },
        ));
        let rate = window(meter, timing);
        meter.closed.store(true, Relaxed);
        for thread in threads {
            let acknowledged = thread.join().expect("no client panics")?;
            std::iter::zip(&mut expected, acknowledged).for_each(|(sum, part)| *sum += part);
        }
        rate
    })?;
    check::<W>(&peer, &expected)?;
    Ok(Sample {
        per_second,
        median_latency_us: None,
    })
}

fn window(meter: &Meter, timing: Timing) -> Result<f64> {
    let count_after = |time: Duration| -> Result<(Instant, u64)> {
        let until = Instant::now() + time;
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            pause(left)?;
        }
        Ok((Instant::now(), meter.committed.load(Relaxed)))
    };
    let (start, end) = (count_after(timing.warmup)?, count_after(timing.window)?);
    Ok((end.1 - start.1) as f64 / (end.0 - start.0).as_secs_f64())
}

/// Gives the effects that were acknowledged, by class.
fn drive<W: Portable>(
    workload: &W,
    mut connection: impl Connection,
    mut terminals: Vec<Terminal>,
    meter: &Meter,
) -> Result<Vec<i64>> {
    let mut effects = vec![0; W::CLASSES.len()];
    let mut classes = vec![0; terminals.len()];
    let (mut idle, mut replies) = (Vec::from_iter(0..terminals.len()), Vec::new());
    loop {
        if !meter.closed.load(Relaxed) {
            for slot in idle.drain(..) {
                let request = workload.draw(&mut terminals[slot]);
                classes[slot] = W::class(&request);
                connection.queue(slot, &W::call(request));
            }
        } else if idle.len() == terminals.len() {
            return Ok(effects);
        }
        connection.exchange(&mut replies)?;
        let mut committed = 0;
        for (slot, reply) in replies.drain(..) {
            if let Reply::Committed(figure) = reply {
                effects[classes[slot]] += W::effects(classes[slot], figure);
                committed += 1;
            }
            idle.push(slot);
        }
        meter.committed.fetch_add(committed, Relaxed);
    }
}

pub(super) fn effects<W: Portable>(connection: &mut impl Connection) -> Result<Vec<i64>> {
    let counts = W::CLASSES.iter().map(|class| match class.read_only {
        true => Ok(0),
        false => connection.call("effects", vec![Value::Text(class.name.into())]),
    });
    counts.collect()
}

/// Every server must come to hold what was acknowledged, and keep the consistency conditions.
pub(super) fn check<W: Portable>(peer: &impl Peer, expected: &[i64]) -> Result<()> {
    for server in 0..SERVERS {
        let (mut connection, mut held) = (peer.connect(server)?, Vec::new());
        let caught_up = wait_until("the acknowledged effects", || {
            held = effects::<W>(&mut connection)?;
            // Only a standby may lag.
            ensure!(
                server > 0 || held == expected,
                "the primary lost or doubled an effect"
            );
            Ok(held == expected)
        });
        caught_up
            .with_context(|| format!("server {server} holds {held:?} in place of {expected:?}"))?;
        let broken = connection.call("broken_condition", Vec::new())?;
        ensure!(broken == 0, "condition {broken} fails on server {server}");
    }
    Ok(())
}
