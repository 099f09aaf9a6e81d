//! Real threads: workers, readers and a checkpointer around one writer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Barrier, mpsc};
use std::thread;

use fastrand::Rng;
use htr_stm_core::{
    Array, Checkpoint, Conflict, Map, Queue, RunId, Schema, Scratch, Store, Tx, View,
};

use crate::support::{commit, deliver};

const ACCOUNTS: usize = 16;
const TOTAL: u64 = 6400;
const COMMITS: u64 = 15_000;

/// Coins move between accounts, map entries and a queue, and their number never changes.
#[derive(Clone, Copy)]
struct Bank {
    accounts: Array<Box<u64>>,
    deposits: Map<u32, u64>,
    transit: Queue<Box<u64>>,
}

impl Bank {
    fn declare() -> (Schema, Self) {
        let mut schema = Schema::new();
        schema.horizon(200);
        let accounts = schema.array("accounts", ACCOUNTS, |_| Box::new(TOTAL / ACCOUNTS as u64));
        let bank = Self {
            accounts,
            deposits: schema.map("deposits"),
            transit: schema.queue("transit"),
        };
        (schema, bank)
    }

    fn shuffle(&self, tx: &mut Tx<'_>, rng: &mut Rng) -> Result<(), Conflict> {
        // All keys are in one shard, which is copied all the time.
        let (account, key) = (rng.usize(..ACCOUNTS), rng.u32(1..40) * 832_040);
        let mut coins = *self.accounts.get(tx, account)?;
        if let Some(deposit) = self.deposits.get(tx, &key)? {
            self.deposits.remove(tx, &key)?;
            self.transit.push(tx, Box::new(deposit));
        } else {
            self.deposits.insert(tx, key, coins / 2);
            coins -= coins / 2;
            coins += self.transit.pop(tx)?.map_or(0, |item| *item);
        }
        self.accounts.set(tx, account, Box::new(coins));
        Ok(())
    }

    fn audit(&self, view: &View<'_>) {
        let mut coins: u64 = self.accounts.iter(view).map(|balance| *balance).sum();
        coins += self.transit.iter(view).map(|item| **item).sum::<u64>();
        let mut entries = 0;
        for (key, deposit) in self.deposits.iter(view) {
            assert_eq!(self.deposits.get(view, &key), Some(*deposit));
            coins += *deposit;
            entries += 1;
        }
        assert_eq!((coins, entries), (TOTAL, self.deposits.len(view)));
    }

    fn work(&self, store: &Store, seed: u64, outbox: &mpsc::SyncSender<Vec<u8>>) {
        let (mut rng, mut scratch) = (Rng::with_seed(seed), Scratch::default());
        loop {
            let (mut tx, mut descriptor) = (store.begin(&mut scratch, RunId(0)), Vec::new());
            if self.shuffle(&mut tx, &mut rng).is_ok() {
                tx.encode(&mut descriptor).unwrap();
                drop(tx);
                if outbox.send(descriptor).is_err() {
                    return;
                }
            }
        }
    }
}

fn audit_checkpoint(checkpoint: &Checkpoint) {
    let ((schema, bank), mut bytes) = (Bank::declare(), Vec::new());
    checkpoint.write_to(&mut bytes).unwrap();
    bank.audit(&schema.restore(&mut &bytes[..]).unwrap().store().view());
}

/// Stops the readers also when the writer's thread fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

#[test]
fn every_snapshot_is_consistent_under_concurrent_commits() {
    let (schema, bank) = Bank::declare();
    let mut writer = schema.build().unwrap();
    let (store, stop) = (&writer.store(), &AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = StopOnDrop(stop);
        let (outbox, inbox) = mpsc::sync_channel(4);
        for (seed, outbox) in [(1, outbox.clone()), (2, outbox)] {
            scope.spawn(move || bank.work(store, seed, &outbox));
        }
        scope.spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                bank.audit(&store.view());
            }
        });
        while writer.clock().0 < COMMITS {
            let committed = deliver(&mut writer, &inbox.recv().unwrap());
            writer.collect();
            if committed.is_ok_and(|clock| clock.0 % 500 == 0) {
                let checkpoint = writer.checkpoint();
                scope.spawn(move || audit_checkpoint(&checkpoint));
            }
        }
    });
    bank.audit(&store.view());
}

#[test]
fn any_number_of_threads_can_hold_snapshots() {
    const THREADS: usize = 100;
    let mut schema = Schema::new();
    let text = schema.var("text", String::from("old"));
    let mut writer = schema.build().unwrap();
    let (store, barrier) = (writer.store(), Barrier::new(THREADS + 1));
    let readers = thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| {
                let view = store.view();
                barrier.wait();
                barrier.wait();
                assert_eq!(text.get(&view), "old");
            });
        }
        barrier.wait();
        // A panic here would leave the readers at the barrier, and the test would hang.
        let readers = catch_unwind(AssertUnwindSafe(|| {
            commit(&mut writer, |run| text.set(run, "new".into()));
            writer.collect();
            store.stats().readers
        }));
        barrier.wait();
        readers.unwrap()
    });
    assert_eq!((readers, store.stats().readers), (THREADS, 0));
}
