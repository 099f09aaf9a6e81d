//! The writer's private state, and the steps of a commit.

use std::cell::RefCell;
use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::adapter::Adapter;
use crate::checkpoint::indexes::Flaw;
use crate::descriptor::certify::{Section, certify};
use crate::descriptor::encode::{Copies, Encoding, encode_updates};
use crate::descriptor::stage::{Next, Staged, stage};
use crate::engine::collection::Collection;
use crate::engine::history::{History, Limits};
use crate::engine::shared::Shared;
use crate::error::{Conflict, DescriptorError, EncodeError};
use crate::hash::roll;
use crate::id::{Clock, ObjectId, Space};
use crate::platform::Arc;
use crate::scratch::{KEPT_ENTRIES_MAX, Scratch};
use crate::shape::depth::Depth;

/// Looking at the readers costs a cache miss for each, so commits do it once in this many updates,
/// or in as many as there are slots for readers.
const REFRESH_UPDATES: usize = 128;
/// Or sooner, when old values have piled up by this much.
const REFRESH_BYTES: u64 = 1 << 20;
/// A commit frees twice what it adds, and this much more, so a backlog always drains.
const COMMIT_WORK: usize = 32;
/// The freeing that one idle step does, in records.
const COLLECT_WORK: usize = 1024;
/// The horizon moves through records that have long left the cache, so they are fetched ahead.
const HORIZON_AHEAD_COMMITS: usize = 8;

/// There is exactly one for each [`Shared`]: having it mutably is what makes a caller the writer.
pub(crate) struct Committer {
    shared: Arc<Shared>,
    pub(crate) history: History,
    /// How many of the latest updates certification remembers, at least. Never zero.
    pub(crate) horizon_updates: u64,
    pub(crate) digest: u64,
    pub(crate) last_updates: Vec<ObjectId>,
    /// If the store follows another layout than its schema's.
    adapter: Option<std::sync::Arc<Adapter>>,
    /// The collections do not hold the contents that the followed layout began with.
    pub(crate) needs_checkpoint: bool,
    pub(crate) index_flaws: Vec<Flaw>,
    limits: Limits,
    /// There may be more to free within those limits.
    has_backlog: bool,
    updates_until_refresh: usize,
    old_bytes_at_refresh: u64,
    sections: Vec<Section>,
    copies: Copies,
    staged: Vec<Staged>,
}

impl Committer {
    pub(crate) fn new(shared: Shared, history: History, horizon_updates: u64, digest: u64) -> Self {
        shared.publish_sizes(&history);
        Self {
            shared: Arc::new(shared),
            history,
            horizon_updates,
            digest,
            last_updates: Vec::new(),
            adapter: None,
            needs_checkpoint: false,
            index_flaws: Vec::new(),
            limits: Limits::default(),
            has_backlog: false,
            updates_until_refresh: REFRESH_UPDATES,
            old_bytes_at_refresh: 0,
            sections: Vec::new(),
            copies: Copies::default(),
            staged: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn adapter(&self) -> Option<&std::sync::Arc<Adapter>> {
        self.adapter.as_ref()
    }

    pub(crate) fn set_adapter(&mut self, adapter: Option<std::sync::Arc<Adapter>>) {
        for (index, collection) in (0..).zip(self.shared().collections.iter()) {
            let is_new = !Adapter::form(adapter.as_deref(), index).is_listed();
            collection.is_new.store(is_new, Relaxed);
            collection.was_new.fetch_or(is_new, Relaxed);
        }
        self.adapter = adapter;
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.shared
    }

    #[inline]
    pub(crate) fn certify(
        &mut self,
        descriptor: &[u8],
    ) -> Result<Result<(), Conflict>, DescriptorError> {
        if self.needs_checkpoint {
            return Err(DescriptorError::NeedsCheckpoint);
        }
        // A value's own code may have panicked in an exclusive run.
        self.drop_copies();
        // SAFETY: we are the writer.
        unsafe {
            certify(
                &self.shared,
                &self.history.written,
                descriptor,
                &mut self.sections,
            )
        }
    }

    /// Commits a run on this store that began at the last commit.
    ///
    /// Its updates take the way of a descriptor's, so that both modes store exactly the same values.
    pub(crate) fn commit(
        &mut self,
        scratch: &mut Scratch,
        depth: Depth,
        buffer: &mut Vec<u8>,
    ) -> Result<Clock, EncodeError> {
        self.drop_copies();
        // A cell in the committer itself would keep `Certified` from being `Sync`.
        let copies = RefCell::new(std::mem::take(&mut self.copies));
        let encoding = Encoding {
            exclusive: Some(&copies),
            depth,
            adapter: self.adapter.as_deref(),
        };
        let collections = &self.shared.collections;
        // SAFETY: we are the writer, and keep the copies to ourselves.
        let encoded =
            unsafe { encode_updates(collections, scratch, encoding, buffer, &mut self.sections) };
        self.copies = copies.into_inner();
        let committed = encoded.and_then(|()| {
            scratch.clear();
            match self.needs_checkpoint {
                true => Err(DescriptorError::NeedsCheckpoint),
                false => self.apply(buffer),
            }
            .map_err(as_encode_error)
        });
        self.drop_copies();
        committed
    }

    #[inline]
    fn drop_copies(&mut self) {
        let copies = &mut self.copies.queue;
        if !copies.is_empty() || copies.capacity() > KEPT_ENTRIES_MAX {
            *copies = Default::default();
        }
    }

    /// Commits the descriptor that was last certified.
    pub(crate) fn apply(&mut self, descriptor: &[u8]) -> Result<Clock, DescriptorError> {
        let digest = self
            .stage(descriptor)
            .inspect_err(|_| self.staged.clear())?;
        self.last_updates.clear();
        self.last_updates
            .shrink_to(KEPT_ENTRIES_MAX.max(self.staged.len()));
        if self.staged.is_empty() {
            return Ok(self.shared.clock());
        }
        let clock = Clock(self.shared.clock().0 + 1);
        for staged in self.staged.drain(..) {
            self.last_updates.push(staged.id);
            // SAFETY: we are the writer, and have staged this for these collections.
            unsafe { install(&self.shared.collections, &mut self.history, clock, staged) };
        }
        self.shared.publish(clock, self.next_horizon());
        self.digest = roll(digest, clock.0);
        self.staged.shrink_to(KEPT_ENTRIES_MAX);
        self.free_share(self.last_updates.len());
        Ok(clock)
    }

    fn stage(&mut self, descriptor: &[u8]) -> Result<u64, DescriptorError> {
        // A value's decoder may have panicked the last time.
        self.staged.clear();
        self.sections
            .iter()
            .try_fold(self.digest, |digest, section| {
                // SAFETY: we are the writer.
                unsafe {
                    stage(
                        &self.shared.collections,
                        self.adapter.as_deref(),
                        descriptor,
                        section,
                        (&mut self.copies.queue, &mut self.history.spares),
                        &mut self.staged,
                        digest,
                    )
                }
            })
    }

    /// Just before the oldest commit that has one of the remembered updates.
    fn next_horizon(&self) -> Clock {
        let records = self.history.log().records();
        match records.positions().end.checked_sub(self.horizon_updates) {
            Some(oldest) => {
                let ahead = HORIZON_AHEAD_COMMITS * self.last_updates.len();
                records.prefetch(oldest + ahead as u64);
                Clock(records.get(oldest).clock.0 - 1)
            }
            None => self.shared.horizon(),
        }
    }

    fn free_share(&mut self, updates: usize) {
        self.updates_until_refresh = self.updates_until_refresh.saturating_sub(updates);
        if self.updates_until_refresh == 0
            || self.history.old_bytes() >= self.old_bytes_at_refresh + REFRESH_BYTES
        {
            self.refresh_limits();
        }
        if self.has_backlog {
            self.free(2 * updates + COMMIT_WORK);
        }
        self.shared.publish_sizes(&self.history);
    }

    pub(crate) fn collect(&mut self) -> bool {
        self.refresh_limits();
        self.free(COLLECT_WORK);
        self.shared.publish_sizes(&self.history);
        self.has_backlog
    }

    fn refresh_limits(&mut self) {
        self.limits = self.shared.limits();
        self.has_backlog = true;
        self.updates_until_refresh = REFRESH_UPDATES.max(self.shared.readers.slots());
        self.old_bytes_at_refresh = self.history.old_bytes();
    }

    fn free(&mut self, work: usize) {
        // SAFETY: the limits are from a look at the readers, and no later reader can go behind them.
        self.has_backlog = unsafe { self.history.free(self.limits, work) };
        self.old_bytes_at_refresh = self.old_bytes_at_refresh.min(self.history.old_bytes());
    }
}

impl Drop for Committer {
    fn drop(&mut self) {
        // Their values go back to the pools while we are still the writer.
        self.drop_copies();
        self.staged.clear();
        self.shared.keep_history(std::mem::take(&mut self.history));
    }
}

/// A run's own updates are refused only if a value that decoded once does not decode twice.
fn as_encode_error(error: DescriptorError) -> EncodeError {
    match error {
        DescriptorError::Mismatch { collection, reason } => EncodeError::new(&collection, reason),
        other => EncodeError::new("?", other),
    }
}

/// Logs the old word of an object, then stores the new one.
///
/// # Safety
/// The caller is the writer, and a staged value has the type of its collection.
#[inline]
unsafe fn install(collections: &[Collection], history: &mut History, clock: Clock, staged: Staged) {
    let Staged { id, next } = staged;
    let collection = &collections[id.collection as usize];
    let word = match next {
        Next::Value(value) => Some(value.into_word()),
        Next::Counter(count) => Some(count),
        Next::Absent => None,
        // SAFETY: the draft that follows drops that word from the tree.
        Next::Replaces(old) => return unsafe { history.record(collection, id, clock, old) },
        // SAFETY: we are the writer, and store the word below.
        Next::Version(draft) => unsafe {
            Some(history.replace_version((id.collection, collection), clock, *draft))
        },
    };
    match id.space {
        Space::Dense => {
            let place = &collection.dense[id.key as usize];
            // SAFETY: that is the word which we replace next.
            unsafe { history.record(collection, id, clock, Some(place.load(Relaxed))) };
            // Release: whoever sees the word sees its value and the undo record.
            place.store(word.expect("a dense object is never absent"), Release);
        }
        // SAFETY: we are the writer, record the word that we replace, and retire the old shard.
        Space::Sparse => unsafe {
            let log = |old| history.record(collection, id, clock, old);
            if let Some(shard) = collection.sparse().table.set(id.key, word, log) {
                history.retire(clock, shard);
            }
        },
    }
}
