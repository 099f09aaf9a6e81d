//! Turning a descriptor's updates into new words, without touching the store.
//!
//! All that can fail, and all of the user's code, runs here. So a commit is all or nothing.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use super::certify::Section;
use super::encode::is_copied;
use super::{MERGE, POP, PUSH, REMOVE, SET};
use crate::adapter::{Adapter, Form, UNDECODABLE};
use crate::engine::collection::{Collection, Kind, MAP_CONTENTS, MAP_LEN, QUEUE_HEAD, QUEUE_TAIL};
use crate::engine::ordered::Draft;
use crate::engine::ordered::spares::Spares;
use crate::error::{DescriptorError, Malformed};
use crate::hash::roll;
use crate::id::{ObjectId, Space};
use crate::platform::prefetch;
use crate::value::codec::{Owned, Stored};
use crate::value::key::{object_key, put_key};
use crate::wire::Input;

const UNKNOWN_UPDATE: Malformed = Malformed("it holds an unknown kind of update");

/// An object and its next word. A value has the type of its collection.
pub(crate) struct Staged {
    pub(crate) id: ObjectId,
    pub(crate) next: Next,
}

pub(crate) enum Next {
    Value(Owned),
    Counter(u64),
    Absent,
    /// A key of an ordered map loses this word. Its next one is in the version that follows.
    Replaces(Option<u64>),
    Version(Box<Draft>),
}

/// Adds a section's updates to `staged`, and returns `digest` rolled over them.
///
/// # Safety
/// The caller is the writer of `collections`. Any `copies` were made with these updates.
#[inline]
pub(crate) unsafe fn stage(
    collections: &[Collection],
    adapter: Option<&Adapter>,
    descriptor: &[u8],
    section: &Section,
    (copies, spares): (&mut VecDeque<(Stored, usize)>, &mut Spares),
    staged: &mut Vec<Staged>,
    digest: u64,
) -> Result<u64, DescriptorError> {
    let collection = &collections[section.collection as usize];
    let form = Adapter::form(adapter, section.collection);
    if !form.is_listed() {
        return Err(DescriptorError::UnknownCollection(
            collection.name().to_owned(),
        ));
    }
    let mut stager = Stager {
        form,
        index: section.collection,
        collection,
        input: Input(&descriptor[section.updates.clone()]),
        copies,
        spares,
        last_digest: None,
        staged,
        digest: roll(digest, collection.name_digest),
    };
    match collection.declared.kind {
        Kind::Array { .. } => stager.array()?,
        Kind::Map { .. } => stager.map()?,
        Kind::Queue => stager.queue()?,
        Kind::Ordered => stager.ordered()?,
    }
    Ok(stager.digest)
}

/// Exists only on the writer's thread, so the newest words are alive and still.
struct Stager<'a> {
    index: u32,
    collection: &'a Collection,
    form: &'a Form,
    input: Input<'a>,
    /// Empty, unless the updates are those of an exclusive run.
    copies: &'a mut VecDeque<(Stored, usize)>,
    spares: &'a mut Spares,
    /// The digest of the value that was decoded last, if the decoder gave it.
    last_digest: Option<u64>,
    staged: &'a mut Vec<Staged>,
    digest: u64,
}

impl Stager<'_> {
    fn array(&mut self) -> Result<(), DescriptorError> {
        while !self.input.is_empty() {
            let index = self.input.varint()?;
            let word = usize::try_from(index)
                .ok()
                .and_then(|index| self.collection.dense.get(index));
            prefetch(word.ok_or_else(|| self.mismatch("it writes past the end of the array"))?);
            let value = self.value()?;
            self.push(Space::Dense, index, Next::Value(value))?;
        }
        Ok(())
    }

    fn map(&mut self) -> Result<(), DescriptorError> {
        let (collection, mut len) = (self.collection, self.counter(MAP_LEN));
        while !self.input.is_empty() {
            let (operation, key) = (self.input.byte()?, self.input.varint()?);
            // SAFETY: we are the writer.
            let old = unsafe { self.collection.sparse().table.get(key) };
            // SAFETY: each word is in the store, or has just come from the collection's codec.
            let entries = |word| unsafe { collection.entries_in(word) };
            if operation == REMOVE {
                len = len.wrapping_sub(entries(old));
                self.push(Space::Sparse, key, Next::Absent)?;
                continue;
            } else if operation != SET && operation != MERGE {
                return Err(UNKNOWN_UPDATE.into());
            }
            let mut value = self.value()?;
            // SAFETY: one word is in the store, and the other has just come from its codec.
            if !old.is_some_and(|old| unsafe { collection.is_same_key(value.word(), old) }) {
                if operation == MERGE && old.is_some() {
                    value = self.merged(value, old)?;
                }
                len = (len.wrapping_add(entries(Some(value.word())))).wrapping_sub(entries(old));
            }
            self.push(Space::Sparse, key, Next::Value(value))?;
        }
        self.set_counter(MAP_LEN, len)?;
        self.set_counter(MAP_CONTENTS, self.counter(MAP_CONTENTS).wrapping_add(1))
    }

    fn ordered(&mut self) -> Result<(), DescriptorError> {
        let mut draft = Box::new(Draft {
            // SAFETY: we are the writer.
            tree: unsafe { self.collection.newest_version().tree.edit() },
            keys: Vec::new(),
            values: Vec::new(),
        });
        let (mut len, mut last_key) = (self.counter(MAP_LEN), None);
        while !self.input.is_empty() {
            let (operation, key) = (self.input.byte()?, self.input.name()?);
            let key = self.collection.key(key).map_err(|why| self.mismatch(why))?;
            // A key that came twice would have its first value owned twice.
            if last_key.is_some_and(|last| last >= key) {
                return Err(Malformed("its keys are out of order").into());
            }
            let next = match operation {
                SET => Next::Value(self.value()?),
                REMOVE => Next::Absent,
                _ => return Err(UNKNOWN_UPDATE.into()),
            };
            let object = object_key(&key);
            self.mix(object, &next)?;
            let mut new = None;
            if let Next::Value(value) = next {
                new = Some(value.word());
                draft.values.push(value);
            }
            let old = draft.tree.set(&key, new, self.spares);
            len = len + u64::from(new.is_some()) - u64::from(old.is_some());
            put_key(&mut draft.keys, &key);
            self.push(Space::Sparse, object, Next::Replaces(old))?;
            last_key = Some(key);
        }
        self.set_counter(MAP_LEN, len)?;
        self.push(Space::Dense, MAP_CONTENTS as u64, Next::Version(draft))
    }

    /// Items get their positions only here, which is why pushes do not conflict.
    fn queue(&mut self) -> Result<(), DescriptorError> {
        let (mut head, mut tail) = (self.counter(QUEUE_HEAD), self.counter(QUEUE_TAIL));
        while !self.input.is_empty() {
            match self.input.byte()? {
                POP => {
                    for _ in 0..self.input.varint()? {
                        // SAFETY: we are the writer.
                        let item = unsafe { self.collection.sparse().table.get(head) };
                        let name = || self.collection.name().to_owned();
                        item.ok_or_else(|| DescriptorError::QueueTooShort(name()))?;
                        self.push(Space::Sparse, head, Next::Absent)?;
                        head = head.wrapping_add(1);
                    }
                }
                PUSH => {
                    let value = self.value()?;
                    self.push(Space::Sparse, tail, Next::Value(value))?;
                    tail = tail.wrapping_add(1);
                }
                _ => return Err(UNKNOWN_UPDATE.into()),
            }
        }
        self.set_counter(QUEUE_HEAD, head)?;
        self.set_counter(QUEUE_TAIL, tail)
    }

    #[inline(always)]
    fn value(&mut self) -> Result<Owned, DescriptorError> {
        let Form::Own = self.form else {
            let value = self.form.decode(self.collection, &mut self.input);
            return value.map_err(|reason| self.mismatch(reason));
        };
        let stored = if is_copied(self.collection, self.form)
            && let Some((copy, len)) = self.copies.pop_front()
        {
            self.input.bytes(len as u64)?;
            copy
        } else {
            let (codec, cells) = (self.collection.declared.codec, &self.collection.cells);
            // SAFETY: we are the writer, and whatever is staged stays with it.
            let stored = unsafe { codec.decode_into(cells, &mut self.input) };
            stored.ok_or_else(|| self.mismatch(UNDECODABLE))?
        };
        self.last_digest = Some(stored.digest);
        Ok(stored.value)
    }

    #[cold]
    fn merged(&mut self, value: Owned, old: Option<u64>) -> Result<Owned, DescriptorError> {
        self.last_digest = None;
        // SAFETY: one word is in the store, and the other has just come from its codec.
        let merged = unsafe { self.collection.merged(value, old) };
        merged.map_err(|_| self.mismatch("an entry does not survive its encoding"))
    }

    fn counter(&self, index: usize) -> u64 {
        self.collection.dense[index].load(Relaxed)
    }

    /// A counter that keeps its value is not an update, and conflicts with nothing.
    #[inline(always)]
    fn set_counter(&mut self, index: usize, value: u64) -> Result<(), DescriptorError> {
        if value == self.counter(index) {
            return Ok(());
        }
        self.push(Space::Dense, index as u64, Next::Counter(value))
    }

    #[inline(always)]
    fn mix(&mut self, key: u64, next: &Next) -> Result<(), DescriptorError> {
        let (tag, content) = match next {
            Next::Value(_) if let Some(digest) = self.last_digest.take() => (0, digest),
            Next::Value(value) => {
                // SAFETY: the value has just been decoded for this collection.
                let digest = unsafe { self.form.digest(self.collection, value.word()) };
                (
                    0,
                    digest.map_err(|_| self.mismatch("a value does not fit its layout"))?,
                )
            }
            Next::Counter(count) => (1, *count),
            Next::Absent => (2, 0),
            // These are addresses, which differ between replicas.
            Next::Replaces(_) | Next::Version(_) => return Ok(()),
        };
        self.digest = roll(roll(self.digest.wrapping_add(tag), key), content);
        Ok(())
    }

    #[inline(always)]
    fn push(&mut self, space: Space, key: u64, next: Next) -> Result<(), DescriptorError> {
        self.mix(key, &next)?;
        self.staged.push(Staged {
            id: ObjectId {
                collection: self.index,
                space,
                key,
            },
            next,
        });
        Ok(())
    }

    #[cold]
    fn mismatch(&self, reason: &'static str) -> DescriptorError {
        DescriptorError::Mismatch {
            collection: self.collection.name().to_owned(),
            reason,
        }
    }
}
