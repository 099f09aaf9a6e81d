use std::time::Duration;

use htr_paxos::protocol::{Change, Event, Paxos, Protocol};
use htr_paxos::testbed::{Adapter, App, Testbed, value};
use htr_paxos::{ChangeRefusal, Durability, Settings};

pub type Cluster = Testbed<Paxos>;

pub const MODES: [Durability; 2] = [Durability::Disk, Durability::Memory];

pub const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub const fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn apply(app: &mut App, event: Event) {
    match event {
        Event::Decided {
            value, replayed, ..
        } => app.deliver(&value, replayed),
        Event::TakeSnapshot(request) => app.snapshot(request.writer(b"meta")),
        Event::Restore { meta, reader, .. } => {
            assert_eq!(meta, "meta");
            app.restore(reader);
        }
        Event::Barrier(id) => app.pass(id),
        Event::Stopped(fatal) => app.stopped = Some(fatal.to_string()),
        other => panic!("unexpected {other:?}"),
    }
}

/// Limits that a few dozen values reach.
pub fn tiny() -> Settings {
    let mut settings = Settings::default();
    settings.pipeline_bytes_max = 3_000;
    settings.backlog_bytes_max = 4_000;
    settings.retained_bytes_max = 4_000;
    settings.snapshot_interval_bytes = 6_000;
    settings.chunk_bytes_max = 300;
    settings
}

/// With these, only silence costs a leader its office.
pub fn tolerant() -> Settings {
    let mut settings = Settings::default();
    settings.slow_leader_margin = Duration::MAX;
    settings
}

pub fn empty_cluster(size: u64, mode: Durability, settings: Settings, seed: u64) -> Cluster {
    Testbed::new(
        Adapter {
            start: Paxos::new,
            apply,
        },
        size,
        mode,
        settings,
        seed,
    )
}

/// A running cluster that replica 0 leads.
pub fn cluster(size: u64, mode: Durability, settings: Settings) -> Cluster {
    seeded(size, mode, settings, 1)
}

pub fn seeded(size: u64, mode: Durability, settings: Settings, seed: u64) -> Cluster {
    let mut cluster = empty_cluster(size, mode, settings, seed);
    assert_eq!(cluster.settle(), 0);
    cluster
}

pub fn plain(size: u64) -> Cluster {
    cluster(size, Durability::Disk, Settings::default())
}

pub trait Script {
    /// Proposes a new number, if the replica takes it.
    fn offer(&mut self, id: u64) -> Option<u64>;
    /// Proposes new numbers one by one at whoever leads, and waits for each to be delivered.
    fn commit(&mut self, count: usize);
    /// Proposes a value every millisecond, as far as a leader takes them.
    fn load(&mut self, span: Duration, watch: impl FnMut(&Cluster));
    fn administer(&mut self, id: u64, change: Change) -> Result<(), ChangeRefusal>;
    /// How often the running processes have reached a rare path.
    fn reached(&self, path: &str) -> u64;
    fn assert_converges(&mut self);
}

impl Script for Cluster {
    fn offer(&mut self, id: u64) -> Option<u64> {
        let number = self.random.u64(..);
        self.at(id)
            .core
            .propose(value(number, 100).into())
            .ok()
            .map(|_| number)
    }

    #[track_caller]
    fn commit(&mut self, count: usize) {
        for _ in 0..count {
            self.run_until(|it| it.leader().is_some_and(|id| it.get(id).core.has_room()));
            let number = self.offer(self.leader().unwrap()).unwrap();
            self.run_until(|it| it.ledger.last() == Some(&number));
        }
    }

    fn load(&mut self, span: Duration, mut watch: impl FnMut(&Cluster)) {
        for _ in 0..span.as_millis() {
            for id in self.running() {
                if self.get(id).core.has_room() && !self.get(id).paused {
                    self.offer(id);
                }
            }
            self.run_for(millis(1));
            watch(self);
        }
    }

    fn administer(&mut self, id: u64, change: Change) -> Result<(), ChangeRefusal> {
        let now = self.now;
        self.at(id).core.administer(now, change)
    }

    fn reached(&self, path: &str) -> u64 {
        let count = |id| {
            self.get(id)
                .core
                .coverage()
                .iter()
                .find(|it| it.0 == path)
                .unwrap()
                .1
        };
        self.running().into_iter().map(count).sum()
    }

    #[track_caller]
    fn assert_converges(&mut self) {
        self.settle();
        self.commit(1);
        self.run_until(|it| {
            it.running()
                .iter()
                .all(|id| it.get(*id).app.numbers == it.ledger)
        });
    }
}
