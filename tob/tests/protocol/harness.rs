use std::collections::BTreeMap;
use std::time::Duration;

use htr_paxos::testbed::{Adapter, App, Testbed, value};
use htr_tob::protocol::Tob;
use htr_tob::{Durability, Event, Seq, Settings};

pub const MODES: [Durability; 2] = [Durability::Disk, Durability::Memory];

pub const fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn apply(app: &mut App, event: Event) {
    match event {
        Event::Deliver(batch) => {
            if let Some(first) = batch.own() {
                assert_eq!(first, Seq(app.own), "own messages come in order");
                assert!(!batch.replayed());
                app.own += batch.len() as u64;
            }
            assert_eq!(batch.iter().count(), batch.len());
            batch
                .iter()
                .for_each(|message| app.deliver(message, batch.replayed()));
        }
        Event::TakeSnapshot(writer) => app.snapshot(writer),
        Event::Restore {
            reader, own_next, ..
        } => {
            assert!(own_next >= Seq(app.own));
            app.own = own_next.0;
            app.restore(reader);
        }
        Event::Barrier(id) => app.pass(id),
        Event::Stopped(error) => app.stopped = Some(error.to_string()),
        other => panic!("unexpected {other:?}"),
    }
}

/// Limits that a few dozen messages reach.
pub fn tiny() -> Settings {
    let mut settings = Settings::default();
    settings.batch_bytes_max = 300;
    settings.send_bytes_max = 2_000;
    settings.pipeline_bytes_max = 2_000;
    settings.backlog_bytes_max = 2_000;
    settings.retained_bytes_max = 2_000;
    settings.snapshot_interval_bytes = 4_000;
    settings.chunk_bytes_max = 1_000;
    settings
}

/// A cluster that replica 0 leads. A message's number says which process sent it, and as its
/// how manyth.
pub struct Group {
    pub bed: Testbed<Tob>,
    /// For each replica, the number of its present process.
    processes: Vec<usize>,
    /// For each process ever started, how many messages it has sent.
    sent: Vec<u64>,
}

impl Group {
    pub fn new(size: u64, mode: Durability, settings: Settings, seed: u64) -> Group {
        let mut bed = Testbed::new(
            Adapter {
                start: Tob::new,
                apply,
            },
            size,
            mode,
            settings,
            seed,
        );
        assert_eq!(bed.settle(), 0);
        bed.run_for(millis(10));
        Group {
            bed,
            processes: (0..size as usize).collect(),
            sent: vec![0; size as usize],
        }
    }

    pub fn plain(size: u64) -> Group {
        Group::new(size, Durability::Memory, Settings::default(), 1)
    }

    pub fn restart(&mut self, id: u64) {
        self.bed.crash(id);
        self.bed.start(id);
        self.processes[id as usize] = self.sent.len();
        self.sent.push(0);
    }

    /// Sends up to `count` messages, and returns how many were taken.
    pub fn send(&mut self, id: u64, count: usize) -> usize {
        let process = self.processes[id as usize];
        let sent = &mut self.sent[process];
        let core = &mut self.bed.at(id).core;
        let send_one = |_: &usize| {
            let seq = core.try_send(&value((process as u64) << 32 | *sent, 64));
            seq.inspect(|seq| assert_eq!(seq.0, std::mem::replace(sent, seq.0 + 1)))
                .is_ok()
        };
        (0..count).take_while(send_one).count()
    }

    /// Waits until a replica has delivered all of its own messages.
    #[track_caller]
    pub fn await_own(&mut self, id: u64) -> Duration {
        let sent = self.sent[self.processes[id as usize]];
        self.bed.run_until(|bed| bed.get(id).app.own == sent)
    }

    pub fn reached(&self, path: &str) -> u64 {
        let count = |id| {
            self.bed
                .get(id)
                .core
                .coverage()
                .iter()
                .find(|it| it.0 == path)
                .unwrap()
                .1
        };
        self.bed.running().into_iter().map(count).sum()
    }

    /// All messages of live processes, and a prefix of each dead one's, arrive once and in order.
    #[track_caller]
    pub fn assert_delivered_once(&mut self) {
        let running = self.bed.running();
        running.iter().for_each(|id| _ = self.await_own(*id));
        self.bed.run_until(|bed| {
            running
                .iter()
                .all(|id| bed.get(*id).app.numbers == bed.ledger)
        });
        let mut next = BTreeMap::<usize, u64>::new();
        for number in &self.bed.ledger {
            let next = next.entry((number >> 32) as usize).or_default();
            assert_eq!(number & 0xffff_ffff, *next, "process {}", number >> 32);
            *next += 1;
        }
        for id in running {
            let process = self.processes[id as usize];
            assert_eq!(next.get(&process).copied().unwrap_or(0), self.sent[process]);
            assert_eq!(self.bed.get(id).core.unsettled_bytes(), 0);
        }
    }
}
