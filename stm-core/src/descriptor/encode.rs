//! Writing a descriptor.

use super::keys::put_keys;
use super::{FORMAT, MERGE, POP, PUSH, REMOVE, SET};
use crate::adapter::{Adapter, Form};
use crate::engine::collection::{Collection, Kind};
use crate::error::EncodeError;
use crate::id::Clock;
use crate::scratch::{Part, Scratch};
use crate::shape::depth::Depth;
use crate::value::codec::Owned;
use crate::value::encoding::Unstorable;
use crate::value::key::put_key;
use crate::wire::{Input, put_name, put_varint};

/// How a descriptor is written.
#[derive(Clone, Copy)]
pub(crate) struct Encoding<'a> {
    /// A run on the writer needs no certification, so its reads are left out. It also stands for
    /// the old program's run, so it drops whatever the adapter's layout lacks.
    pub(crate) exclusive: bool,
    pub(crate) depth: Depth,
    pub(crate) adapter: Option<&'a Adapter>,
}

/// Appends the descriptor, or nothing if it fails. It runs the values' own code, which must not
/// read from the run meanwhile; hence the exclusive borrow.
pub(crate) fn encode(
    collections: &[Collection],
    start: Clock,
    scratch: &mut Scratch,
    encoding: Encoding<'_>,
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let touched = scratch.touched.get_mut();
    touched.sort_unstable_by_key(|&index| collections[index as usize].name());
    let form = |index| Adapter::form(encoding.adapter, index);
    let len_before = out.len();
    out.push(FORMAT);
    put_varint(out, start.0);
    put_varint(
        out,
        touched
            .iter()
            .filter(|&&index| form(index).is_listed())
            .count() as u64,
    );
    let written = touched.iter().try_for_each(|&index| {
        let section = Section {
            collection: &collections[index as usize],
            part: &scratch.parts[index as usize],
            form: form(index),
            encoding,
        };
        section
            .put(out)
            .map_err(|unstorable| unstorable.in_collection(section.collection.name()))
    });
    written.inspect_err(|_| {
        out.truncate(len_before);
        scratch.leak_deep_values();
    })
}

struct Section<'a> {
    collection: &'a Collection,
    part: &'a Part,
    form: &'a Form,
    encoding: Encoding<'a>,
}

impl Section<'_> {
    #[inline]
    fn put(&self, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        let Self {
            collection, part, ..
        } = self;
        if !self.form.is_listed() {
            // Nothing can change a new collection before the switch, so reading it is no risk.
            if self.encoding.exclusive || part.update_count() == 0 {
                return Ok(());
            }
            return Err(Unstorable::needs_switch("the collection is new"));
        }
        if let Some(unstorable) = &part.unstorable {
            return Err(unstorable.clone());
        }
        put_name(out, collection.name());
        out.push(collection.declared.kind.code());
        for &space in collection.spaces() {
            // SAFETY: nothing is read while the keys are written.
            let keys = unsafe { part.reads[space as usize].keys() };
            let keys = if self.encoding.exclusive { &[] } else { keys };
            put_keys(out, keys, collection.dense.len() as u64);
        }
        if collection.is_ordered() {
            match self.encoding.exclusive {
                true => put_varint(out, 0),
                false => part.ordered.scanned().put(out),
            }
        }
        let len_at = out.len();
        out.extend([0; 4]);
        match collection.is_ordered() {
            true => self.put_entries(out)?,
            false => self.put_updates(out)?,
        }
        let len = u32::try_from(out.len() - len_at - 4).map_err(|_| Unstorable::TooLong)?;
        out[len_at..len_at + 4].copy_from_slice(&len.to_le_bytes());
        Ok(())
    }

    #[inline]
    fn put_updates(&self, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        for update in &self.part.updates {
            match (self.collection.declared.kind, &update.value) {
                (Kind::Array { .. }, _) => {}
                (_, None) => out.push(REMOVE),
                (_, Some(_)) => out.push(if update.merge { MERGE } else { SET }),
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
        if self.encoding.exclusive || comes_back() {
            return Ok(());
        }
        Err(Unstorable::needs_switch(
            "a new field is not at its default",
        ))
    }
}
