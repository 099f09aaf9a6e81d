//! The newest words of a growable collection: a hash table from 64-bit keys to words.
//!
//! The table keeps no versions. A reader that races with an update of its own key may load
//! anything, and the undo record corrects it. What the table must guarantee is that updates of
//! *other* keys never hide a key: so a slot keeps its key for life, and a shard that is too full or
//! too empty is replaced by a copy. Shards are many, so one copy is short, and their limits differ,
//! so that they do not all grow at the same moment.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::hash::{GOLDEN, fold};
use crate::platform::{AtomicU64, SHARD_BITS, Words, placement_seed};

pub(crate) const SHARDS: usize = 1 << SHARD_BITS;
const SLOTS_MIN: usize = 8;

// A slot is a tag and a word. The shard implies the top bits of the hash, which leaves the tag
// room for the rest of it and these two flags.
const TAKEN: u64 = 1;
const PRESENT: u64 = 2;

/// The hash by which keys are sharded and iterated.
#[inline(always)]
pub(crate) fn hash_of(key: u64) -> u64 {
    key.wrapping_mul(GOLDEN)
}

#[inline(always)]
pub(crate) fn shard_of(hash: u64) -> usize {
    (hash >> (64 - SHARD_BITS)) as usize
}

#[inline(always)]
fn tag_of(hash: u64) -> u64 {
    hash << SHARD_BITS | TAKEN | PRESENT
}

pub(crate) struct Table {
    /// The address of each shard, or zero.
    shards: Words,
    seed: u64,
}

pub(crate) struct Shard {
    slots: Words,
    // Only the writer uses the counts.
    taken: AtomicU64,
    present: AtomicU64,
}

/// A shard that has been replaced. Readers that began earlier may still be inside it.
pub(crate) struct Retired(u64);

impl Table {
    pub(crate) fn new() -> Self {
        Self {
            shards: Words::zeroed(SHARDS),
            seed: placement_seed(),
        }
    }

    /// # Safety
    /// The caller is the writer, or has held a snapshot since before the call.
    #[inline(always)]
    unsafe fn shard(&self, number: usize) -> Option<&Shard> {
        // Acquire: a shard is filled before it is published.
        let address = self.shards[number].load(Acquire);
        // SAFETY: a replaced shard is kept until all snapshots from before that commit have ended.
        unsafe { ptr::with_exposed_provenance::<Shard>(address as usize).as_ref() }
    }

    /// # Safety
    /// The caller is the writer, or holds a snapshot.
    #[inline(always)]
    pub(crate) unsafe fn get(&self, key: u64) -> Option<u64> {
        let hash = hash_of(key);
        // SAFETY: the same contract.
        let (slot, tag) = unsafe { self.shard(shard_of(hash)) }?.find(tag_of(hash), self.seed);
        (tag & PRESENT != 0).then(|| slot[1].load(Acquire))
    }

    /// The hashes and words in one shard, in no order.
    ///
    /// # Safety
    /// The caller is the writer, or holds a snapshot for as long as it uses the iterator.
    #[inline]
    pub(crate) unsafe fn entries(&self, number: usize) -> Option<impl Iterator<Item = (u64, u64)>> {
        let top = (number as u64) << (64 - SHARD_BITS);
        // SAFETY: the same contract.
        let shard = unsafe { self.shard(number) }?;
        Some(
            shard
                .entries()
                .map(move |(tag, word)| (top | tag >> SHARD_BITS, word)),
        )
    }

    /// Sets or removes a key. Returns the shard that this replaced, if any.
    ///
    /// # Safety
    /// The caller is the writer, and keeps the result until earlier snapshots have ended.
    pub(crate) unsafe fn set(&self, key: u64, word: Option<u64>) -> Option<Retired> {
        let hash = hash_of(key);
        let (number, tag) = (shard_of(hash), tag_of(hash));
        // SAFETY: the same contract.
        let old = unsafe { self.shard(number) };
        if let Some(shard) = old {
            shard.set(tag, word, self.seed);
            if shard.fits(number) {
                return None;
            }
        }
        let new = Shard::with_room(number, old.map_or(1, |shard| shard.present.load(Relaxed)));
        match old {
            Some(shard) => shard
                .entries()
                .for_each(|(t, w)| new.set(t, Some(w), self.seed)),
            None => new.set(tag, word, self.seed),
        }
        let address = Box::into_raw(Box::new(new)).expose_provenance() as u64;
        let replaced = self.shards[number].load(Relaxed);
        self.shards[number].store(address, Release);
        old.map(|_| Retired(replaced))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        for address in self.shards.iter().map(|shard| shard.load(Relaxed)) {
            if address != 0 {
                drop(Retired(address));
            }
        }
    }
}

/// How many slots may be taken: from 3/8 of them in the first shard to 3/4 in the last.
fn taken_max(number: usize, slots: usize) -> u64 {
    slots as u64 * 3 * (SHARDS + number) as u64 / (8 * SHARDS as u64)
}

impl Shard {
    fn with_room(number: usize, entries: u64) -> Self {
        let mut slots = SLOTS_MIN;
        // The spare quarter pays for the next copy.
        while taken_max(number, slots) * 3 < entries * 4 {
            slots *= 2;
        }
        Self {
            slots: Words::zeroed(2 * slots),
            taken: AtomicU64::new(0),
            present: AtomicU64::new(0),
        }
    }

    fn fits(&self, number: usize) -> bool {
        let slots = self.slots.len() / 2;
        let limit = taken_max(number, slots);
        let sparse = slots > SLOTS_MIN && self.present.load(Relaxed) <= limit / 8;
        self.taken.load(Relaxed) <= limit && !sparse
    }

    /// The slot of `wanted`, or the free one where it would go, and the tag seen there.
    #[inline(always)]
    fn find(&self, wanted: u64, seed: u64) -> (&[AtomicU64; 2], u64) {
        let (slots, _) = self.slots.as_chunks::<2>();
        let mut position = fold(wanted ^ seed) as usize;
        // A shard is replaced before it is full, so this ends.
        loop {
            let slot = &slots[position & (slots.len() - 1)];
            // Acquire, here and for the word: whoever sees an update sees its undo record.
            let tag = slot[0].load(Acquire);
            if tag | PRESENT == wanted || tag == 0 {
                return (slot, tag);
            }
            position = position.wrapping_add(1);
        }
    }

    fn set(&self, tag: u64, word: Option<u64>, seed: u64) {
        let add =
            |count: &AtomicU64, n| count.store(count.load(Relaxed).wrapping_add_signed(n), Relaxed);
        let (slot, found) = self.find(tag, seed);
        match word {
            Some(word) => {
                slot[1].store(word, Release);
                if found != tag {
                    slot[0].store(tag, Release);
                    add(&self.present, 1);
                    add(&self.taken, (found == 0).into());
                }
            }
            None if found == tag => {
                slot[0].store(tag & !PRESENT, Release);
                add(&self.present, -1);
            }
            None => {}
        }
    }

    fn entries(&self) -> impl Iterator<Item = (u64, u64)> {
        self.slots
            .as_chunks::<2>()
            .0
            .iter()
            .filter_map(|[tag, word]| {
                let tag = tag.load(Acquire);
                (tag & PRESENT != 0).then(|| (tag, word.load(Acquire)))
            })
    }
}

impl Retired {
    fn shard(&self) -> *mut Shard {
        ptr::with_exposed_provenance_mut(self.0 as usize)
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        // SAFETY: the shard lives until `self` is dropped.
        let slots = unsafe { &(*self.shard()).slots };
        (size_of::<Shard>() + slots.len() * size_of::<u64>()) as u64
    }
}

impl Drop for Retired {
    fn drop(&mut self) {
        // SAFETY: the shard came from a box, and `Table::set` has us kept until no reader is in it.
        drop(unsafe { Box::from_raw(self.shard()) });
    }
}
