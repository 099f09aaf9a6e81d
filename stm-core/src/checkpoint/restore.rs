//! Building a new store from a checkpoint.

use std::io::Read;
use std::sync::Arc;

use super::list::ListReader;
use super::read::{CheckpointReader, Header, Heading};
use super::write::Checkpoint;
use crate::adapter::{Adapter, Form};
use crate::committer::Committer;
use crate::engine::collection::{Collection, Kind};
use crate::engine::history::History;
use crate::engine::shared::Shared;
use crate::error::{Malformed, RestoreError};
use crate::id::{Clock, ObjectId, Space};
use crate::schema::Schema;
use crate::value::key::{Key, object_key, put_key};

/// With an adapter the checkpoint is of its layout, which the new store follows too.
pub(crate) fn restore(
    schema: &Schema,
    adapter: Option<&Arc<Adapter>>,
    input: &mut dyn Read,
) -> Result<Committer, RestoreError> {
    restore_from(Origin::Outside, schema, adapter, input)
}

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Outside,
    /// Its indexes are not checked, since a refusal at a switch would stop all replicas at once.
    OwnStore,
}

fn restore_from(
    origin: Origin,
    schema: &Schema,
    adapter: Option<&Arc<Adapter>>,
    input: &mut dyn Read,
) -> Result<Committer, RestoreError> {
    let form = |index| Adapter::form(adapter.map(Arc::as_ref), index);
    let (mut reader, header, headings) = CheckpointReader::open(input)?;
    let mut shared = Shared::new(schema.id, schema.allocate()?);
    let find = |heading: &Heading| {
        let index = shared
            .find(heading.name.as_bytes())
            .filter(|&index| form(index).is_listed());
        let index = index.ok_or_else(|| RestoreError::UnknownCollection(heading.name.clone()))?;
        heading
            .check_kind(schema.declared[index as usize].kind)
            .map(|()| index)
    };
    let listed = headings.iter().map(find).collect::<Result<Vec<_>, _>>()?;
    let mut is_new = vec![true; shared.collections.len()];
    for (heading, &index) in headings.iter().zip(&listed) {
        is_new[index as usize] = false;
        read_contents(
            &mut reader,
            heading,
            &mut shared.collections[index as usize],
            form(index),
        )?;
    }
    let history = read_log(&mut reader.0, &header, &mut shared, &listed)?;
    let mut must_reread = false;
    for index in (0..is_new.len()).filter(|&index| is_new[index]) {
        schema.initialise(&mut shared.collections, index)?;
        must_reread |= matches!(form(index as u32), Form::Older(_));
    }
    let is_missing = |index| is_new[index as usize] && form(index).is_listed();
    let is_checked = |index| !is_new[index as usize] && origin == Origin::Outside;
    let mut index_flaws = schema.check_indexes(&mut shared.collections, is_checked)?;
    index_flaws.extend(schema.build_indexes(&mut shared.collections, is_missing));
    shared.publish(header.clock, header.horizon);
    let mut committer = Committer::new(shared, history, header.horizon_updates, header.digest);
    committer.set_adapter(adapter.cloned());
    if must_reread {
        committer = reread(schema, &committer)?;
    }
    committer.index_flaws = index_flaws;
    Ok(committer)
}

/// Copies a store by way of a checkpoint. Initial contents so lose what the followed layout lacks,
/// and become what a replica that restored them would hold.
pub(crate) fn reread(schema: &Schema, committer: &Committer) -> Result<Committer, RestoreError> {
    let mut bytes = Vec::new();
    Checkpoint::new(committer).write_to(&mut bytes)?;
    restore_from(
        Origin::OwnStore,
        schema,
        committer.adapter(),
        &mut &bytes[..],
    )
}

/// The heading must have the collection's kind.
pub(crate) fn read_contents(
    reader: &mut CheckpointReader<'_>,
    heading: &Heading,
    collection: &mut Collection,
    form: &Form,
) -> Result<(), RestoreError> {
    heading.set_counters(collection);
    reader.each_word(heading, |key, input| {
        let sorted = match collection.is_ordered() {
            true => Some(
                collection
                    .key(input.name()?)
                    .map_err(|why| heading.mismatch(why))?,
            ),
            false => None,
        };
        let value = form.decode(collection, input);
        let value = value.map_err(|reason| heading.mismatch(reason))?;
        // SAFETY: the value comes from the collection's own codec.
        unsafe {
            match (sorted, collection.declared.kind) {
                (Some(key), _) => _ = collection.fill_sorted(&key, value),
                (_, Kind::Array { .. }) => collection.fill_element(key as usize, value),
                _ => _ = collection.fill_key(key, value),
            }
        }
        Ok(())
    })
}

/// The records come back without their old words, since no snapshot of the new store is that old.
fn read_log(
    list: &mut ListReader<'_>,
    header: &Header,
    shared: &mut Shared,
    listed: &[u32],
) -> Result<History, RestoreError> {
    const IMPOSSIBLE: Malformed = Malformed("its log holds an impossible update");
    let mut history = History::default();
    let mut clock = header.horizon;
    // The keys that each commit wrote to each ordered map.
    let mut written: Vec<((u32, Clock), Vec<u8>)> = Vec::new();
    list.each(|item| {
        clock = Clock(clock.0.saturating_add(item.varint()?));
        let place = item.varint()?;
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
        let key = if collection.is_ordered() && space == Space::Sparse {
            let key = Key::from_bytes(item.name()?);
            let same = written.pop_if(|last| last.0 == (index, clock));
            let (commit, mut keys) = same.unwrap_or(((index, clock), Vec::new()));
            put_key(&mut keys, &key);
            written.push((commit, keys));
            object_key(&key)
        } else {
            item.varint()?
        };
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
        Ok::<_, RestoreError>(())
    })?;
    for ((index, clock), keys) in written {
        let version = shared.collections[index as usize].version_mut();
        version.later = history.written.push(index, &version.later, clock, &keys);
    }
    Ok(history)
}
