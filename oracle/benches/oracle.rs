//! What an oracle adds to a run: one query, one feed, and its share of the ticks.

#![allow(missing_docs)] // criterion's macros make public items

use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{Criterion, criterion_group, criterion_main};
use htr::{Class, Mode, Oracle, Outcome, Question, RunStats, Setup, Stage, Tick};
use htr_oracle::Policy;

const CLASSES: usize = 10;
const NAMES: [&str; 4] = ["du", "cap:0.25", "hybml", "adaptive"];

/// An endless stream of plausible runs, 10 µs apart.
struct Runs {
    rng: fastrand::Rng,
    now: Duration,
    next_tick: Duration,
}

impl Runs {
    fn new(seed: u64) -> Self {
        Runs {
            rng: fastrand::Rng::with_seed(seed),
            now: Duration::ZERO,
            next_tick: Duration::ZERO,
        }
    }

    fn question(&mut self) -> Question {
        let mut question = Question::new(Class::new(self.rng.usize(..CLASSES)));
        question.random = self.rng.u64(..);
        question
    }

    fn run(&mut self, class: Class, mode: Mode) -> RunStats {
        let aborted = mode == Mode::Du && self.rng.u8(..) < 26;
        let outcome = if aborted {
            Outcome::Aborted(Stage::Global)
        } else {
            Outcome::Committed
        };
        let mut run = RunStats::new(class, mode, outcome);
        self.now += Duration::from_micros(10);
        run.now = self.now;
        run.execution = Duration::new(0, self.rng.u32(3000..5000));
        run.broadcast = Duration::from_micros(200);
        run.apply = Duration::new(0, self.rng.u32(200..400));
        run.message_bytes = if mode == Mode::Du { 900 } else { 30 };
        run.load.applier = 0.6;
        run.load.workers = 0.8;
        run
    }

    fn feed(&mut self, oracle: &dyn Oracle, class: Class, mode: Mode) {
        let run = self.run(class, mode);
        oracle.feed(&run);
        if self.now >= self.next_tick {
            self.next_tick = self.now + Tick::INTERVAL;
            let mut tick = Tick::new(self.now);
            (tick.replicas, tick.load) = (3, run.load);
            black_box(oracle.tick(&tick));
        }
    }

    fn query_and_feed(&mut self, oracle: &dyn Oracle) {
        let question = self.question();
        let mode = oracle.query(&question);
        self.feed(oracle, question.class, mode);
    }
}

fn attached(name: &str, threads: usize) -> Box<dyn Oracle> {
    let mut oracle = name.parse::<Policy>().expect("a known name").build();
    let classes = (0..CLASSES).map(|class| class.to_string());
    oracle.attach(&Setup::new(classes, threads));
    oracle
}

fn one_thread(c: &mut Criterion) {
    for name in NAMES {
        let (oracle, mut runs) = (attached(name, 1), Runs::new(1));
        c.bench_function(&format!("feed/{name}"), |b| {
            b.iter(|| {
                let question = runs.question();
                let mode = if question.random % 8 == 0 {
                    Mode::Sm
                } else {
                    Mode::Du
                };
                runs.feed(&*oracle, question.class, mode);
            });
        });
        c.bench_function(&format!("query/{name}"), |b| {
            b.iter(|| oracle.query(black_box(&runs.question())));
        });
    }
}

/// Every core queries and feeds one oracle without a pause. The time is per pair on each core.
fn all_cores(c: &mut Criterion) {
    let threads = std::thread::available_parallelism().map_or(2, usize::from);
    for name in NAMES {
        c.bench_function(&format!("query_and_feed_on_all_cores/{name}"), |b| {
            b.iter_custom(|pairs| {
                let oracle = &*attached(name, threads);
                let start = Instant::now();
                std::thread::scope(|scope| {
                    for mut runs in (0..threads as u64).map(Runs::new) {
                        scope.spawn(move || (0..pairs).for_each(|_| runs.query_and_feed(oracle)));
                    }
                });
                start.elapsed()
            });
        });
    }
}

criterion_group!(benches, one_thread, all_cores);
criterion_main!(benches);
