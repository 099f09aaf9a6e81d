//! Finding the waiting runs whose reads a commit has changed.
//!
//! Each read is filed in a *bucket*, and a commit looks up the buckets of what it wrote in a hash
//! table. An object has one bucket, and a range has two (see [`block`]). The work for a commit
//! therefore depends on what it writes and whom it wakes, and not on how many others wait.

#![deny(unsafe_code)]

mod block;
pub(crate) mod read_set;
pub(crate) mod write_set;

use std::collections::{BTreeMap, BTreeSet, btree_map, hash_map};
use std::fmt;

use smallvec::SmallVec;

use crate::engine::ordered::span::Cut;
use crate::hash::{KeyMap, roll};
use crate::id::ObjectId;
use crate::value::key::Key;
use block::{Edge, Scale};
use read_set::ReadSet;
use write_set::WriteSet;

/// A hash of what is watched. Two that collide only wake a run needlessly.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Bucket(u64);

impl Bucket {
    /// Every commit touches it.
    const EVERYTHING: Self = Self(0);

    /// Each has a successor, which ends its part of the entries.
    #[inline]
    fn of_hash(hash: u64) -> Self {
        Self(hash.min(u64::MAX - 1))
    }

    #[inline]
    fn of_object(id: &ObjectId) -> Self {
        let space = u64::from(id.collection) << 1 | id.space as u64;
        Self::of_hash(roll(roll(0, space), id.key))
    }
}

/// One part of a read set.
struct Piece {
    bucket: Bucket,
    /// For a part of a range, the scale of its block and the place where it stops in the block.
    range: Option<(Scale, Cut)>,
}

/// The read sets of waiting runs, each under an id.
pub struct Watches<I> {
    /// The id is never `None`, which leaves a bound below all the entries of a bucket.
    entries: BTreeSet<(Bucket, Cut, Option<I>)>,
    /// How many entries each bucket has.
    buckets: KeyMap<usize>,
    /// How many entries each scale has.
    scales: BTreeMap<Scale, usize>,
}

impl<I: Copy + Ord> Watches<I> {
    /// Watches all that a run has read. The caller must then ask the read set whether it
    /// [has changed](ReadSet::has_changed) already.
    pub fn insert(&mut self, id: I, read_set: &ReadSet) {
        for Piece { bucket, range } in read_set.pieces() {
            let (scale, cut) = range.unzip();
            if (self.entries).insert((bucket, cut.unwrap_or(Cut::End), Some(id))) {
                *self.buckets.entry(bucket.0).or_default() += 1;
                scale.inspect(|&scale| *self.scales.entry(scale).or_default() += 1);
            }
        }
    }

    /// Removes what is left of the watches that [`Watches::insert`] made.
    pub fn remove(&mut self, id: I, read_set: &ReadSet) {
        for Piece { bucket, range } in read_set.pieces() {
            let (scale, cut) = range.unzip();
            self.remove_entry(&(bucket, cut.unwrap_or(Cut::End), Some(id)), scale);
        }
    }

    /// The runs that read something in `writes`, in order. The watches that are touched are taken
    /// out, so further commits to a busy object find none. A run's other watches stay.
    pub fn take_touched(&mut self, writes: &WriteSet) -> Vec<I> {
        let mut ids = Vec::new();
        let objects = writes.objects.iter().map(Bucket::of_object);
        for bucket in objects.chain((!writes.is_empty()).then_some(Bucket::EVERYTHING)) {
            self.take(bucket, None, &mut ids);
        }
        for (collection, keys) in writes.keys_by_map() {
            let scales = self.scales.range(Scale::all_of(collection));
            let scales = SmallVec::<[Scale; 32]>::from_iter(scales.map(|(&scale, _)| scale));
            for key in keys.take_while(|_| !scales.is_empty()) {
                for &scale in &scales {
                    self.take(scale.bucket_of(&key), Some((scale, &key)), &mut ids);
                }
            }
        }
        ids.sort_unstable();
        ids.dedup();
        ids
    }

    /// Takes all the entries of an object's bucket, or those of a block's that have the key.
    #[inline]
    fn take(&mut self, bucket: Bucket, key: Option<(Scale, &Key)>, ids: &mut Vec<I>) {
        if !self.buckets.contains_key(&bucket.0) {
            return;
        }
        let [first, past] = [0, 1].map(|it| (Bucket(bucket.0 + it), Cut::start(), None));
        let entries = self.entries.range(first..past);
        let touched: Vec<_> = match key.map(|(scale, key)| (scale.edge, key)) {
            None => entries.cloned().collect(),
            Some((Edge::Start, key)) => entries
                .take_while(|it| it.1.precedes(key))
                .cloned()
                .collect(),
            Some((Edge::End, key)) => entries
                .rev()
                .take_while(|it| !it.1.precedes(key))
                .cloned()
                .collect(),
        };
        for entry in touched {
            self.remove_entry(&entry, key.map(|(scale, _)| scale));
            ids.extend(entry.2);
        }
    }

    fn remove_entry(&mut self, entry: &(Bucket, Cut, Option<I>), scale: Option<Scale>) {
        if !self.entries.remove(entry) {
            return;
        }
        if let hash_map::Entry::Occupied(mut count) = self.buckets.entry(entry.0.0) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        if let Some(btree_map::Entry::Occupied(mut count)) = scale.map(|it| self.scales.entry(it)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    /// Whether nothing is watched.
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.buckets.is_empty() && self.scales.is_empty()
    }
}

impl<I> Default for Watches<I> {
    fn default() -> Self {
        Self {
            entries: BTreeSet::new(),
            buckets: KeyMap::default(),
            scales: BTreeMap::new(),
        }
    }
}

impl<I> fmt::Debug for Watches<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watches").finish_non_exhaustive()
    }
}
