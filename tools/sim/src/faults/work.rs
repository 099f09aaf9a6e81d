//! Transactions as data, so that the same steps run on a replica and on the checker's model.

use std::fmt;

use fastrand::Rng;
use htr::Conflict;
use serde::{Deserialize, Serialize};

use crate::chance::{Chance, mix};

/// Keys below this are words in an array.
pub const WORDS_END: Key = 6;
/// Then come large values in an array, and from here on the keys of a map.
pub const ARRAYS_END: Key = 8;
pub const KEYS_END: Key = 32;

pub const PLANNED_PANIC: &str = "a planned panic";

pub type Key = usize;

/// Numbers all requests of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RequestId(pub usize);

/// Names a run, which writes no other value. Never zero, the value of an unwritten key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Read(Key),
    Write(Key),
    Remove(Key),
    /// Reads the length of the map.
    Count,
    /// Iterates over the map.
    Scan,
    /// Calls `retry` while the key has this value.
    Await(Key, u64),
    /// Lets the applier work, as another thread would.
    Yield,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Commit,
    Rollback,
    Panic,
    Retry,
    Conflict,
}

/// What steps act on: a transaction's handle, or the model.
pub trait Cells {
    fn get(&self, key: Key) -> Result<u64, Conflict>;
    fn put(&mut self, key: Key, value: u64);
    fn remove(&mut self, key: Key) -> Result<bool, Conflict>;
    fn count(&self) -> Result<usize, Conflict>;
    fn entries(&self) -> Result<Vec<(Key, u64)>, Conflict>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub request: RequestId,
    pub steps: Vec<Step>,
    pub ending: Ending,
}

impl Work {
    /// Draws up to `len_max` steps that change nothing, on keys below `keys_end`.
    pub fn reading(request: RequestId, rng: &mut Rng, keys_end: Key, len_max: u8) -> Self {
        let mut steps = Vec::new();
        for _ in 0..rng.u8(1..=len_max) {
            steps.push(match rng.u8(..16) {
                0 => Step::Count,
                1 => Step::Scan,
                _ => Step::Read(rng.u8(..keys_end as u8).into()),
            });
            steps.extend(rng.percent(40).then_some(Step::Yield));
        }
        let ending = Ending::Commit;
        Self {
            request,
            steps,
            ending,
        }
    }

    /// Adds writes, at least one of them to an array, where the checker looks for the stamp.
    pub fn with_writes(mut self, rng: &mut Rng, keys_end: Key) -> Self {
        for index in 0..rng.u8(1..=4) {
            let end = if index == 0 {
                keys_end.min(ARRAYS_END)
            } else {
                keys_end
            };
            let key = Key::from(rng.u8(..end as u8));
            let removes = key >= ARRAYS_END && rng.percent(40);
            let step = if removes {
                Step::Remove(key)
            } else {
                Step::Write(key)
            };
            let place = rng.u8(..=self.steps.len() as u8);
            self.steps.insert(place.into(), step);
        }
        self
    }

    /// Whether a run that reaches its end changes the state.
    pub fn updates(&self) -> bool {
        let writes = |step: &Step| matches!(step, Step::Write(_));
        self.ending == Ending::Commit && self.steps.iter().any(writes)
    }

    /// Whether it would call `retry` in this state.
    pub fn is_blocked(&self, state: &State) -> bool {
        matches!(self.steps[..], [Step::Await(key, value), ..] if state.0[key] == value)
    }

    /// Takes the steps, and notes in `seen` what each returned.
    pub fn perform(
        &self,
        cells: &mut dyn Cells,
        stamp: Stamp,
        seen: &mut Vec<u64>,
        mut let_applier_work: impl FnMut(),
    ) -> (Ending, Option<Conflict>) {
        for &step in &self.steps {
            let result = match step {
                Step::Read(key) | Step::Await(key, _) => cells.get(key),
                Step::Remove(key) => cells.remove(key).map(u64::from),
                Step::Count => cells.count().map(|count| count as u64),
                Step::Scan => cells.entries().map(|entries| {
                    let hashes = entries.iter().map(|&(key, value)| mix(key as u64, value));
                    hashes.fold(0, u64::wrapping_add)
                }),
                Step::Write(key) => {
                    cells.put(key, stamp.0);
                    continue;
                }
                Step::Yield => {
                    let_applier_work();
                    continue;
                }
            };
            match result {
                Ok(value) => seen.push(value),
                Err(conflict) => return (Ending::Conflict, Some(conflict)),
            }
            if matches!(step, Step::Await(_, value) if seen.last() == Some(&value)) {
                // A commit here is the one that a suspension could miss.
                let_applier_work();
                return (Ending::Retry, None);
            }
        }
        (self.ending, None)
    }
}

/// The model: the value of every key, and zero for one that is absent.
#[derive(Clone, Default, PartialEq)]
pub struct State(pub [u64; KEYS_END]);

impl State {
    /// The run that changed an array since `before`.
    pub fn writer_since(&self, before: &State) -> Option<Stamp> {
        let key = (0..ARRAYS_END).find(|&key| self.0[key] != before.0[key])?;
        Some(Stamp(self.0[key]))
    }

    fn present(&self, from: Key) -> impl Iterator<Item = (Key, u64)> {
        let all = self.0.iter().copied().enumerate().skip(from);
        all.filter(|(_, value)| *value != 0)
    }
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.present(0)).finish()
    }
}

impl Cells for State {
    fn get(&self, key: Key) -> Result<u64, Conflict> {
        Ok(self.0[key])
    }

    fn put(&mut self, key: Key, value: u64) {
        self.0[key] = value;
    }

    fn remove(&mut self, key: Key) -> Result<bool, Conflict> {
        Ok(std::mem::take(&mut self.0[key]) != 0)
    }

    fn count(&self) -> Result<usize, Conflict> {
        Ok(self.present(ARRAYS_END).count())
    }

    fn entries(&self) -> Result<Vec<(Key, u64)>, Conflict> {
        Ok(self.present(ARRAYS_END).collect())
    }
}
