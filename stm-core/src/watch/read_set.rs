//! What a run has read, kept after the run has ended.

use std::fmt;

use super::{Bucket, Piece, block};
use crate::engine::ordered::span::{Cut, Span, Spans};
use crate::engine::ordered::written::WeakLater;
use crate::engine::snapshot::Snapshot;
use crate::id::{Clock, ObjectId, StoreId};
use crate::store::Store;

/// What one object or one end of a range takes, here and in the [`Watches`](super::Watches).
const PIECE_BYTES: usize = 192;

/// The objects and the ranges that a run has read. It keeps nothing of the store alive.
pub struct ReadSet {
    store: StoreId,
    start: Clock,
    /// `None` if there were too many to list, so that any commit counts as a change.
    objects: Option<Vec<ObjectId>>,
    scans: Vec<Scanned>,
}

/// The ranges that were read in one ordered map, and the commits to that map since.
struct Scanned {
    collection: u32,
    spans: Spans,
    later: WeakLater,
}

impl ReadSet {
    pub(crate) fn new(
        snapshot: &Snapshot<'_>,
        objects: Option<Vec<ObjectId>>,
        spans: impl Iterator<Item = (u32, Spans)>,
    ) -> Self {
        let scanned = |(collection, spans)| {
            let version = snapshot.version(&snapshot.collections[collection as usize]);
            let later = version.later.downgrade();
            Scanned {
                collection,
                spans,
                later,
            }
        };
        let spans = spans.filter(|(_, spans)| objects.is_some() && !spans.is_empty());
        Self {
            store: snapshot.store,
            start: snapshot.clock(),
            scans: spans.map(scanned).collect(),
            objects,
        }
    }

    /// Whether no commit can change it.
    pub fn is_empty(&self) -> bool {
        self.objects.as_ref().is_some_and(Vec::is_empty) && self.scans.is_empty()
    }

    /// Whether a commit after the run's start has written any of it. True also if that start is
    /// behind the horizon, or if `store` has replaced the one that the run read.
    pub fn has_changed(&self, store: &Store) -> bool {
        let is_written = |it: &Scanned| {
            it.later
                .upgrade()
                .is_none_or(|later| later.wrote_in(&it.spans))
        };
        match &self.objects {
            _ if store.shared.id != self.store => true,
            None => store.clock() != self.start,
            Some(objects) => {
                store.changed_since(self.start, objects) || self.scans.iter().any(is_written)
            }
        }
    }

    /// About how much memory it takes to keep and to watch.
    pub fn size_bytes(&self) -> usize {
        let cut_bytes = |cut: &Cut| match cut {
            Cut::At(key, _) => PIECE_BYTES + 2 * size_of_val(&**key),
            Cut::End => PIECE_BYTES,
        };
        let spans = self
            .spans()
            .map(|(_, it)| cut_bytes(&it.start) + cut_bytes(&it.end));
        self.objects.as_ref().map_or(0, Vec::len) * PIECE_BYTES + spans.sum::<usize>()
    }

    fn spans(&self) -> impl Iterator<Item = (u32, &Span)> {
        (self.scans.iter()).flat_map(|it| it.spans.iter().map(|span| (it.collection, span)))
    }

    pub(super) fn pieces(&self) -> impl Iterator<Item = Piece> {
        let everything = self.objects.is_none().then_some(Bucket::EVERYTHING);
        let buckets = self.objects.iter().flatten().map(Bucket::of_object);
        (buckets.chain(everything))
            .map(|bucket| Piece {
                bucket,
                range: None,
            })
            .chain(
                self.spans()
                    .flat_map(|(collection, span)| block::pieces(collection, span)),
            )
    }
}

impl fmt::Debug for ReadSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadSet")
            .field("start", &self.start)
            .finish_non_exhaustive()
    }
}
