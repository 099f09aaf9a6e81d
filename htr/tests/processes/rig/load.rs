//! A closed loop of requests that runs while something else happens to the cluster.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use htr::{Client, Error};
use parking_lot::Mutex;

use super::eventually;
use super::ledger::{Append, Ledger, Toggle, WRITERS};

#[derive(Default)]
struct Shared {
    stopping: AtomicBool,
    running: AtomicU64,
    commits: AtomicU64,
    /// Each writer's acknowledged appends.
    counts: [AtomicU64; WRITERS],
    problems: Mutex<Vec<String>>,
    /// The latest commit, and the longest time between two.
    gaps: Mutex<(Option<Instant>, Duration)>,
}

impl Shared {
    /// False if this chain of requests ends here.
    fn note(&self, result: Result<(), String>) -> bool {
        let goes_on = result.is_ok() && !self.stopping.load(Relaxed);
        if let Err(problem) = result {
            self.problems.lock().push(problem);
        }
        self.commits.fetch_add(1, Relaxed);
        let (now, (latest, longest)) = (Instant::now(), &mut *self.gaps.lock());
        *longest = (*longest).max(now - latest.replace(now).unwrap_or(now));
        self.running.fetch_sub(u64::from(!goes_on), Relaxed);
        goes_on
    }
}

pub struct Load(Arc<Shared>);

impl Load {
    /// One append in flight for each writer, spread over `clients`, and `toggles` beside them.
    pub fn start(clients: &[Client<Ledger>], writers: usize, toggles: usize) -> Load {
        let shared = Arc::new(Shared::default());
        shared.running.store((writers + toggles) as u64, Relaxed);
        for (chain, client) in (0..writers + toggles).zip(clients.iter().cycle()) {
            match chain < writers {
                true => append(client.clone(), Arc::clone(&shared), chain),
                false => toggle(client.clone(), Arc::clone(&shared)),
            }
        }
        Load(shared)
    }

    pub fn commits(&self) -> u64 {
        self.0.commits.load(Relaxed)
    }

    pub fn await_commits(&self, more: u64) {
        let goal = self.commits() + more;
        eventually("commits go on", || {
            assert_eq!(*self.0.problems.lock(), [""; 0]);
            (self.commits() >= goal).then_some(())
        });
    }

    /// Waits for two more appends of every writer, so that none is stuck on a cut-off replica.
    pub fn await_each_writer(&self) {
        for count in &self.0.counts {
            let goal = count.load(Relaxed) + 2;
            eventually("every writer goes on", || {
                (count.load(Relaxed) >= goal).then_some(())
            });
        }
    }

    /// The longest time between two commits since the last call.
    pub fn take_longest_gap(&self) -> Duration {
        std::mem::take(&mut self.0.gaps.lock().1)
    }

    /// Each writer's acknowledged appends. No request may have failed.
    pub fn finish(self) -> [u64; WRITERS] {
        self.0.stopping.store(true, Relaxed);
        eventually("the load ends", || {
            (self.0.running.load(Relaxed) == 0).then_some(())
        });
        assert_eq!(*self.0.problems.lock(), [""; 0]);
        self.0.counts.each_ref().map(|count| count.load(Relaxed))
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.stopping.store(true, Relaxed);
    }
}

fn append(client: Client<Ledger>, shared: Arc<Shared>, writer: usize) {
    client.clone().submit_then(Append(writer), move |result| {
        let expected = shared.counts[writer].fetch_add(1, Relaxed) + 1;
        let problem = || format!("append {expected} of writer {writer} gave {result:?}");
        if shared.note((result == Ok(expected)).then_some(()).ok_or_else(problem)) {
            append(client, shared, writer);
        }
    });
}

fn toggle(client: Client<Ledger>, shared: Arc<Shared>) {
    client
        .clone()
        .submit_then(Toggle, move |result: Result<(), Error>| {
            if shared.note(result.map_err(|error| error.to_string())) {
                toggle(client, shared);
            }
        });
}
