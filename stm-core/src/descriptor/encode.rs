//! Writing a descriptor.

use std::cell::RefCell;
use std::collections::VecDeque;

use super::certify;
use super::keys::put_keys;
use super::{FORMAT, MERGE, POP, PUSH, REMOVE, SET};
use crate::adapter::{Adapter, Form};
use crate::engine::collection::{Collection, Kind};
use crate::error::EncodeError;
use crate::id::Clock;
use crate::scratch::{Part, Scratch};
use crate::shape::depth::Depth;
use crate::shape::tape::{TAPED_ENCODING_BYTES_MAX, Tape};
use crate::value::codec::{Owned, Stored};
use crate::value::encoding::Unstorable;
use crate::value::key::put_key;
use crate::wire::{Input, put_name, put_varint};

/// The copies that the checks of an exclusive run's values make. They are what the store gets, so
/// no value is decoded twice.
#[derive(Default)]
pub(crate) struct Copies {
    /// In the order of the updates, each with the length of its encoding, if that was written.
    pub(crate) queue: VecDeque<(Stored, usize)>,
    /// Allocated at its first use, so that the default is free.
    tape: Option<Box<Tape>>,
}

/// Whether an exclusive run's values for this collection are among its [`Copies`].
#[inline]
pub(super) fn is_copied(collection: &Collection, form: &Form) -> bool {
    collection.boxed && matches!(form, Form::Own)
}

/// How updates are written.
#[derive(Clone, Copy)]
pub(crate) struct Encoding<'a> {
    /// For a run on the writer. It stands for the old program's run, so it drops whatever the
    /// adapter's layout lacks.
    pub(crate) exclusive: Option<&'a RefCell<Copies>>,
    pub(crate) depth: Depth,
    pub(crate) adapter: Option<&'a Adapter>,
}

/// Appends the descriptor, or nothing if it fails. It runs the values' own code, which must not
/// read from the run meanwhile; hence the exclusive borrow.
pub(crate) fn encode(
    collections: &[Collection],
    start: Clock,
    scratch: &mut Scratch,
    adapter: Option<&Adapter>,
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let encoding = Encoding {
        exclusive: None,
        depth: Depth::LIMITED,
        adapter,
    };
    let is_listed = |&&index: &&u32| Adapter::form(adapter, index).is_listed();
    let len_before = out.len();
    out.push(FORMAT);
    put_varint(out, start.0);
    put_varint(
        out,
        scratch.touched.get_mut().iter().filter(is_listed).count() as u64,
    );
    let written = each_section(collections, scratch, encoding, |_, section| {
        section.put_reads(out);
        let len_at = out.len();
        out.extend([0; 4]);
        let len = section.put_all_updates(out)?;
        out[len_at..len_at + 4].copy_from_slice(&len.to_le_bytes());
        Ok(())
    });
    written.inspect_err(|_| out.truncate(len_before))
}

/// Appends only the updates of an exclusive run, which needs no certification, and lists them.
///
/// # Safety
/// The caller is the writer of `collections`, and drops the copies itself.
#[inline]
pub(crate) unsafe fn encode_updates(
    collections: &[Collection],
    scratch: &mut Scratch,
    encoding: Encoding<'_>,
    out: &mut Vec<u8>,
    sections: &mut Vec<certify::Section>,
) -> Result<(), EncodeError> {
    sections.clear();
    each_section(collections, scratch, encoding, |collection, section| {
        let start = out.len();
        let len = section.put_all_updates(out)?;
        section.check_len(len)?;
        if len > 0 {
            let updates = start..out.len();
            sections.push(certify::Section {
                collection,
                updates,
            });
        }
        Ok(())
    })
}

/// Visits the collections that the run has used and the layout has, in the order of their names.
#[inline]
fn each_section(
    collections: &[Collection],
    scratch: &mut Scratch,
    encoding: Encoding<'_>,
    mut put: impl FnMut(u32, &Section<'_>) -> Result<(), Unstorable>,
) -> Result<(), EncodeError> {
    let touched = scratch.touched.get_mut();
    touched.sort_unstable_by_key(|&index| collections[index as usize].rank);
    let written = touched.iter().try_for_each(|&index| {
        let section = Section {
            collection: &collections[index as usize],
            part: &scratch.parts[index as usize],
            form: Adapter::form(encoding.adapter, index),
            encoding,
        };
        let written = match section.is_sent() {
            Ok(true) => put(index, &section),
            other => other.map(drop),
        };
        written.map_err(|unstorable| unstorable.in_collection(section.collection.name()))
    });
    written.inspect_err(|_| scratch.leak_deep_values())
}

struct Section<'a> {
    collection: &'a Collection,
    part: &'a Part,
    form: &'a Form,
    encoding: Encoding<'a>,
}

impl Section<'_> {
    #[inline]
    fn is_sent(&self) -> Result<bool, Unstorable> {
        if !self.form.is_listed() {
            // Nothing can change a new collection before the switch, so reading it is no risk.
            if self.encoding.exclusive.is_some() || self.part.update_count() == 0 {
                return Ok(false);
            }
            return Err(Unstorable::needs_switch("the collection is new"));
        }
        match &self.part.unstorable {
            Some(unstorable) => Err(unstorable.clone()),
            None => Ok(true),
        }
    }

    #[inline]
    fn put_reads(&self, out: &mut Vec<u8>) {
        let Self {
            collection, part, ..
        } = self;
        put_name(out, collection.name());
        out.push(collection.declared.kind.code());
        for &space in collection.spaces() {
            // SAFETY: nothing is read while the keys are written.
            let keys = unsafe { part.reads[space as usize].keys() };
            put_keys(out, keys, collection.dense.len() as u64);
        }
        if collection.is_ordered() {
            part.ordered.scanned().put(out);
        }
    }

    /// Returns their length.
    #[inline]
    fn put_all_updates(&self, out: &mut Vec<u8>) -> Result<u32, Unstorable> {
        let start = out.len();
        match self.collection.is_ordered() {
            true => self.put_entries(out)?,
            false => self.put_updates(out)?,
        }
        u32::try_from(out.len() - start).map_err(|_| Unstorable::TooLong)
    }

    /// An exclusive run has not encoded its small values, but they count towards the limit.
    #[inline]
    fn check_len(&self, len: u32) -> Result<(), Unstorable> {
        let values = self.part.updates.len() + self.part.pushed.len();
        let unencoded_max = values as u64 * TAPED_ENCODING_BYTES_MAX as u64;
        if unencoded_max <= u64::from(u32::MAX - len) || !is_copied(self.collection, self.form) {
            return Ok(());
        }
        let encoding = Encoding {
            exclusive: None,
            ..self.encoding
        };
        let whole = Section { encoding, ..*self };
        whole.put_all_updates(&mut Vec::new()).map(drop)
    }

    #[inline]
    fn put_updates(&self, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        for update in &self.part.updates {
            match (self.collection.declared.kind, &update.value) {
                (Kind::Array { .. }, _) => {}
                (_, None) => out.push(REMOVE),
                (_, Some(_)) => out.push(if update.merge { MERGE } else { SET }),
            }
            if self.encoding.exclusive.is_some() && self.collection.spaces().len() > 1 {
                // The commit will log the update there.
                self.collection.sparse().stripes.prefetch(update.key);
            }
            self.form.check_key(update.key)?;
            put_varint(out, update.key);
            if let Some(value) = &update.value {
                self.put_value(value, out)?;
            }
        }
        if self.part.popped > 0 {
            out.push(POP);
            put_varint(out, self.part.popped);
        }
        self.part.pushed.iter().try_for_each(|item| {
            out.push(PUSH);
            self.put_value(item, out)
        })
    }

    /// The updates of an ordered map, in the order of their keys.
    fn put_entries(&self, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        for (key, &position) in &self.part.ordered.positions {
            let value = &self.part.updates[position].value;
            out.push(if value.is_some() { SET } else { REMOVE });
            put_key(out, key);
            if let Some(value) = value {
                self.put_value(value, out)?;
            }
        }
        Ok(())
    }

    #[inline]
    fn put_value(&self, value: &Owned, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        let start = out.len();
        if let Some(copies) = self.encoding.exclusive
            && is_copied(self.collection, self.form)
        {
            let (codec, cells) = (self.collection.declared.codec, &self.collection.cells);
            let Copies { queue, tape } = &mut *copies.borrow_mut();
            let tape = tape.get_or_insert_default();
            let depth = self.encoding.depth;
            // SAFETY: the value is one of this collection, and only the writer asks for copies.
            let copy = unsafe { codec.copy_into(cells, value.word(), depth, tape, out) }?;
            queue.push_back((copy, out.len() - start));
            return Ok(());
        }
        value.encode_checked(self.encoding.depth, out)?;
        match self.form {
            Form::Older(_) => self.project(value, out, start),
            _ => Ok(()),
        }
    }

    #[cold]
    fn project(&self, value: &Owned, out: &mut Vec<u8>, start: usize) -> Result<(), Unstorable> {
        self.form.project(out, start)?;
        let comes_back = || {
            let decoded = self.form.decode(self.collection, &mut Input(&out[start..]));
            decoded.is_ok_and(|decoded| decoded.digest() == value.digest())
        };
        if self.encoding.exclusive.is_some() || comes_back() {
            return Ok(());
        }
        Err(Unstorable::needs_switch(
            "a new field is not at its default",
        ))
    }
}
