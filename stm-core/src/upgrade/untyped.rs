//! A store with no program, which stands in for the old one until a migration.

use std::sync::Arc;

use crate::adapter::{Adapter, Form};
use crate::committer::Committer;
use crate::engine::collection::Declaration;
use crate::engine::history::History;
use crate::engine::shared::Shared;
use crate::layout::{Entries, Layout};
use crate::schema::Schema;
use crate::value::bucket::Buckets;
use crate::value::codec::Owned;
use crate::value::encoding::Unstorable;
use crate::value::raw::{self, Raw, with_bytes};
use crate::wire::Input;
use crate::writer::Writer;

impl Writer {
    /// A store of the `stored` layout that holds each value as its bytes.
    ///
    /// It certifies and applies descriptors, and writes checkpoints, just as a typed store does.
    /// It cannot know the initial contents, so it must first [restore](Writer::restore) a checkpoint.
    #[doc(hidden)]
    pub fn untyped(stored: &Layout) -> Self {
        let (mut schema, mut forms) = (Schema::new(), Vec::new());
        for collection in stored.collections() {
            let word = collection.word();
            let inline = word.inline_codec();
            let buckets = || Arc::new(collection.entries()) as Arc<dyn Buckets>;
            schema.declared.push(Declaration {
                name: collection.name().into(),
                kind: collection.engine_kind(),
                codec: inline.unwrap_or(&Raw),
                buckets: collection.has_buckets().then(buckets),
                is_key: |_| true,
                indexers: Vec::new(),
                is_index: false,
            });
            forms.push(inline.map_or(Form::Raw(word.shape), |_| Form::Own));
        }
        // No handle belongs to this schema, so nothing looks for the collections yet.
        let shared = Shared::new(schema.id, Vec::new());
        let mut committer = Committer::new(shared, History::default(), schema.horizon_updates, 0);
        committer.needs_checkpoint = true;
        committer.set_adapter(Some(Arc::new(Adapter {
            schema: schema.id,
            layout: stored.clone(),
            forms,
        })));
        let writer = Self::new(schema, committer);
        writer.layout.get_or_init(|| stored.clone());
        writer
    }

    /// Whether the store's contents are unknown, so that it refuses all work but a restore.
    #[doc(hidden)]
    pub fn needs_checkpoint(&self) -> bool {
        self.committer.needs_checkpoint
    }

    /// False for an untyped store with a type whose fingerprint may not follow from its shape.
    #[doc(hidden)]
    pub fn has_exact_digest(&self) -> bool {
        !self.schema.is_untyped() || self.layout().is_regular()
    }
}

/// The buckets of an untyped store. Each was split by its shape when it was decoded.
impl Buckets for Entries {
    unsafe fn len(&self, word: u64) -> u64 {
        let len = |bytes: &[u8]| {
            self.take_bucket(&mut Input(bytes))
                .map_or(1, |entries| entries.len())
        };
        // SAFETY: the caller vouches for the word.
        unsafe { with_bytes(word, len) as u64 }
    }

    unsafe fn merge(&self, newer: Owned, older: u64) -> Result<Owned, Unstorable> {
        // Equal keys may have other bytes if they hold a set, so they are compared by a second hash.
        let is_same = |a: &[u8], b: &[u8]| {
            a == b || self.key.keyed_fingerprint(1, a) == self.key.keyed_fingerprint(1, b)
        };
        let merge = |new: &[u8], old: &[u8]| {
            let [mut entries, mut kept] =
                [new, old].map(|bytes| self.take_bucket(&mut Input(bytes)).unwrap_or_default());
            kept.retain(|old| !entries.iter().any(|new| is_same(new[0], old[0])));
            (!kept.is_empty()).then(|| {
                entries.append(&mut kept);
                raw::owned(&Self::put_bucket(&entries))
            })
        };
        // SAFETY: the caller vouches for both words.
        let merged =
            unsafe { with_bytes(newer.word(), |new| with_bytes(older, |old| merge(new, old))) };
        Ok(merged.unwrap_or(newer))
    }
}
