//! The keys that commits wrote to ordered maps, for as long as certification needs them.
//!
//! The commits of one map form a linked list that grows at its end. Each version of the map points
//! to the commits after it, so a run can check its own ranges on any thread. The writer keeps a
//! pointer into the list for each commit within the horizon.

#![deny(unsafe_code)]

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock, Weak};

use super::span::Spans;
use crate::id::Clock;
use crate::value::key::Key;
use crate::wire::Input;

/// The commits to a map from some moment on, as far as they have happened.
#[derive(Clone, Default)]
pub(crate) struct Later(Arc<OnceLock<Commit>>);

/// It leads to those commits while the first is within the horizon, and keeps none of them alive.
pub(crate) struct WeakLater(Weak<OnceLock<Commit>>);

struct Commit {
    /// Each is a length and bytes.
    keys: Box<[u8]>,
    /// It is absent only while the commit is being freed.
    later: Option<Later>,
}

impl Later {
    /// In the order of their undo records.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::successors(self.0.get(), |commit| commit.later.as_ref()?.0.get()).flat_map(
            |commit| {
                let mut keys = Input(&commit.keys);
                std::iter::from_fn(move || keys.name().ok())
            },
        )
    }

    pub(crate) fn wrote_in(&self, spans: &Spans) -> bool {
        !spans.is_empty() && (self.keys()).any(|key| spans.contains(&Key::from_bytes(key)))
    }

    pub(crate) fn downgrade(&self) -> WeakLater {
        WeakLater(Arc::downgrade(&self.0))
    }

    fn size_bytes(&self) -> u64 {
        /// A commit's allocations and its places in the writer's lists.
        const OVERHEAD: usize = 96;
        (OVERHEAD + self.0.get().map_or(0, |commit| commit.keys.len())) as u64
    }
}

impl WeakLater {
    pub(crate) fn upgrade(&self) -> Option<Later> {
        self.0.upgrade().map(Later)
    }
}

/// A loop, because recursion along the list would overflow the stack.
impl Drop for Commit {
    fn drop(&mut self) {
        let take = |commit: &mut Self| Arc::into_inner(commit.later.take()?.0)?.into_inner();
        let mut next = take(self);
        while let Some(mut commit) = next {
            next = take(&mut commit);
        }
    }
}

/// The writer's ways into the lists of all ordered maps.
#[derive(Default)]
pub(crate) struct Written {
    /// By collection, each commit with the list that it begins.
    commits: Vec<VecDeque<(Clock, Later)>>,
    /// The collection of each of those, oldest first.
    order: VecDeque<u32>,
    size_bytes: u64,
}

impl Written {
    /// Adds a commit at the `end` of a collection's list, and returns the new end.
    pub(crate) fn push(
        &mut self,
        collection: u32,
        end: &Later,
        clock: Clock,
        keys: &[u8],
    ) -> Later {
        let later = Later::default();
        let commit = Commit {
            keys: keys.into(),
            later: Some(later.clone()),
        };
        assert!(end.0.set(commit).is_ok(), "a version is replaced once");
        if self.commits.len() <= collection as usize {
            (self.commits).resize_with(collection as usize + 1, VecDeque::new);
        }
        self.commits[collection as usize].push_back((clock, end.clone()));
        self.order.push_back(collection);
        self.size_bytes += end.size_bytes();
        later
    }

    /// The commits to a collection after `clock`, which is within the horizon, if there are any.
    pub(crate) fn after(&self, collection: u32, clock: Clock) -> Option<&Later> {
        let commits = self.commits.get(collection as usize)?;
        let first = commits.partition_point(|commit| commit.0 <= clock);
        commits.get(first).map(|commit| &commit.1)
    }

    /// The keys of the latest commit to a collection, if that is an ordered map.
    #[inline]
    pub(crate) fn last_keys(&self, collection: u32) -> Option<&[u8]> {
        let (_, last) = self.commits.get(collection as usize)?.back()?;
        Some(&last.0.get()?.keys)
    }

    /// Forgets the oldest commit, if it is not after `limit`.
    #[inline]
    pub(crate) fn forget_one(&mut self, limit: Clock) -> bool {
        let Some(&collection) = self.order.front() else {
            return false;
        };
        let commits = &mut self.commits[collection as usize];
        let Some((_, oldest)) = commits.pop_front_if(|commit| commit.0 <= limit) else {
            return false;
        };
        self.order.pop_front();
        self.size_bytes -= oldest.size_bytes();
        true
    }

    #[inline]
    pub(crate) fn size_bytes(&self) -> u64 {
        self.size_bytes
    }
}
