//! Writing a descriptor.

use super::keys::put_keys;
use super::{FORMAT, MERGE, POP, PUSH, REMOVE, SET};
use crate::engine::collection::{Collection, Kind};
use crate::error::EncodeError;
use crate::id::Clock;
use crate::scratch::{Part, Scratch};
use crate::value::encoding::Unstorable;
use crate::wire::{put_name, put_varint};

/// Whether a descriptor carries the read set. A run on the writer needs no certification.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reads {
    Included,
    Omitted,
}

/// Appends the descriptor, or nothing if it fails. It runs the values' own code, which must not
/// read from the run meanwhile; hence the exclusive borrow.
pub(crate) fn encode(
    collections: &[Collection],
    start: Clock,
    scratch: &mut Scratch,
    reads: Reads,
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let touched = scratch.touched.get_mut();
    touched.sort_unstable_by_key(|&index| collections[index as usize].name());
    let len_before = out.len();
    out.push(FORMAT);
    put_varint(out, start.0);
    put_varint(out, touched.len() as u64);
    touched
        .iter()
        .map(|&index| index as usize)
        .try_for_each(|index| put_section(out, &collections[index], &scratch.parts[index], reads))
        .inspect_err(|_| out.truncate(len_before))
}

fn put_section(
    out: &mut Vec<u8>,
    collection: &Collection,
    part: &Part,
    reads: Reads,
) -> Result<(), EncodeError> {
    put_name(out, collection.name());
    out.push(collection.declared.kind.code());
    for &space in collection.spaces() {
        // SAFETY: nothing is read while the keys are written.
        let keys = unsafe { part.reads[space as usize].keys() };
        let keys = if reads == Reads::Included { keys } else { &[] };
        put_keys(out, keys, collection.dense.len() as u64);
    }
    let len_at = out.len();
    out.extend([0; 4]);
    put_updates(out, collection.declared.kind, part)
        .map_err(|unstorable| EncodeError::new(collection.name(), unstorable))?;
    let len = u32::try_from(out.len() - len_at - 4)
        .map_err(|_| EncodeError::new(collection.name(), "the updates come to over 4 GiB"))?;
    out[len_at..len_at + 4].copy_from_slice(&len.to_le_bytes());
    Ok(())
}

fn put_updates(out: &mut Vec<u8>, kind: Kind, part: &Part) -> Result<(), Unstorable> {
    if let Some(unstorable) = &part.unstorable {
        return Err(unstorable.clone());
    }
    for update in &part.updates {
        match (kind, &update.value) {
            (Kind::Array { .. }, _) => {}
            (_, None) => out.push(REMOVE),
            (_, Some(_)) => out.push(if update.merge { MERGE } else { SET }),
        }
        put_varint(out, update.key);
        if let Some(value) = &update.value {
            value.encode_checked(out)?;
        }
    }
    if part.popped > 0 {
        out.push(POP);
        put_varint(out, part.popped);
    }
    part.pushed.iter().try_for_each(|item| {
        out.push(PUSH);
        item.encode_checked(out)
    })
}
