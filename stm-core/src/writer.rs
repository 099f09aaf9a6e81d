//! The writer's side of a store.

use std::cell::OnceCell;
use std::{fmt, io};

use crate::checkpoint::restore::restore;
use crate::checkpoint::write::Checkpoint;
use crate::committer::Committer;
use crate::descriptor::certify::prefetch;
use crate::engine::history::History;
use crate::engine::shared::Shared;
use crate::error::{Conflict, DescriptorError, EncodeError, RestoreError, SchemaError};
use crate::exclusive::Exclusive;
use crate::id::{Clock, ObjectId, RunId};
use crate::layout::Layout;
use crate::run::tx::Tx;
use crate::schema::Schema;
use crate::scratch::Scratch;
use crate::shape::depth::Depth;
use crate::store::Store;

/// The one thing that changes a store.
///
/// Writers that are given the same descriptors and exclusive runs in the same order reach the same
/// verdicts and the same contents, whoever reads their stores and whenever they were restored.
pub struct Writer {
    pub(crate) schema: Schema,
    /// The schema's, once it has been traced.
    pub(crate) layout: OnceCell<Layout>,
    store: Store,
    pub(crate) committer: Committer,
    buffer: Vec<u8>,
    depth: Depth,
}

/// A descriptor that has passed certification. Dropping it leaves the store as it is.
#[must_use = "a certified descriptor takes effect only when it is applied"]
pub struct Certified<'a> {
    committer: &'a mut Committer,
    descriptor: &'a [u8],
}

impl Schema {
    /// Builds the store, at clock zero and with its initial contents.
    pub fn build(self) -> Result<Writer, SchemaError> {
        let mut collections = self.allocate()?;
        (0..collections.len()).try_for_each(|index| self.initialise(&mut collections, index))?;
        if let Some(flaw) = self.build_indexes(&mut collections, |_| true).pop() {
            return Err(SchemaError::InitialValue(flaw.into()));
        }
        let shared = Shared::new(self.id, collections);
        let committer = Committer::new(shared, History::default(), self.horizon_updates, 0);
        Ok(Writer::new(self, committer))
    }

    /// Builds the store straight from a checkpoint. See [`Writer::restore`].
    pub fn restore(self, input: &mut (impl io::Read + ?Sized)) -> Result<Writer, RestoreError> {
        let committer = restore(&self, None, &mut &mut *input)?;
        Ok(Writer::new(self, committer))
    }
}

impl Writer {
    pub(crate) fn new(schema: Schema, committer: Committer) -> Self {
        let store = Store {
            shared: committer.shared().clone(),
        };
        Self {
            schema,
            store,
            committer,
            buffer: Vec::new(),
            layout: OnceCell::new(),
            depth: Depth::LIMITED,
        }
    }

    /// The readers' side.
    pub fn store(&self) -> Store {
        self.store.clone()
    }

    /// The last commit.
    #[inline]
    pub fn clock(&self) -> Clock {
        self.store.clock()
    }

    /// Global certification of a descriptor from [`Tx::encode`](crate::Tx::encode).
    ///
    /// The verdict is [`Conflict`] if a commit after the run's start updated something that it read,
    /// or if that start is behind the horizon or past the last commit. No value is decoded.
    #[inline]
    pub fn certify<'a>(
        &'a mut self,
        descriptor: &'a [u8],
    ) -> Result<Result<Certified<'a>, Conflict>, DescriptorError> {
        let verdict = self.committer.certify(descriptor)?;
        Ok(verdict.map(|()| Certified {
            committer: &mut self.committer,
            descriptor,
        }))
    }

    /// Starts to bring into the cache what certifying and applying a short descriptor will touch.
    /// Call it a few descriptors early. It changes nothing, whatever the bytes are.
    #[inline]
    pub fn prefetch(&self, descriptor: &[u8]) {
        // SAFETY: we are the writer.
        let _ = unsafe { prefetch(self.committer.shared(), descriptor) };
    }

    /// Begins a run that cannot conflict.
    #[inline]
    pub fn begin<'a>(&'a mut self, scratch: &'a mut Scratch, run: RunId) -> Exclusive<'a> {
        let tx = self.store.begin(scratch, run);
        Exclusive {
            tx,
            committer: &mut self.committer,
            buffer: &mut self.buffer,
            depth: self.depth,
        }
    }

    /// Commits a run as if it had been exclusive, for a caller that could not lend the writer out.
    ///
    /// # Panics
    ///
    /// If the run is of another store, or if anything has committed since it began.
    #[doc(hidden)]
    #[inline]
    pub fn commit(&mut self, tx: Tx<'_>) -> Result<Clock, EncodeError> {
        assert!(tx.is_on(&self.store.shared) && tx.clock() == self.clock());
        let exclusive = Exclusive {
            tx,
            committer: &mut self.committer,
            buffer: &mut self.buffer,
            depth: self.depth,
        };
        exclusive.commit()
    }

    /// Sets whether exclusive runs refuse values that nest too deeply, as they do at first. A log
    /// from before that limit must be replayed without it.
    #[doc(hidden)]
    pub fn limit_depth(&mut self, limited: bool) {
        self.depth = if limited {
            Depth::LIMITED
        } else {
            Depth::UNLIMITED
        };
    }

    /// The objects that the last commit updated: none, if it wrote nothing.
    #[inline]
    pub fn last_updates(&self) -> &[ObjectId] {
        &self.committer.last_updates
    }

    /// A rolling hash of all commits so far. It tells replicas apart that have drifted by accident.
    #[inline]
    pub fn digest(&self) -> u64 {
        self.committer.digest
    }

    /// Does a short step of freeing, and says whether more could be freed now.
    ///
    /// Commits do their own share, so this is only for a writer that is idle.
    pub fn collect(&mut self) -> bool {
        self.committer.collect()
    }

    /// Captures the store as it is, in microseconds, to be written out on any thread.
    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint::new(&self.committer)
    }

    /// Replaces the store by a new one with the contents of a checkpoint.
    ///
    /// It reads no byte past the checkpoint. Handles stay valid. Runs on the old store finish there,
    /// so call [`Writer::store`] again. Collections that the checkpoint lacks get their initial
    /// contents. After an error nothing has changed.
    pub fn restore(&mut self, input: &mut (impl io::Read + ?Sized)) -> Result<(), RestoreError> {
        let adapter = self.committer.adapter();
        self.replace(restore(&self.schema, adapter, &mut &mut *input)?);
        Ok(())
    }

    pub(crate) fn replace(&mut self, committer: Committer) {
        self.store = Store {
            shared: committer.shared().clone(),
        };
        self.committer = committer;
    }
}

impl Certified<'_> {
    /// Applies all the updates or none, and returns the new clock. With none the clock stays.
    #[inline]
    pub fn apply(self) -> Result<Clock, DescriptorError> {
        self.committer.apply(self.descriptor)
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Writer")
            .field("clock", &self.clock())
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for Certified<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Certified").finish_non_exhaustive()
    }
}
