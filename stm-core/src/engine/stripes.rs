//! Finds the undo records of an object.
//!
//! Objects share a few thousand stripes, which stay in the cache. A stripe holds the clock of its
//! last update, and a list of its records, newest first. If that clock is no later than a reader's
//! snapshot, the object has not changed. Otherwise the list is searched. Its records name their
//! objects, so there are no false conflicts.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crossbeam_utils::CachePadded;

use super::log::{Log, Record, RecordLink};
use crate::hash::GOLDEN;
use crate::id::{Clock, ObjectId};
use crate::platform::{ARRAY_STRIPE_BITS_MAX, AtomicU64, TABLE_STRIPE_BITS, Words, prefetch};

const CERTIFY_BATCH_KEYS: usize = 64;
/// Certification walks this many records for each batch of keys before it sorts the keys instead.
const BATCH_WALK_RECORDS: usize = 16 * CERTIFY_BATCH_KEYS;

pub(crate) struct Stripes {
    /// The newest of all the clocks. While nothing commits, a reader looks no further.
    latest: CachePadded<AtomicU64>,
    clocks: Words,
    heads: Words,
    multiplier: u64,
    shift: u32,
}

#[inline(always)]
fn stripe(key: u64, multiplier: u64, shift: u32) -> usize {
    (key.wrapping_mul(multiplier) >> shift) as usize
}

impl Stripes {
    /// Striped by the low bits of the index, so that neighbours never clash.
    pub(crate) fn for_array(len: usize) -> Self {
        let bits = len
            .clamp(2, 1 << ARRAY_STRIPE_BITS_MAX)
            .next_power_of_two()
            .ilog2();
        Self::new(bits, 1 << (64 - bits))
    }

    /// Striped by the top bits of the hash, so that each shard has stripes of its own.
    pub(crate) fn for_table() -> Self {
        Self::new(TABLE_STRIPE_BITS, GOLDEN)
    }

    fn new(bits: u32, multiplier: u64) -> Self {
        Self {
            latest: CachePadded::new(AtomicU64::new(0)),
            clocks: Words::zeroed(1 << bits),
            heads: Words::zeroed(1 << bits),
            multiplier,
            shift: 64 - bits,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.clocks.len()
    }

    #[inline(always)]
    pub(crate) fn stripe_of(&self, key: u64) -> usize {
        stripe(key, self.multiplier, self.shift)
    }

    /// Logs an update. The writer calls it before it stores the new word, with Release.
    #[inline(always)]
    pub(crate) fn record(&self, log: &mut Log, id: ObjectId, clock: Clock, old: Option<u64>) {
        let stripe = self.stripe_of(id.key);
        let (head, stripe_clock) = (&self.heads[stripe], &self.clocks[stripe]);
        let previous = RecordLink {
            address: head.load(Relaxed),
            clock: Clock(stripe_clock.load(Relaxed)),
        };
        let address = log.push(Record::new(id, clock, old, previous));
        head.store(address, Release); // Whoever sees the head sees its record.
        stripe_clock.store(clock.0, Release); // Whoever sees the clock sees a head as new.
        self.latest.store(clock.0, Relaxed); // The store of the word publishes it.
    }

    #[inline(always)]
    pub(crate) fn any_after(&self, clock: Clock) -> bool {
        self.latest.load(Relaxed) > clock.0
    }

    /// Whether anything in the stripe of `key` was updated after `clock`.
    #[inline(always)]
    pub(crate) fn clashes(&self, key: u64, clock: Clock) -> bool {
        self.clocks[self.stripe_of(key)].load(Relaxed) > clock.0
    }

    /// The same for many keys. It copies the fields, which would be loaded again after each atomic.
    #[inline(always)]
    pub(crate) fn clashes_after(&self, clock: Clock) -> impl Fn(u64) -> bool {
        let (clocks, multiplier, shift) = (&*self.clocks, self.multiplier, self.shift);
        move |key| clocks[stripe(key, multiplier, shift)].load(Relaxed) > clock.0
    }

    /// Whether the stripe of an array's element has reached `clock`.
    #[inline(always)]
    pub(crate) fn index_reaches(&self, index: usize, clock: Clock) -> bool {
        if self.latest.load(Relaxed) < clock.0 {
            return false;
        }
        let clocks = &*self.clocks;
        let stripe = index & (clocks.len() - 1);
        debug_assert_eq!(stripe, self.stripe_of(index as u64));
        // SAFETY: there is at least one stripe, so the mask is below their number.
        unsafe { clocks.get_unchecked(stripe) }.load(Relaxed) >= clock.0
    }

    #[inline]
    pub(crate) fn prefetch(&self, key: u64) {
        let stripe = self.stripe_of(key);
        prefetch(&self.clocks[stripe]);
        prefetch(&self.heads[stripe]);
    }

    /// Whether any of `keys` was updated after `clock`.
    ///
    /// # Safety
    /// `clock` is protected.
    #[inline]
    pub(crate) unsafe fn any_changed(
        &self,
        mut keys: impl ExactSizeIterator<Item = u64>,
        clock: Clock,
    ) -> bool {
        if !self.any_after(clock) {
            return false;
        }
        let mut clashing = [0; CERTIFY_BATCH_KEYS];
        let clashes = self.clashes_after(clock);
        let mut records_left = 0;
        while keys.len() > 0 {
            // Clashes cannot be predicted, so they are sifted out without a branch.
            let mut count = 0;
            for key in keys.by_ref().take(CERTIFY_BATCH_KEYS) {
                clashing[count % CERTIFY_BATCH_KEYS] = key;
                count += usize::from(clashes(key));
            }
            records_left += BATCH_WALK_RECORDS;
            for (done, &key) in clashing[..count].iter().enumerate() {
                if records_left == 0 {
                    let rest = clashing[done..count].iter().copied().chain(keys);
                    // SAFETY: the same contract.
                    return unsafe { self.any_listed(rest.collect(), clock) };
                }
                // SAFETY: the same contract.
                for record in unsafe { self.walk(self.stripe_of(key), clock) } {
                    if record.key == key {
                        return true;
                    }
                    records_left = records_left.saturating_sub(1);
                }
            }
        }
        false
    }

    /// Walks each list once, however many of the keys share it.
    ///
    /// # Safety
    /// `clock` is protected.
    #[cold]
    unsafe fn any_listed(&self, mut keys: Vec<u64>, clock: Clock) -> bool {
        keys.retain(|&key| self.clashes(key, clock));
        keys.sort_unstable_by_key(|&key| (self.stripe_of(key), key));
        let mut stripes = keys.chunk_by(|&a, &b| self.stripe_of(a) == self.stripe_of(b));
        stripes.any(|keys| {
            // SAFETY: the same contract.
            let mut walk = unsafe { self.walk(self.stripe_of(keys[0]), clock) };
            walk.any(|record| keys.binary_search(&record.key).is_ok())
        })
    }

    /// The records of `stripe` that are newer than `clock`, newest first.
    ///
    /// # Safety
    /// `clock` is protected for as long as the walk is used.
    #[inline]
    pub(crate) unsafe fn walk(&self, stripe: usize, clock: Clock) -> Walk {
        // The clock first: the head that follows it is at least as new, so it is not freed.
        let newest = Clock(self.clocks[stripe].load(Acquire));
        let address = self.heads[stripe].load(Acquire);
        Walk {
            next: RecordLink {
                clock: newest,
                address,
            },
            clock,
        }
    }
}

pub(crate) struct Walk {
    next: RecordLink,
    clock: Clock,
}

impl Walk {
    /// Identifies the record that comes next, if one does.
    #[inline]
    pub(crate) fn next_address(&self) -> Option<u64> {
        (self.next.clock > self.clock).then_some(self.next.address)
    }
}

impl Iterator for Walk {
    type Item = Record;

    #[inline]
    fn next(&mut self) -> Option<Record> {
        // SAFETY: the record is newer than a protected clock, and Acquire has shown it.
        let record = unsafe { Record::at(self.next_address()?) };
        self.next = record.previous;
        Some(record)
    }
}
