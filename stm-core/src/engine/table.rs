//! The newest words of a growable collection: a hash table from 64-bit keys to words.
//!
//! The table keeps no versions. A reader that races with an update of its own key may load
//! anything, and the undo record corrects it. What the table must guarantee is that updates of
//! *other* keys never hide a key: so a key never moves, and a shard that is too full or too empty is
//! replaced by a copy. Shards are many, so one copy is short, and they grow by different factors, so
//! that they do not all grow at the same moment.
//!
//! A shard is a run of cache lines with four slots each. A key goes into the first line with room
//! from its *home* line on, and sets one of eight *overflow bits* in each full line that it passes.
//! A search goes on to the next line only if its bit is set, so most searches load one line and
//! take no branch that depends on it. The bits are never cleared, and a removal needs no tombstone.

use std::hint::select_unpredictable;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::shard::{LINE_SLOTS, Line, OwnedShard, Pages, Shard};
use crate::hash::{GOLDEN, fold};
use crate::platform::{AtomicU64, SHARD_BITS, Words, placement_seed, prefetch, prefetch_address};

pub(crate) const SHARDS: usize = 1 << SHARD_BITS;
/// Enough keys that the first one's line has arrived by the time that the last one's is asked for.
pub(crate) const BATCH_KEYS: usize = 64;

// A slot is a tag and a word. The shard implies the top bits of the hash, which leaves the tag room
// for the rest of it and a flag. The first tag of a line has the line's overflow bits below those.
const TAKEN: u64 = 1 << (SHARD_BITS - 1);
const OVERFLOW_BITS: u32 = if SHARD_BITS > 8 { 8 } else { SHARD_BITS - 1 };
const OVERFLOW: u64 = (1 << OVERFLOW_BITS) - 1;

/// The hash by which keys are sharded and iterated.
#[inline(always)]
pub(crate) fn hash_of(key: u64) -> u64 {
    key.wrapping_mul(GOLDEN)
}

#[inline(always)]
pub(crate) fn shard_of(hash: u64) -> usize {
    (hash >> (64 - SHARD_BITS)) as usize
}

pub(crate) struct Table {
    /// The word of each shard, or zero.
    shards: Words,
    /// For each shard, how many keys it has and how many overflow bits. Only the writer uses them.
    counts: Words,
    seed: u64,
    pages: Pages,
}

/// What finds a key within its shard.
#[derive(Clone, Copy, Default)]
struct Probe {
    tag: u64,
    /// Its top bits choose the home line, and its lowest ones the overflow bit.
    place: u64,
}

impl Table {
    pub(crate) fn new() -> Self {
        Self {
            shards: Words::zeroed(SHARDS),
            counts: Words::zeroed(2 * SHARDS),
            seed: placement_seed(),
            pages: Pages::new(),
        }
    }

    /// # Safety
    /// The caller is the writer, or holds a snapshot for as long as it uses the result.
    #[inline(always)]
    unsafe fn shard(&self, number: usize) -> Option<Shard<'_>> {
        // Acquire: a shard is filled before it is published.
        let word = self.shards[number].load(Acquire);
        // SAFETY: a replaced shard is kept until all snapshots from before that commit have ended.
        (word != 0).then(|| unsafe { Shard::new(word) })
    }

    #[inline(always)]
    fn probe(&self, hash: u64) -> Probe {
        Probe::new(hash << SHARD_BITS | TAKEN, self.seed)
    }

    /// The key's home line, if its shard has any.
    ///
    /// # Safety
    /// The caller is the writer, or holds a snapshot for as long as it uses the result.
    #[inline(always)]
    unsafe fn locate(&self, key: u64) -> (Option<&Line>, Probe) {
        let hash = hash_of(key);
        // SAFETY: the same contract.
        let (shard, probe) = (unsafe { self.shard(shard_of(hash)) }, self.probe(hash));
        (shard.map(|shard| shard.home(probe.place).1), probe)
    }

    /// Starts to bring the key's home line into the cache.
    ///
    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    #[inline]
    pub(crate) unsafe fn prefetch(&self, key: u64) {
        // SAFETY: the same contract.
        (unsafe { self.locate(key) }.0).inspect(|line| prefetch(&line.tags[0]));
    }

    /// Like [`Table::get`] for up to [`BATCH_KEYS`] keys, whose cache misses overlap.
    ///
    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    pub(crate) unsafe fn get_batch(&self, keys: &[u64], words: &mut [Option<u64>]) {
        assert!(keys.len() <= BATCH_KEYS && words.len() == keys.len());
        let mut homes = [(None, Probe::default()); BATCH_KEYS];
        for (home, &key) in homes.iter_mut().zip(keys) {
            // SAFETY: the same contract.
            *home = unsafe { self.locate(key) };
            home.0.inspect(|line| prefetch(&line.tags[0]));
        }
        // Overflows cannot be predicted, so they are sifted out without a branch.
        let (mut overflowed, mut count) = ([0; BATCH_KEYS], 0);
        for (at, (word, &(line, probe))) in words.iter_mut().zip(&homes).enumerate() {
            let Some(line) = line else {
                *word = None;
                continue;
            };
            let (slot, is_found, is_overflowed) = probe.search(line);
            // Acquire: whoever sees an update sees its undo record.
            *word = select_unpredictable(is_found, Some(line.words[slot].load(Acquire)), None);
            overflowed[count % BATCH_KEYS] = at as u8;
            count += usize::from(is_overflowed);
        }
        let overflowed = overflowed[..count].iter().map(|&at| usize::from(at));
        for line in overflowed.clone().filter_map(|at| homes[at].0) {
            // Nearly always, the next line of the shard is the next in memory.
            prefetch_address((ptr::from_ref(line).addr() + size_of::<Line>()) as u64);
        }
        for at in overflowed {
            // SAFETY: the same contract.
            let (word, is_found) = unsafe { self.get_overflowed(keys[at]) };
            words[at] = is_found.then_some(word);
        }
    }

    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    #[inline(always)]
    pub(crate) unsafe fn get(&self, key: u64) -> Option<u64> {
        // SAFETY: the same contract.
        let (line, probe) = unsafe { self.locate(key) };
        let line = line?;
        let (slot, mut is_found, is_overflowed) = probe.search(line);
        // Acquire: whoever sees an update sees its undo record.
        let mut word = line.words[slot].load(Acquire);
        if is_overflowed {
            // SAFETY: the same contract.
            (word, is_found) = unsafe { self.get_overflowed(key) };
        }
        select_unpredictable(is_found, Some(word), None)
    }

    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    #[cold]
    #[inline(never)]
    unsafe fn get_overflowed(&self, key: u64) -> (u64, bool) {
        let hash = hash_of(key);
        // SAFETY: the same contract.
        let shard = unsafe { self.shard(shard_of(hash)) };
        let found = shard.and_then(|shard| self.probe(hash).find(shard));
        found.map_or((0, false), |(line, slot)| {
            (line.words[slot].load(Acquire), true)
        })
    }

    /// Visits the hashes and words in one shard, in no order.
    ///
    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    #[inline]
    pub(crate) unsafe fn each_entry(&self, number: usize, mut visit: impl FnMut(u64, u64)) {
        let top = (number as u64) << (64 - SHARD_BITS);
        // SAFETY: the same contract.
        if let Some(shard) = unsafe { self.shard(number) } {
            each_slot(shard, |tag, word| visit(top | tag >> SHARD_BITS, word));
        }
    }

    /// Sets or removes a key, once `log` has been given the word that it loses. Returns the shard
    /// that this replaced, if any.
    ///
    /// # Safety
    /// The caller is the writer, and keeps the result until earlier snapshots have ended.
    #[inline]
    pub(crate) unsafe fn set(
        &self,
        key: u64,
        word: Option<u64>,
        log: impl FnOnce(Option<u64>),
    ) -> Option<OwnedShard> {
        let hash = hash_of(key);
        let (number, probe) = (shard_of(hash), self.probe(hash));
        // SAFETY: the same contract.
        let shard = unsafe { self.shard(number) };
        let found = shard.and_then(|shard| probe.find(shard));
        log(found.map(|(line, slot)| line.words[slot].load(Relaxed)));
        let (keys, overflows) = (&self.counts[2 * number], &self.counts[2 * number + 1]);
        let lines = shard.map_or(0, Shard::len) as u64;
        // All the stores are Release: whoever sees an update sees its undo record.
        let added = match (found, word) {
            (None, None) => return None,
            (Some((line, slot)), Some(word)) => {
                line.words[slot].store(word, Release);
                return None;
            }
            (Some((line, slot)), None) => {
                line.tags[slot].store(line.tags[slot].load(Relaxed) & OVERFLOW, Release);
                if add(keys, -1) >= lines / 2 || lines <= 2 {
                    return None;
                }
                None
            }
            (None, Some(word)) => match (add(keys, 1), shard) {
                // Up to 13 slots in 16 are taken, and up to one overflow bit in 8 is set.
                (keys, Some(shard))
                    if keys <= lines * 13 / 4 && overflows.load(Relaxed) <= lines =>
                {
                    add(overflows, probe.insert(shard, word));
                    return None;
                }
                _ => Some((probe, word)),
            },
        };
        // SAFETY: the same contract.
        unsafe { self.copy_shard(number, added) }
    }

    /// # Safety
    /// That of [`Table::set`].
    #[cold]
    unsafe fn copy_shard(&self, number: usize, added: Option<(Probe, u64)>) -> Option<OwnedShard> {
        // The copy has 1.75 slots for each key in the first shard, and 2.25 in the last.
        let keys = self.counts[2 * number].load(Relaxed);
        let slots = keys * (7 * SHARDS + 2 * number) as u64 / (4 * SHARDS as u64);
        // SAFETY: we are the writer.
        let (old, new) = unsafe {
            let lines = (slots as usize).div_ceil(LINE_SLOTS);
            (self.shard(number), OwnedShard::new(lines, &self.pages))
        };
        let shard = new.shard();
        let mut overflows = added.map_or(0, |(probe, word)| probe.insert(shard, word));
        if let Some(old) = old {
            each_slot(old, |tag, word| {
                overflows += Probe::new(tag, self.seed).insert(shard, word)
            });
        }
        self.counts[2 * number + 1].store(overflows as u64, Relaxed);
        let replaced = self.shards[number].load(Relaxed);
        self.shards[number].store(new.into_word(), Release);
        // SAFETY: the table has given it up, and the caller keeps it for the readers.
        old.map(|_| unsafe { OwnedShard::from_word(replaced) })
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        for word in self.shards.iter().map(|shard| shard.load(Relaxed)) {
            if word != 0 {
                // SAFETY: the table owns its shards, and nobody can read them any more.
                drop(unsafe { OwnedShard::from_word(word) });
            }
        }
    }
}

#[inline(always)]
fn add(count: &AtomicU64, change: i64) -> u64 {
    let sum = count.load(Relaxed).wrapping_add_signed(change);
    count.store(sum, Relaxed);
    sum
}

/// Visits the tag and the word of each key.
#[inline(always)]
fn each_slot(shard: Shard<'_>, mut visit: impl FnMut(u64, u64)) {
    for line in shard.lines_from(0) {
        for (tag, word) in line.tags.iter().zip(&line.words) {
            // Acquire, for both: whoever sees an update sees its undo record.
            let tag = tag.load(Acquire);
            if tag & TAKEN != 0 {
                visit(tag & !OVERFLOW, word.load(Acquire));
            }
        }
    }
}

impl Probe {
    #[inline(always)]
    fn new(tag: u64, seed: u64) -> Self {
        let place = fold(tag ^ seed);
        Self { tag, place }
    }

    #[inline(always)]
    fn overflow_bit(self) -> u64 {
        1 << (self.place % u64::from(OVERFLOW_BITS))
    }

    /// The key's slot or else any, whether the key is there, and whether to search the next line.
    #[inline(always)]
    fn search(self, line: &Line) -> (usize, bool, bool) {
        // Acquire: whoever sees an update sees its undo record.
        let first = line.tags[0].load(Acquire);
        let mut slot = select_unpredictable(first & !OVERFLOW == self.tag, 0, LINE_SLOTS);
        for other in 1..LINE_SLOTS {
            slot = select_unpredictable(line.tags[other].load(Acquire) == self.tag, other, slot);
        }
        let is_found = slot < LINE_SLOTS;
        let overflow = select_unpredictable(is_found, 0, first);
        (
            slot % LINE_SLOTS,
            is_found,
            overflow & self.overflow_bit() != 0,
        )
    }

    #[inline(always)]
    fn find(self, shard: Shard<'_>) -> Option<(&Line, usize)> {
        for line in shard.lines_from(shard.home(self.place).0) {
            match self.search(line) {
                (_, _, true) => {}
                (slot, is_found, _) => return is_found.then_some((line, slot)),
            }
        }
        None
    }

    /// Adds a key that the shard lacks. Returns how many overflow bits that has set.
    #[inline(always)]
    fn insert(self, shard: Shard<'_>, word: u64) -> i64 {
        let mut overflows = 0;
        for line in shard.lines_from(shard.home(self.place).0) {
            let mut free = LINE_SLOTS;
            for (slot, tag) in line.tags.iter().enumerate().rev() {
                free = select_unpredictable(tag.load(Relaxed) & TAKEN == 0, slot, free);
            }
            if let Some(tag) = line.tags.get(free) {
                line.words[free].store(word, Release);
                tag.store(tag.load(Relaxed) | self.tag, Release);
                return overflows;
            }
            let first = line.tags[0].load(Relaxed);
            overflows += i64::from(first & self.overflow_bit() == 0);
            line.tags[0].store(first | self.overflow_bit(), Release);
        }
        unreachable!("a shard is replaced before it is full")
    }
}
