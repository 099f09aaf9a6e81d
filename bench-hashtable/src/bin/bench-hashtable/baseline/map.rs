//! A plain hash map that all threads share with no lock.
//!
//! Without a lock its set of keys cannot change, so an update only overwrites a value. It stays
//! half full, as the replicated map does, and its speed is an upper bound for that map's.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bench_hashtable::{Keys, Table};

use super::table::PlainTable;

pub struct PlainMap(HashMap<usize, AtomicU32, BuildHasherDefault<FoldedMultiply>>);

impl PlainMap {
    pub fn new(size: usize) -> PlainMap {
        let entry = |key| Some((key, Table::first_value(key)?.into()));
        PlainMap((0..size).filter_map(entry).collect())
    }
}

impl PlainTable for PlainMap {
    #[inline]
    fn get(&self, key: usize) -> Option<u32> {
        self.0.get(&key).map(|value| value.load(Relaxed))
    }

    fn count_full(&self, keys: Keys) -> u32 {
        keys.filter_map(|key| self.get(key)).count() as u32
    }

    fn update(&self, key: usize, value: u32) {
        if let Some(old) = self.0.get(&key) {
            old.store(value, Relaxed);
        }
    }
}

/// The standard hasher would take longer than the lookup itself.
#[derive(Default)]
struct FoldedMultiply(u64);

impl Hasher for FoldedMultiply {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_usize(byte.into()));
    }

    fn write_usize(&mut self, word: usize) {
        self.0 = self.0.rotate_left(8) ^ word as u64;
    }

    fn finish(&self) -> u64 {
        let product = u128::from(self.0) * 0xbf58_476d_1ce4_e5b9;
        (product >> 64) as u64 ^ product as u64
    }
}
