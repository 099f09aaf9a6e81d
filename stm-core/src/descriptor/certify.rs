//! The paper's `certify`, straight off a descriptor's bytes.

use std::ops::Range;

use super::FORMAT;
use super::keys::Keys;
use crate::engine::collection::{Collection, Kind};
use crate::engine::ordered::span::Spans;
use crate::engine::ordered::written::Written;
use crate::engine::shared::Shared;
use crate::error::{Conflict, DescriptorError, Malformed};
use crate::id::Clock;
use crate::wire::Input;

/// Where a descriptor has the updates of one collection.
pub(crate) struct Section {
    pub(super) collection: u32,
    pub(super) updates: Range<usize>,
}

/// Decides whether anything that the run read was updated after its start, and lists its sections.
///
/// The whole frame is checked whatever the verdict, so an unknown collection never slips by.
///
/// # Safety
/// The caller is the writer.
pub(crate) unsafe fn certify(
    shared: &Shared,
    written: &Written,
    descriptor: &[u8],
    sections: &mut Vec<Section>,
) -> Result<Result<(), Conflict>, DescriptorError> {
    sections.clear();
    let mut input = Input(descriptor);
    let (start, count) = take_head(&mut input)?;
    // A start past the last commit comes from a store that has drifted from this one.
    let mut conflict = !(shared.horizon()..=shared.clock()).contains(&start);
    let mut last_name = None;
    for _ in 0..count {
        let name = input.name()?;
        if last_name.replace(name) >= Some(name) {
            return Err(Malformed("its collections are out of order").into());
        }
        let (index, collection) = find(shared, name, input.byte()?)?;
        for &space in collection.spaces() {
            let keys = Keys::take(&mut input, collection.dense.len() as u64)?;
            let stripes = collection.stripes(space);
            // SAFETY: we are the writer, and come this far only if `start` is within the horizon.
            conflict = conflict || unsafe { keys.any_changed(stripes, start) };
        }
        if collection.is_ordered() {
            let spans = Spans::take(&mut input)?;
            let later = || written.after(index, start);
            conflict =
                conflict || (!spans.is_empty() && later().is_some_and(|it| it.wrote_in(&spans)));
        }
        let len = u32::from_le_bytes(input.array()?);
        let from = descriptor.len() - input.0.len();
        if !input.bytes(len.into())?.is_empty() {
            sections.push(Section {
                collection: index,
                updates: from..from + len as usize,
            });
        }
    }
    if !input.is_empty() {
        return Err(Malformed("bytes follow its last collection").into());
    }
    Ok(if conflict { Err(Conflict) } else { Ok(()) })
}

/// Fetches ahead for a descriptor's reads where they are few, and for the first update of each map.
/// Most updates are of objects that the run has read.
///
/// # Safety
/// The caller is the writer.
#[inline]
pub(crate) unsafe fn prefetch(shared: &Shared, descriptor: &[u8]) -> Result<(), DescriptorError> {
    let mut input = Input(descriptor);
    for _ in 0..take_head(&mut input)?.1 {
        let (_, collection) = find(shared, input.name()?, input.byte()?)?;
        if collection.is_ordered() {
            break;
        }
        let dense_len = collection.dense.len() as u64;
        Keys::take(&mut input, dense_len)?.for_few(|key| collection.prefetch(key));
        // SAFETY: we are the writer.
        let fetch = |key| unsafe { collection.prefetch_sparse(key) };
        if collection.spaces().len() > 1 {
            Keys::take(&mut input, dense_len)?.for_few(fetch);
        }
        let len = u32::from_le_bytes(input.array()?);
        let updates = input.bytes(len.into())?;
        if let (Kind::Map { .. }, [_operation, rest @ ..]) = (collection.declared.kind, updates) {
            fetch(Input(rest).varint()?);
        }
    }
    Ok(())
}

/// Reads the run's start and the number of sections.
#[inline]
fn take_head(input: &mut Input<'_>) -> Result<(Clock, u64), DescriptorError> {
    let format = input.byte()?;
    if format != FORMAT {
        return Err(DescriptorError::UnknownFormat(format));
    }
    Ok((Clock(input.varint()?), input.varint()?))
}

#[inline]
fn find<'a>(
    shared: &'a Shared,
    name: &[u8],
    kind: u8,
) -> Result<(u32, &'a Collection), DescriptorError> {
    let owned_name = || String::from_utf8_lossy(name).into_owned();
    let index = shared
        .find(name)
        .ok_or_else(|| DescriptorError::UnknownCollection(owned_name()))?;
    let collection = &shared.collections[index as usize];
    if collection.declared.kind.code() != kind {
        let reason = "it takes it for another kind of collection";
        return Err(DescriptorError::Mismatch {
            collection: owned_name(),
            reason,
        });
    }
    Ok((index, collection))
}
