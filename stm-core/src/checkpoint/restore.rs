//! Building a new store from a checkpoint.

use std::io::Read;
use std::sync::atomic::Ordering::Relaxed;

use super::list::ListReader;
use super::{FORMAT, MAGIC};
use crate::committer::Committer;
use crate::engine::collection::{Collection, Kind};
use crate::engine::history::History;
use crate::engine::shared::Shared;
use crate::error::{Malformed, RestoreError};
use crate::id::{Clock, ObjectId};
use crate::schema::Schema;
use crate::value::codec::Owned;
use crate::wire::Input;

/// Leaves any store centuries of commits before its clock overflows.
const CLOCK_MAX: Clock = Clock(1 << 62);

struct Header {
    clock: Clock,
    horizon: Clock,
    horizon_updates: u64,
    digest: u64,
}

pub(crate) fn restore(schema: &Schema, input: &mut dyn Read) -> Result<Committer, RestoreError> {
    let mut list = ListReader::new(input);
    let header = read_header(&mut list)?;
    let mut shared = Shared::new(schema.id, schema.allocate()?);
    let listed = read_headings(&mut list, &shared)?;
    let mut is_new = vec![true; shared.collections.len()];
    for &index in &listed {
        is_new[index as usize] = false;
        read_contents(&mut list, &mut shared.collections[index as usize])?;
    }
    let history = read_log(&mut list, &header, &shared, &listed)?;
    for index in (0..is_new.len()).filter(|&index| is_new[index]) {
        schema.initialise(&mut shared.collections, index)?;
    }
    shared.publish(header.clock, header.horizon);
    Ok(Committer::new(
        shared,
        history,
        header.horizon_updates,
        header.digest,
    ))
}

fn read_header(list: &mut ListReader<'_>) -> Result<Header, RestoreError> {
    if list.array()? != MAGIC {
        return Err(Malformed("it does not begin as a checkpoint does").into());
    }
    let [format] = list.array()?;
    if format != FORMAT {
        return Err(RestoreError::UnknownFormat(format));
    }
    let mut number = || list.array().map(u64::from_le_bytes);
    let (clock, horizon) = (Clock(number()?), Clock(number()?));
    let (horizon_updates, digest) = (number()?, number()?);
    if clock > CLOCK_MAX || horizon > clock || horizon_updates == 0 {
        return Err(Malformed("its clock or horizon is impossible").into());
    }
    Ok(Header {
        clock,
        horizon,
        horizon_updates,
        digest,
    })
}

/// Returns the indexes of the checkpoint's collections, in its order.
fn read_headings(list: &mut ListReader<'_>, shared: &Shared) -> Result<Vec<u32>, RestoreError> {
    let mut listed: Vec<u32> = Vec::new();
    list.each(|item| {
        let name = item.name()?;
        let unknown =
            || RestoreError::UnknownCollection(String::from_utf8_lossy(name).into_owned());
        let index = shared.find(name).ok_or_else(unknown)?;
        let collection = &shared.collections[index as usize];
        let last_name = listed
            .last()
            .map(|&last| shared.collections[last as usize].name());
        if last_name >= Some(collection.name()) {
            return Err(Malformed("its collections are out of order").into());
        }
        listed.push(index);
        take_shape(item, collection)
    })?;
    Ok(listed)
}

fn take_shape(item: &mut Input<'_>, collection: &Collection) -> Result<(), RestoreError> {
    if item.byte()? != collection.declared.kind.code() {
        return Err(mismatch(
            collection,
            "there it is another kind of collection",
        ));
    }
    if let Kind::Array { len } = collection.declared.kind {
        let found = item.varint()?;
        if found != len as u64 {
            return Err(mismatch(
                collection,
                format!("it has {found} elements there and {len} here"),
            ));
        }
    } else {
        for counter in collection.dense.iter() {
            counter.store(item.varint()?, Relaxed);
        }
    }
    Ok(())
}

fn read_contents(
    list: &mut ListReader<'_>,
    collection: &mut Collection,
) -> Result<(), RestoreError> {
    let Kind::Array { len } = collection.declared.kind else {
        return list.each(|item| {
            let (key, value) = (item.varint()?, take_value(item, collection)?);
            // SAFETY: the value comes from the collection's own codec.
            unsafe { collection.fill_key(key, value) };
            Ok(())
        });
    };
    let mut unfilled = 0..len;
    list.each(|item| {
        let index = unfilled
            .next()
            .ok_or(Malformed("an array has too many elements"))?;
        let value = take_value(item, collection)?;
        // SAFETY: the value comes from the collection's own codec.
        unsafe { collection.fill_element(index, value) };
        Ok(())
    })?;
    if unfilled.is_empty() {
        Ok(())
    } else {
        Err(Malformed("an array lacks elements").into())
    }
}

#[inline]
fn take_value(item: &mut Input<'_>, collection: &Collection) -> Result<Owned, RestoreError> {
    let value = collection.declared.codec.decode(item);
    value.ok_or_else(|| mismatch(collection, "a value does not decode as its type"))
}

/// The records come back without their old words, since no snapshot of the new store is that old.
fn read_log(
    list: &mut ListReader<'_>,
    header: &Header,
    shared: &Shared,
    listed: &[u32],
) -> Result<History, RestoreError> {
    const IMPOSSIBLE: Malformed = Malformed("its log holds an impossible update");
    let mut history = History::default();
    let mut clock = header.horizon;
    list.each(|item| {
        clock = Clock(clock.0.saturating_add(item.varint()?));
        let (place, key) = (item.varint()?, item.varint()?);
        let rank = usize::try_from(place >> 1).map_err(|_| IMPOSSIBLE)?;
        let index = *listed.get(rank).ok_or(IMPOSSIBLE)?;
        let collection = &shared.collections[index as usize];
        let space = *collection
            .spaces()
            .get((place & 1) as usize)
            .ok_or(IMPOSSIBLE)?;
        if clock <= header.horizon || clock > header.clock {
            return Err(IMPOSSIBLE.into());
        }
        // SAFETY: there is no old word.
        unsafe {
            history.record(
                collection,
                ObjectId {
                    collection: index,
                    space,
                    key,
                },
                clock,
                None,
            )
        };
        Ok(())
    })?;
    Ok(history)
}

#[cold]
fn mismatch(collection: &Collection, reason: impl Into<String>) -> RestoreError {
    RestoreError::Mismatch {
        collection: collection.name().to_owned(),
        reason: reason.into(),
    }
}
