//! The service that the simulated replicas run.

use std::sync::Arc;

use htr::{
    Array, Conflict, Irrevocable, IrrevocableTx, Map, Query, Read, Service, Tx, TxResult, Update,
    View,
};
use serde::{Deserialize, Serialize};

use super::work::{
    ARRAYS_END, Cells, Ending, KEYS_END, Key, PLANNED_PANIC, RequestId, Stamp, State, WORDS_END,
    Work,
};

/// The replica's side of a transaction's code, which sees and disturbs its runs.
pub trait Witness: Send + Sync {
    /// Takes the steps on `cells`, and reports the run to the checker.
    fn perform(
        &self,
        work: &Work,
        cells: &mut dyn Cells,
        stamp: Stamp,
    ) -> (Ending, Option<Conflict>);
    /// A stamp for a run that has no random source.
    fn fresh_stamp(&self) -> Stamp;
    fn irrevocable_ran(&self, request: RequestId, stamp: Stamp, replayed: bool);
}

pub struct Table {
    words: Array<u64>,
    /// Values that do not fit a word, and so are freed by the store.
    boxes: Array<Vec<u64>>,
    map: Map<u64, u64>,
    witness: Arc<dyn Witness>,
}

pub fn service(horizon_updates: u64, witness: Arc<dyn Witness>) -> Service<Table> {
    Service::new(|schema| {
        schema.horizon(horizon_updates);
        Table {
            words: schema.array("words", WORDS_END, |_| 0),
            boxes: schema.array("boxes", ARRAYS_END - WORDS_END, |_| Vec::new()),
            map: schema.map("map"),
            witness,
        }
    })
    .update::<Change>()
    .query::<Look>()
    .irrevocable::<Effect>()
}

impl Table {
    pub fn read_all(&self, view: &View<'_>) -> State {
        let mut state = State::default();
        let boxes = self.boxes.iter(view).map(|it| it.iter().sum());
        for (key, value) in self.words.iter(view).chain(boxes).enumerate() {
            state.0[key] = value;
        }
        for key in ARRAYS_END..KEYS_END {
            state.0[key] = self.map.get(view, &(key as u64)).unwrap_or(0);
        }
        state
    }
}

/// A table with the handle of one run.
struct Bound<'a, H>(&'a Table, &'a mut H);

/// `$lift` turns what a read through the handle gives into a `Result`.
macro_rules! cells {
    ($handle:ty, { $($writes:tt)* }) => {
        impl Cells for Bound<'_, $handle> {
            fn get(&self, key: Key) -> Result<u64, Conflict> {
                let (table, run) = (self.0, &*self.1);
                Ok(match key {
                    ..WORDS_END => run.check(table.words.get(run, key))?,
                    WORDS_END..ARRAYS_END => {
                        run.check(table.boxes.get_ref(run, key - WORDS_END))?.iter().sum()
                    }
                    _ => run.check(table.map.get(run, &(key as u64)))?.unwrap_or(0),
                })
            }

            fn count(&self) -> Result<usize, Conflict> {
                self.1.check(self.0.map.len(&*self.1))
            }

            fn entries(&self) -> Result<Vec<(Key, u64)>, Conflict> {
                let entries = self.1.check(self.0.map.iter(&*self.1))?;
                Ok(entries.map(|(key, value)| (*key as Key, *value)).collect())
            }

            $($writes)*
        }
    };
    ($handle:ty) => {
        cells!($handle, {
            fn put(&mut self, key: Key, value: u64) {
                let (table, run) = (self.0, &mut *self.1);
                match key {
                    ..WORDS_END => table.words.set(run, key, value),
                    WORDS_END..ARRAYS_END => table.boxes.set(run, key - WORDS_END, vec![value, 0]),
                    _ => table.map.insert(run, key as u64, value),
                }
            }

            fn remove(&mut self, key: Key) -> Result<bool, Conflict> {
                let removed = self.0.map.remove(&mut *self.1, &(key as u64));
                self.1.check(removed)
            }
        });
    };
}

cells!(Tx<'_>);
cells!(IrrevocableTx<'_>);
cells!(View<'_>, {
    fn put(&mut self, _: Key, _: u64) {
        unreachable!("a read-only transaction is given no writes")
    }

    fn remove(&mut self, _: Key) -> Result<bool, Conflict> {
        unreachable!("a read-only transaction is given no writes")
    }
});

#[derive(Serialize, Deserialize)]
pub struct Change(pub Work);

impl Update<Table> for Change {
    const NAME: &str = "change";
    type Output = Stamp;
    type Error = Stamp;

    fn run(&self, table: &Table, tx: &mut Tx<'_>) -> TxResult<Stamp, Stamp> {
        let stamp = Stamp(tx.random() | 1);
        match table.witness.perform(&self.0, &mut Bound(table, tx), stamp) {
            (_, Some(conflict)) => Err(conflict.into()),
            (Ending::Rollback, _) => tx.rollback(stamp),
            (Ending::Retry, _) => tx.retry(),
            // Unlike `panic!`, this prints nothing.
            (Ending::Panic, _) => std::panic::resume_unwind(Box::new(PLANNED_PANIC)),
            _ => Ok(stamp),
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Look(pub Work);

impl Query<Table> for Look {
    const NAME: &str = "look";
    type Output = Stamp;

    fn run(&self, table: &Table, view: &mut View<'_>) -> Stamp {
        let stamp = table.witness.fresh_stamp();
        table
            .witness
            .perform(&self.0, &mut Bound(table, view), stamp);
        stamp
    }
}

#[derive(Serialize, Deserialize)]
pub struct Effect(pub Work);

impl Irrevocable<Table> for Effect {
    const NAME: &str = "effect";
    type Output = Stamp;

    fn run(&self, table: &Table, tx: &mut IrrevocableTx<'_>) -> Stamp {
        let stamp = Stamp(tx.random() | 1);
        table
            .witness
            .irrevocable_ran(self.0.request, stamp, tx.replayed());
        table.witness.perform(&self.0, &mut Bound(table, tx), stamp);
        stamp
    }
}
