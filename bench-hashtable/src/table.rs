//! The replicated table, and the two transactions on it.

use htr::{Array, Conflict, Map, Never, Query, Schema, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use crate::request::{Keys, Request};
use crate::scenario::{Class, Scenario};

/// The collection that holds the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum TableKind {
    /// An array of optional values, addressed by key.
    Array,
    /// A hash map.
    Map,
}

impl TableKind {
    /// A replica's memory for each key of the table, at least.
    pub fn bytes_per_key(self) -> u64 {
        match self {
            TableKind::Array => 8,
            TableKind::Map => 10,
        }
    }
}

/// How a transaction reads the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Reads {
    /// One call for each key.
    Single,
    /// One call for many keys, which fetches them together.
    Batched,
}

#[derive(Clone, Copy)]
enum Cells {
    Array(Array<Option<u32>>, Reads),
    Map(Map<u64, u32>, Reads),
}

/// The state of the benchmark's service.
pub struct Table {
    cells: Cells,
    scenario: Scenario,
}

/// SplitMix64's finaliser.
fn scramble(mut word: u64) -> u64 {
    word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ (word >> 31)
}

/// Counts a full key. Presence and value are one word of the store, so this uses the whole read.
///
/// Summing the values would take a branch on each one's presence. Half the keys are empty, so the
/// benchmark would then measure mispredictions, which the baseline's plain words do not have.
#[inline(always)]
fn add(full: u32, value: Option<u32>) -> u32 {
    full + u32::from(value.is_some())
}

fn pause(class: &Class) {
    if !class.sleep.is_zero() {
        std::thread::sleep(class.sleep);
    }
}

impl Table {
    /// A service of the table alone.
    pub fn service(scenario: &Scenario, kind: TableKind, reads: Reads) -> Service<Table> {
        Table::register(
            Service::new(|schema| Table::declare(schema, scenario, kind, reads)),
            scenario,
        )
    }

    /// Declares the table as part of a larger state.
    pub fn declare(
        schema: &mut Schema,
        scenario: &Scenario,
        kind: TableKind,
        reads: Reads,
    ) -> Table {
        let size = scenario.size;
        let cells = match kind {
            TableKind::Array => {
                Cells::Array(schema.array("table", size, Table::first_value), reads)
            }
            TableKind::Map => {
                let entry = |key| Some((key as u64, Table::first_value(key)?));
                let map = schema.map_with("table", move || (0..size).filter_map(entry));
                Cells::Map(map, reads)
            }
        };
        Table {
            cells,
            scenario: scenario.clone(),
        }
    }

    /// Registers [`Put`], with the scenario's classes as its oracle classes, and [`Get`].
    pub fn register<S>(service: Service<S>, scenario: &Scenario) -> Service<S>
    where
        S: AsRef<Table> + Send + Sync + 'static,
    {
        let names = scenario.classes().iter().map(|class| &class.name);
        service
            .classified_update::<Put>(names, |put| put.0.label())
            .query::<Get>()
    }

    /// What a key holds at the start: one of every two neighbours is full.
    pub fn first_value(key: usize) -> Option<u32> {
        let bits = scramble((key as u64 / 2).wrapping_add(0x9e37_79b9_7f4a_7c15));
        (bits & 1 == key as u64 & 1).then_some((bits >> 32) as u32)
    }

    /// A hash of the value of every key, in order.
    pub fn digest_of(values: impl Iterator<Item = Option<u32>>) -> u64 {
        values.fold(1, |hash, value| {
            scramble(hash ^ value.map_or(1 << 32, u64::from))
        })
    }

    /// A hash of the table's contents, the same for both kinds of table.
    pub fn digest(&self, view: &mut View<'_>) -> u64 {
        Table::digest_of((0..self.scenario.size).map(|key| match self.cells {
            Cells::Array(array, _) => array.get(view, key),
            Cells::Map(map, _) => map.get(view, &(key as u64)),
        }))
    }

    fn count_in_view(&self, view: &View<'_>, keys: Keys) -> u32 {
        match self.cells {
            Cells::Array(array, Reads::Single) => keys.map(|key| array.get(view, key)).fold(0, add),
            Cells::Array(array, Reads::Batched) => array.get_many(view, keys).fold(0, add),
            Cells::Map(map, Reads::Single) => {
                keys.map(|key| map.get(view, &(key as u64))).fold(0, add)
            }
            Cells::Map(map, Reads::Batched) => {
                map.get_many(view, keys.map(|key| key as u64)).fold(0, add)
            }
        }
    }

    fn count_in_tx(&self, tx: &Tx<'_>, keys: Keys) -> Result<u32, Conflict> {
        let add = |full, value: Result<_, Conflict>| Ok(add(full, value?));
        match self.cells {
            Cells::Array(array, Reads::Single) => {
                keys.map(|key| array.get(tx, key)).try_fold(0, add)
            }
            Cells::Array(array, Reads::Batched) => array.get_many(tx, keys).try_fold(0, add),
            Cells::Map(map, Reads::Single) => {
                keys.map(|key| map.get(tx, &(key as u64))).try_fold(0, add)
            }
            Cells::Map(map, Reads::Batched) => map
                .get_many(tx, keys.map(|key| key as u64))
                .try_fold(0, add),
        }
    }

    /// Empties a full key and fills an empty one, which keeps the table half full.
    fn toggle(&self, tx: &mut Tx<'_>, key: usize, value: u32) -> TxResult<()> {
        match self.cells {
            Cells::Array(array, _) => array.update(tx, key, |old| old.xor(Some(value)))?,
            Cells::Map(map, _) => {
                if !map.remove(tx, &(key as u64))? {
                    map.insert(tx, key as u64, value);
                }
            }
        }
        Ok(())
    }
}

impl AsRef<Table> for Table {
    fn as_ref(&self) -> &Table {
        self
    }
}

/// A request of a read-only class. It returns how many of the keys that it read were full.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Get(pub Request);

impl<S: AsRef<Table>> Query<S> for Get {
    const NAME: &'static str = "get";
    type Output = u32;

    fn run(&self, state: &S, view: &mut View<'_>) -> u32 {
        let table = state.as_ref();
        let class = self.0.class(&table.scenario);
        let full = table.count_in_view(view, self.0.reads(class));
        pause(class);
        full
    }
}

/// A request of an updating class. It returns how many of the keys that it read were full.
/// What it inserts follows from that count, so that a stale read shows in the replica's digest.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Put(pub Request);

impl<S: AsRef<Table>> Update<S> for Put {
    const NAME: &'static str = "put";
    type Output = u32;
    type Error = Never;

    fn run(&self, state: &S, tx: &mut Tx<'_>) -> TxResult<u32> {
        let table = state.as_ref();
        let class = self.0.class(&table.scenario);
        let full = table.count_in_tx(tx, self.0.reads(class))?;
        pause(class);
        for key in self.0.updates(class) {
            table.toggle(tx, key, full ^ key as u32)?;
        }
        Ok(full)
    }
}
