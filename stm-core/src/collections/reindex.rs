//! Keeping the indexes of a map in step with a write to it.

use crate::engine::ordered::indexer::Indexer;
use crate::run::source::{Read, Sink, Source, Write};
use crate::schema::{Handle, Sorted};
use crate::shape::depth::Depth;
use crate::value::encoding::{Unstorable, Value, always_round_trips, encode_checked};
use crate::value::key::{Key, KeyError};

/// What one write does to one index.
struct Change {
    index: Handle<(), Sorted>,
    /// It goes even if the write is refused: the run goes on, and a loop over the index would meet
    /// the old row for ever.
    lost: Option<Key>,
    gained: Result<Option<Key>, Unstorable>,
}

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
            Ok(stored) => *value = stored,
            Err(why) => {
                is_storable = false;
                run.source_mut().writing().open(map).fail(why);
            }
        }
    }
    let old = run.source().reading().open(map).entry_certified_later(key);
    let new = value.as_ref().filter(|_| is_storable);
    let changes = built(run, map).filter_map(|it| change(run, it, key, old.as_deref(), new));
    for Change {
        index,
        lost,
        gained,
    } in Vec::from_iter(changes)
    {
        let gained = gained.unwrap_or_else(|why| {
            run.source_mut().writing().open(index).fail(why);
            None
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
    old: Option<&V>,
    new: Option<&V>,
) -> Option<Change> {
    let (rows, index) = (&indexer.rows, run.source().reading().open(indexer.handle));
    if old
        .zip(new)
        .is_some_and(|(old, new)| rows.is_unmoved(key, old, new))
    {
        return None;
    }
    let admit = |value: &V| {
        let row = rows.of_new(key, value)?;
        if !indexer.has_plain_rows && !index.neighbours(&row).all(|it| rows.sort_alike(it, &row)) {
            return Err(KeyError::OtherOrder.into());
        }
        // The scan is certified, so of two runs that take the same index key only one commits.
        if indexer.is_unique && index.scan(rows.equals(&row)).step(false).is_some() {
            return Err(Unstorable::Duplicate);
        }
        Ok(row)
    };
    let lost = old.and_then(|old| rows.of_stored(key, old).ok());
    let is_missing = lost.as_ref().is_some_and(|row| index.peek(row).is_none());
    // Otherwise the row of the earlier function would stay for ever.
    let gained = match is_missing && !index.is_run_refused() {
        true => Err(Unstorable::IndexChanged),
        false => new.map(admit).transpose(),
    };
    Some(Change {
        index: indexer.handle,
        lost,
        gained,
    })
}
