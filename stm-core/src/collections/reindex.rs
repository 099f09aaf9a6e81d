//! Keeping the indexes of a map in step with a write to it.

use crate::engine::ordered::indexer::Indexer;
use crate::run::source::{Read, Sink, Source, Write};
use crate::schema::{Handle, Sorted};
use crate::shape::depth::Depth;
use crate::value::encoding::{Unstorable, Value, always_round_trips, encode_checked};
use crate::value::key::{Key, KeyError};

/// The row that an index loses, and the one that it gains.
type Change = [Option<Key>; 2];

/// Updates the indexes of `map` for a write that is about to set `key` to `value`, or remove it.
///
/// The value becomes what the store will hold, so that a skipped field cannot mislead an index.
#[inline]
pub(super) fn reindex<V: Value>(
    run: &mut impl Write,
    map: Handle<V, Sorted>,
    key: &Key,
    value: &mut Option<V>,
) {
    if built(run, map).next().is_none() {
        return;
    }
    let mut is_storable = true;
    if let Some(value) = value.as_mut().filter(|_| !always_round_trips::<V>()) {
        match encode_checked(value, Depth::LIMITED, &mut Vec::new()) {
            Ok((stored, _)) => *value = stored,
            Err(why) => {
                is_storable = false;
                run.source_mut().writing().open(map).fail(why);
            }
        }
    }
    let old = run.source().reading().open(map).entry_certified_later(key);
    let new = value.as_ref().filter(|_| is_storable);
    let changes = built(run, map).map(|index| {
        let change = |new| change(run, index, key, [old.as_deref(), new]);
        // A refused run goes on, and a loop over the index would meet the old row for ever.
        let outcome = change(new).map_err(|why| (why, change(None).unwrap_or_default()));
        (index.handle, outcome)
    });
    for (index, outcome) in Vec::from_iter(changes) {
        let [lost, gained] = outcome.unwrap_or_else(|(why, removal)| {
            run.source_mut().writing().open(index).fail(why);
            removal
        });
        for (row, unit, growth) in [(lost, None, -1), (gained, Some(()), 1)] {
            let Some(row) = row else { continue };
            let editor = run.source_mut().writing().open(index);
            editor.put(row, unit, growth);
        }
    }
}

/// The indexes that are kept in step. One that the followed layout lacks is built at the switch.
fn built<V: Value>(run: &impl Read, map: Handle<V, Sorted>) -> impl Iterator<Item = &Indexer> {
    let indexers = run.source().reading().open(map).indexers().iter();
    (indexers.map(|indexer| &**indexer))
        .filter(|indexer| !run.source().reading().open(indexer.handle).is_stale())
}

fn change<V: Value>(
    run: &impl Read,
    indexer: &Indexer,
    key: &Key,
    values: [Option<&V>; 2],
) -> Result<Change, Unstorable> {
    let [old, new] = values.map(|value| value.map(|value| indexer.rows.of(key, value)).transpose());
    let lost = old?.map(|row| row.key);
    let Some(new) = new? else {
        return Ok([lost, None]);
    };
    if lost.as_ref() == Some(&new.key) {
        return Ok([None, None]);
    }
    let index = run.source().reading().open(indexer.handle);
    let sorts_alike = |other| indexer.rows.sort_alike(other, &new.key);
    if !index.neighbours(&new.key).all(sorts_alike) {
        return Err(KeyError::OtherOrder.into());
    }
    // The scan is certified, so of two runs that take the same index key only one commits.
    if indexer.is_unique && index.scan(new.equals).step(false).is_some() {
        return Err(Unstorable::Duplicate);
    }
    Ok([lost, Some(new.key)])
}
