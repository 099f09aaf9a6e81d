//! Structs in maps: a transfer reads and writes two accounts, and is kept under a new id.

#![allow(missing_docs)]

use std::time::{Duration, Instant};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use htr_stm_core::{Conflict, Map, RunId, Schema, Scratch, Value, Write, Writer};
use serde::{Deserialize, Serialize};

const ACCOUNTS: u64 = 10_000;
/// So many optimistic runs are under way at once. They use different accounts.
const BATCH: u64 = 250;
/// As far ahead as a replica fetches for descriptors.
const AHEAD: usize = 6;

/// A `u64` is its own object key, but a type around it is hashed.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Newtype(u64);

impl From<u64> for Newtype {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account {
    debits: u64,
    credits: u64,
    limit: u64,
    flags: u32,
}

#[derive(Serialize, Deserialize)]
struct Transfer {
    from: u64,
    to: u64,
    amount: u64,
    unix_micros: u64,
}

struct Bank<Id> {
    accounts: Map<Id, Account>,
    transfers: Map<Id, Transfer>,
    next_id: u64,
}

impl<Id: Value + Eq + From<u64>> Bank<Id> {
    fn open() -> (Writer, Self) {
        let mut schema = Schema::new();
        let accounts = || (0..ACCOUNTS).map(|number| (number.into(), Account::default()));
        let bank = Self {
            accounts: schema.map_with("accounts", accounts),
            transfers: schema.map("transfers"),
            next_id: 0,
        };
        (schema.build().unwrap(), bank)
    }

    fn transfer(&mut self, run: &mut impl Write) -> Result<(), Conflict> {
        self.next_id += 1;
        let id = Id::from(self.next_id);
        let [from, to] = [0, 1].map(|side| (2 * self.next_id + side) * 7919 % ACCOUNTS);
        assert!(!run.check(self.transfers.contains_key(run, &id))?);
        let mut payer = run.check(self.accounts.get(run, &from.into()))?.unwrap();
        let mut payee = run.check(self.accounts.get(run, &to.into()))?.unwrap();
        let transfer = Transfer {
            from,
            to,
            amount: 100,
            unix_micros: 1_800_000_000_000_000 + self.next_id,
        };
        payer.debits += transfer.amount;
        payee.credits += transfer.amount;
        self.accounts.insert(run, from.into(), payer);
        self.accounts.insert(run, to.into(), payee);
        self.transfers.insert(run, id, transfer);
        Ok(())
    }

    /// Returns how long the runs took, and how long the writer took.
    fn deferred_batches(&mut self, writer: &mut Writer, batches: u64) -> [Duration; 2] {
        let (store, mut scratch) = (writer.store(), Scratch::default());
        let (mut descriptors, mut took) = (vec![Vec::new(); BATCH as usize], [Duration::ZERO; 2]);
        for _ in 0..batches {
            let began = Instant::now();
            for descriptor in &mut descriptors {
                let mut tx = store.begin(&mut scratch, RunId(0));
                self.transfer(&mut tx).and_then(|()| tx.certify()).unwrap();
                descriptor.clear();
                tx.encode(descriptor).unwrap();
            }
            let sent = Instant::now();
            for (number, descriptor) in descriptors.iter().enumerate() {
                (descriptors.get(number + AHEAD)).inspect(|later| writer.prefetch(later));
                let certified = writer.certify(descriptor).unwrap().unwrap();
                certified.apply().unwrap();
            }
            took = [took[0] + (sent - began), took[1] + sent.elapsed()];
        }
        took
    }
}

fn transfers<Id: Value + Eq + From<u64>>(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group(format!("transfer/{}", std::any::type_name::<Id>()));
    group.throughput(Throughput::Elements(BATCH));
    for (side, name) in ["DU, run and encode", "DU, certify and apply"]
        .into_iter()
        .enumerate()
    {
        let (mut writer, mut bank) = Bank::<Id>::open();
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|batches| bank.deferred_batches(&mut writer, batches)[side]);
        });
    }
    let ((mut writer, mut bank), mut scratch) = (Bank::<Id>::open(), Scratch::default());
    group.bench_function("SM, run and commit", |bencher| {
        bencher.iter(|| {
            for _ in 0..BATCH {
                let mut run = writer.begin(&mut scratch, RunId(0));
                bank.transfer(&mut run).unwrap();
                run.commit().unwrap();
            }
        });
    });
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = transfers::<u64>, transfers::<Newtype>
}
criterion_main!(benches);
