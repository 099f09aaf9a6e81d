//! Measures a load over its window, for a replica and for the baseline alike.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bench_hashtable::{Counts, Latencies, Mix, Request, Tally, Tick};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use thread_local::ThreadLocal;

use crate::error::Result;
use crate::job::Job;
use crate::machine::Resident;
use crate::stop::POLL;

/// What the threads that make requests share with the thread that measures. While the load runs,
/// they write to nothing but their own histograms.
pub struct Meter {
    mix: Mix,
    classes: usize,
    phase: AtomicUsize,
    closed: AtomicBool,
    latencies: ThreadLocal<CachePadded<Mutex<Vec<Latencies>>>>,
}

/// What is under load.
pub trait LoadTarget {
    /// Rising counts for each class, given how many of its requests have `finished`.
    fn counts(&self, finished: &[u64]) -> Vec<Counts>;

    /// Called every few milliseconds with the time since the window opened, zero before that.
    fn check(&mut self, measured: Duration) -> Result<()>;
}

impl Meter {
    pub fn new(job: &Job) -> Meter {
        Meter {
            mix: Mix::new(&job.scenario, job.mislabel),
            classes: job.scenario.classes().len(),
            phase: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            latencies: ThreadLocal::new(),
        }
    }

    /// The next request, until the meter is closed.
    pub fn next(&self, rng: &mut fastrand::Rng) -> Option<Request> {
        (!self.closed.load(Relaxed)).then(|| self.mix.draw(self.phase.load(Relaxed), rng))
    }

    pub fn record(&self, request: &Request, latency: Duration) {
        let own = self.latencies.get_or(|| Mutex::new(self.empty()).into());
        own.lock()[request.label()].record(latency);
    }

    pub fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    /// Waits out the warm-up, measures the window, and closes the meter, also on failure.
    pub fn measure(
        &self,
        job: &Job,
        target: &mut impl LoadTarget,
        memory: &mut Resident,
    ) -> Result<Tally> {
        let tally = self.window(job, target, memory);
        self.close();
        tally
    }

    fn window(
        &self,
        job: &Job,
        target: &mut impl LoadTarget,
        memory: &mut Resident,
    ) -> Result<Tally> {
        let opens = Instant::now() + job.warmup;
        self.wait(opens, opens, job, target)?;
        self.take();
        let first = target.counts(&self.finished());
        let mut last = (Instant::now(), first.clone());
        let steps = Tally::ticks_in(job.duration);
        let mut tally = Tally::default();
        for step in 1..=steps {
            self.wait(opens + job.duration * step / steps, opens, job, target)?;
            let now = (Instant::now(), target.counts(&self.finished()));
            if step == steps {
                tally.latencies = self.take();
            }
            let counts = since(&last.1, &now.1).sum();
            tally.ticks.push(Tick {
                span: now.0 - last.0,
                counts,
                rss_bytes: memory.bytes(),
            });
            last = now;
        }
        tally.counts = since(&first, &last.1).collect();
        Ok(tally)
    }

    fn wait(
        &self,
        until: Instant,
        opens: Instant,
        job: &Job,
        target: &mut impl LoadTarget,
    ) -> Result<()> {
        while let Some(left) = until.checked_duration_since(Instant::now()) {
            let measured = opens.elapsed();
            self.phase.store(
                job.scenario
                    .phase_at(measured.div_duration_f64(job.duration)),
                Relaxed,
            );
            target.check(measured)?;
            std::thread::sleep(left.min(POLL));
        }
        Ok(())
    }

    fn empty(&self) -> Vec<Latencies> {
        vec![Latencies::default(); self.classes]
    }

    /// Requests of each class since the last `take`.
    fn finished(&self) -> Vec<u64> {
        let mut sums = vec![0; self.classes];
        for own in &self.latencies {
            std::iter::zip(&mut sums, &*own.lock()).for_each(|(sum, part)| *sum += part.count());
        }
        sums
    }

    fn take(&self) -> Vec<Latencies> {
        let mut sums = self.empty();
        for own in &self.latencies {
            let empty = self.empty();
            let parts = std::mem::replace(&mut *own.lock(), empty);
            std::iter::zip(&mut sums, &parts).for_each(|(sum, part)| sum.merge(part));
        }
        sums
    }
}

fn since(earlier: &[Counts], later: &[Counts]) -> impl Iterator<Item = Counts> {
    std::iter::zip(earlier, later).map(|(earlier, later)| *later - *earlier)
}
