//! A service that shows any lost, doubled or reordered commit.

use htr::{Array, Never, Query, Queue, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

pub const WRITERS: usize = 24;

pub struct Ledger {
    /// Every append, as its writer and that writer's count.
    entries: Queue<(usize, u64)>,
    counts: Array<u64>,
    /// Half full, like the benchmark's.
    table: Array<Option<u32>>,
}

pub fn service(keys: usize) -> Service<Ledger> {
    let scatter = |key: usize| (key as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let first = move |key| (scatter(key) >> 63 == 0).then(|| (scatter(key) >> 24) as u32);
    let service = Service::new(|schema| Ledger {
        entries: schema.queue("entries"),
        counts: schema.array("counts", WRITERS, |_| 0),
        table: schema.array("table", keys, first),
    });
    service
        .update::<Append>()
        .update::<Toggle>()
        .query::<Entries>()
        .query::<Count>()
}

/// Raises a writer's count, notes that in the ledger, and returns it.
#[derive(Serialize, Deserialize)]
pub struct Append(pub usize);

impl Update<Ledger> for Append {
    const NAME: &str = "append";
    type Output = u64;
    type Error = Never;

    fn run(&self, ledger: &Ledger, tx: &mut Tx) -> TxResult<u64> {
        let count = ledger.counts.get(tx, self.0)? + 1;
        ledger.counts.set(tx, self.0, count);
        ledger.entries.push(tx, (self.0, count));
        Ok(count)
    }
}

/// Inserts or removes five random keys.
#[derive(Serialize, Deserialize)]
pub struct Toggle;

impl Update<Ledger> for Toggle {
    const NAME: &str = "toggle";
    type Output = ();
    type Error = Never;

    fn run(&self, ledger: &Ledger, tx: &mut Tx) -> TxResult<()> {
        for _ in 0..5 {
            let random = tx.random();
            let key = random as usize % ledger.table.len();
            ledger
                .table
                .update(tx, key, |old| old.xor(Some((random >> 32) as u32)))?;
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub struct Entries;

impl Query<Ledger> for Entries {
    const NAME: &str = "entries";
    type Output = Vec<(usize, u64)>;

    fn run(&self, ledger: &Ledger, view: &mut View) -> Self::Output {
        ledger.entries.iter(view).map(|entry| *entry).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Count(pub usize);

impl Query<Ledger> for Count {
    const NAME: &str = "count";
    type Output = u64;

    fn run(&self, ledger: &Ledger, view: &mut View) -> u64 {
        ledger.counts.get(view, self.0)
    }
}
