//! Old versions and undo records, and their garbage collection in small steps.
//!
//! An old *value* is needed only by readers, so it is freed once no open snapshot is that old. Its
//! undo *record* is also needed by certification, so it stays until it is behind the horizon too.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::collection::{Collection, MAP_CONTENTS};
use super::log::Log;
use super::ordered::spares::Spares;
use super::ordered::written::Written;
use super::ordered::{Draft, OldVersion, Version};
use super::shard::OwnedShard;
use crate::id::{Clock, ObjectId};
use crate::value::codec::{Owned, boxed_size_bytes};

/// What freeing a chunk or a shard counts for, in records.
const BLOCK_WORK: usize = 32;
const KEPT_VALUES_MAX: usize = 512;

#[derive(Default)]
pub(crate) struct History {
    log: Log,
    /// Replaced values, with the clock of the commit that replaced them.
    values: VecDeque<(Clock, Owned)>,
    /// The same for shards, and for the versions of ordered maps.
    shards: VecDeque<(Clock, OwnedShard)>,
    versions: VecDeque<(Clock, OldVersion)>,
    pub(crate) written: Written,
    pub(crate) spares: Spares,
    old_bytes: u64,
}

/// The commits up to which things may be freed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limits {
    pub(crate) values: Clock,
    pub(crate) records: Clock,
}

/// The memory of an old value, with its place in the list.
#[inline]
fn held_bytes(old: &Owned) -> u64 {
    // SAFETY: a history holds only values that are not stored in place, and is the writer's.
    size_of::<(Clock, Owned)>() as u64 + unsafe { boxed_size_bytes(old.word()) }
}

impl History {
    #[inline]
    pub(crate) fn log(&self) -> &Log {
        &self.log
    }

    /// The memory in old values and replaced shards.
    pub(crate) fn old_bytes(&self) -> u64 {
        self.old_bytes
    }

    /// Logs an update, and takes over the value that it replaces.
    ///
    /// # Safety
    /// `old` is nothing, or the word that the object holds and is about to lose.
    #[inline(always)]
    pub(crate) unsafe fn record(
        &mut self,
        collection: &Collection,
        id: ObjectId,
        clock: Clock,
        old: Option<u64>,
    ) {
        if let Some(word) = old.filter(|_| collection.is_boxed(id.space)) {
            // SAFETY: the word is boxed, and the collection gives it up. We are the writer's.
            let value = unsafe { Owned::from_word(word, collection.declared.codec) };
            self.old_bytes += held_bytes(&value);
            self.values.push_back((clock, value));
        }
        collection
            .stripes(id.space)
            .record(&mut self.log, id, clock, old);
    }

    pub(crate) fn retire(&mut self, clock: Clock, shard: OwnedShard) {
        self.old_bytes += shard.size_bytes();
        self.shards.push_back((clock, shard));
    }

    /// Logs the keys of a draft, takes over the version that it replaces, and returns its word.
    ///
    /// # Safety
    /// The caller is the writer, and stores that word in `MAP_CONTENTS` as part of commit `clock`.
    pub(crate) unsafe fn replace_version(
        &mut self,
        (index, collection): (u32, &Collection),
        clock: Clock,
        draft: Draft,
    ) -> u64 {
        // SAFETY: we are the writer.
        let end = &unsafe { collection.newest_version() }.later;
        let later = self.written.push(index, end, clock, &draft.keys);
        let word = collection.dense[MAP_CONTENTS].load(Relaxed);
        // SAFETY: the collection gives it up, and it is kept until no snapshot is before `clock`.
        let (tree, old) = unsafe {
            let (tree, replaced) = draft.tree.finish();
            (tree, OldVersion::new(word, replaced))
        };
        self.old_bytes += old.size_bytes;
        self.versions.push_back((clock, old));
        // The collection owns them from now on.
        draft
            .values
            .into_iter()
            .for_each(|value| _ = value.into_word());
        Version { tree, later }.into_word()
    }

    /// Does about `work` records' worth of freeing of each kind. True if that was not enough.
    ///
    /// # Safety
    /// No snapshot is or will be older than `limits.values`, and no protected clock older than
    /// `limits.records`.
    #[inline]
    pub(crate) unsafe fn free(&mut self, limits: Limits, work: usize) -> bool {
        let blocks = work.div_ceil(BLOCK_WORK);
        let more_values = (0..work).all(|_| self.free_value(limits.values));
        let more_shards = (0..blocks).all(|_| self.free_shard(limits.values));
        // SAFETY: the same contract.
        let more_chunks = (0..blocks).all(|_| unsafe { self.free_chunk(limits.records) });
        let more_versions = (0..work).all(|_| self.free_version(limits.values));
        let more_keys = (0..work).all(|_| self.written.forget_one(limits.records));
        more_values || more_shards || more_chunks || more_versions || more_keys
    }

    #[inline]
    fn free_version(&mut self, limit: Clock) -> bool {
        let Some((_, version)) = self.versions.pop_front_if(|(clock, _)| *clock <= limit) else {
            return false;
        };
        self.old_bytes -= version.size_bytes;
        version.recycle(&mut self.spares);
        true
    }

    #[inline]
    fn free_value(&mut self, limit: Clock) -> bool {
        let Some((_, value)) = self.values.pop_front_if(|(clock, _)| *clock <= limit) else {
            return false;
        };
        self.old_bytes -= held_bytes(&value);
        // A long reader does not leave a long list behind.
        if self.values.capacity() > KEPT_VALUES_MAX.max(8 * self.values.len()) {
            self.values
                .shrink_to(KEPT_VALUES_MAX.max(2 * self.values.len()));
        }
        true
    }

    #[inline]
    fn free_shard(&mut self, limit: Clock) -> bool {
        let freed = self.shards.pop_front_if(|(clock, _)| *clock <= limit);
        freed
            .inspect(|(_, shard)| self.old_bytes -= shard.size_bytes())
            .is_some()
    }

    #[inline]
    unsafe fn free_chunk(&mut self, limit: Clock) -> bool {
        let last = self.log.oldest_chunk_last();
        let records = self.log.records();
        let unneeded = last < records.positions().end && records.get(last).clock <= limit;
        if unneeded {
            // SAFETY: it is full, and walks stop short of records as old as a protected clock.
            unsafe { self.log.free_oldest_chunk() };
        }
        unneeded
    }
}
