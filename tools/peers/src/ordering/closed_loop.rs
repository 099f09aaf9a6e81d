//! The load and the stopwatch, the same for every row.

use std::ops::Deref;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam_utils::CachePadded;

use super::stream::{Sink, Source};
use crate::sample::{Latencies, PATIENCE, Sample, Timing};

pub const REPLICAS: usize = 3;
/// The longest sleep of a replica's thread, and the tick of the peers' clocks.
pub const TICK: Duration = Duration::from_millis(10);

pub trait Replica: Send {
    fn is_leader(&self) -> bool;

    /// Takes the next `count` messages of the source.
    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()>;

    /// Sends, sleeps until there is input or for a tick, and consumes what has been decided.
    fn turn(&mut self, sink: &mut Sink) -> Result<()>;
}

/// What the replicas' threads and the stopwatch tell each other. No field guards other data.
#[derive(Default)]
struct Board {
    consumed: [CachePadded<AtomicU64>; REPLICAS],
    has_leader: AtomicBool,
    measuring: AtomicBool,
    closing: AtomicBool,
    /// How many messages were proposed in all.
    total: OnceLock<u64>,
    done: AtomicBool,
}

impl Board {
    /// A message counts once every replica has consumed it, so none gains by leaving one behind.
    fn consumed_by_all(&self) -> u64 {
        let counts = self.consumed.iter().map(|count| count.load(Relaxed));
        counts.min().unwrap_or(0)
    }

    fn wait_for(&self, what: &str, condition: impl Fn() -> bool) -> Result<()> {
        let start = Instant::now();
        while !condition() {
            let may_come = !self.done.load(Relaxed) && start.elapsed() < PATIENCE;
            ensure!(may_come, "gave up waiting for {what}");
            thread::sleep(TICK);
        }
        Ok(())
    }

    /// Returns the messages a second.
    fn measure(&self, timing: Timing) -> Result<f64> {
        self.wait_for("the first delivery", || self.consumed_by_all() > 0)?;
        thread::sleep(timing.warmup);
        self.measuring.store(true, Relaxed);
        let (start, before) = (Instant::now(), self.consumed_by_all());
        thread::sleep(timing.window);
        let per_second = (self.consumed_by_all() - before) as f64 / start.elapsed().as_secs_f64();
        self.closing.store(true, Relaxed);
        let is_drained = || self.total.get() == Some(&self.consumed_by_all());
        self.wait_for("the last delivery", is_drained)?;
        Ok(per_second)
    }
}

struct Seat<'a, R> {
    replica: R,
    board: &'a Board,
    consumed: &'a AtomicU64,
    sink: Sink,
    latencies: Latencies,
}

impl<R: Replica> Seat<'_, R> {
    fn run(&mut self, in_flight: u64) -> Result<()> {
        let board = self.board;
        while !board.done.load(Relaxed) {
            if !board.has_leader.load(Relaxed)
                && self.replica.is_leader()
                && !board.has_leader.swap(true, Relaxed)
            {
                self.lead(in_flight)?;
            }
            self.turn()?;
        }
        Ok(())
    }

    fn lead(&mut self, in_flight: u64) -> Result<()> {
        let (mut source, mut sent_at) = (Source::default(), Instant::now());
        while !self.board.closing.load(Relaxed) && !self.board.done.load(Relaxed) {
            let room = (self.sink.count + in_flight).saturating_sub(source.count);
            if room > 0 {
                let now = Instant::now();
                if in_flight == 1 && self.board.measuring.load(Relaxed) {
                    self.latencies.record(now - sent_at);
                }
                sent_at = now;
                self.replica.propose(&mut source, room)?;
            }
            self.turn()?;
        }
        self.board.total.get_or_init(|| source.count);
        let has_led = self.replica.is_leader();
        ensure!(has_led, "the leader changed; is the machine busy?");
        Ok(())
    }

    fn turn(&mut self) -> Result<()> {
        self.replica.turn(&mut self.sink)?;
        self.consumed.store(self.sink.count, Relaxed);
        Ok(())
    }
}

/// Gives each replica a thread, and keeps so many messages in flight at the one that leads.
pub fn run(replicas: Vec<impl Replica>, in_flight: u64, timing: Timing) -> Result<Sample> {
    let board = &Board::default();
    let (per_second, seats) = thread::scope(|scope| {
        let spawn = |(replica, consumed): (_, _)| {
            let mut seat = Seat {
                replica,
                board,
                consumed: CachePadded::deref(consumed),
                sink: Sink::default(),
                latencies: Latencies::new(),
            };
            scope.spawn(move || {
                let result = seat.run(in_flight);
                board.done.store(true, Relaxed);
                // The replica lives on, so that no other sees its connections close.
                result.map(|()| seat)
            })
        };
        let threads: Vec<_> = replicas
            .into_iter()
            .zip(&board.consumed)
            .map(spawn)
            .collect();
        let per_second = board.measure(timing);
        board.done.store(true, Relaxed);
        let joined = threads.into_iter().map(|thread| thread.join());
        let seats = joined.map(|seat| seat.map_err(|_| anyhow!("a replica panicked"))?);
        (per_second, seats.collect::<Result<Vec<_>>>())
    });
    let (seats, per_second) = (seats?, per_second?);
    let expected = Sink::expected(*board.total.get().context("nobody led")?);
    for (at, Seat { sink, .. }) in seats.iter().enumerate() {
        ensure!(
            *sink == expected,
            "replica {at} has {sink:?}, not {expected:?}"
        );
    }
    Ok(Sample {
        per_second,
        median_latency_us: seats.iter().find_map(|seat| seat.latencies.median_us()),
    })
}
