//! A plain array, in the same kind of memory as the store's and read in the same two ways.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bench_hashtable::{Keys, Reads, Table};
use htr_stm_core::memory::{PREFETCH_DISTANCE, Words, prefetch};

use super::table::PlainTable;

pub struct PlainArray {
    /// Each is as wide as a cell of the store.
    cells: Words,
    reads: Reads,
}

impl PlainArray {
    pub fn new(size: usize, reads: Reads) -> PlainArray {
        let cells = Words::zeroed(size);
        for (key, cell) in cells.iter().enumerate() {
            cell.store(encode(Table::first_value(key)), Relaxed);
        }
        PlainArray { cells, reads }
    }
}

/// The high half is the value, and the low half is 1 if there is one. So a sum counts full cells.
fn encode(value: Option<u32>) -> u64 {
    value.map_or(0, |value| u64::from(value) << 32 | 1)
}

fn add(full: u32, cell: &AtomicU64) -> u32 {
    full + cell.load(Relaxed) as u32
}

/// Prefetches each cell as many reads ahead as `Array::get_many` does.
fn count_prefetched<'a>(cells: impl Iterator<Item = &'a AtomicU64>) -> u32 {
    static EMPTY: AtomicU64 = AtomicU64::new(0);
    let mut ring = [&EMPTY; PREFETCH_DISTANCE];
    let (mut full, mut fetched) = (0, 0);
    for cell in cells {
        prefetch(cell);
        let due = std::mem::replace(&mut ring[fetched % PREFETCH_DISTANCE], cell);
        full = add(full, due);
        fetched += 1;
    }
    ring.into_iter().take(fetched).fold(full, add)
}

impl PlainTable for PlainArray {
    fn get(&self, key: usize) -> Option<u32> {
        let word = self.cells[key].load(Relaxed);
        (word != 0).then_some((word >> 32) as u32)
    }

    fn count_full(&self, keys: Keys) -> u32 {
        // Counting from the start of the range cancels an addition in each key.
        let range = keys.range();
        let cells = &self.cells[range.clone()];
        let cells = keys.map(|key| &cells[key - range.start]);
        match self.reads {
            Reads::Single => cells.fold(0, add),
            Reads::Batched => count_prefetched(cells),
        }
    }

    fn update(&self, key: usize, value: u32) {
        self.cells[key].store(encode(self.get(key).xor(Some(value))), Relaxed);
    }
}
