//! Descriptors and checkpoints, straight into a store.

use std::sync::LazyLock;

use htr_stm_core::{RunId, Schema, Scratch, Tx, Writer};

use super::input::{join, split};
use super::{Door, replica};
use crate::depot::{Crate, Depot, SHELVES};

pub const DOORS: &[Door] = &[
    Door {
        name: "store",
        seeds: || (1..=6).map(|len| join(&HISTORY[..len])).collect(),
        check: check_descriptors,
    },
    replica::BROADCASTS,
];

/// The horizon is short enough for an input to pass it.
fn store() -> (Writer, Depot) {
    let mut schema = Schema::new();
    schema.horizon(30);
    let depot = Depot::declare(&mut schema);
    (schema.build().unwrap(), depot)
}

/// The read sets have keys of many widths. Nothing commits meanwhile, so no read fails.
fn exercise(depot: &Depot, tx: &mut Tx<'_>, round: u32) -> Result<(), htr::Conflict> {
    let wide = 1 << (round % 4 * 8);
    if round.is_multiple_of(2) {
        depot.labels.insert(tx, wide, vec![1, 2]);
        depot.owners.insert(tx, format!("o{round}"), None);
        (1..3).for_each(|item| depot.arrivals.push(tx, item));
        let (number, below) = (round, depot.top.get(tx)?);
        let link = depot.crates.create(tx, Crate { number, below });
        depot.top.set(tx, Some(link));
    } else {
        depot.labels.contains_key(tx, &wide)?;
        depot.labels.remove(tx, &1)?;
        depot.owners.remove(tx, &format!("o{}", round - 1))?;
        depot.owners.contains_key(tx, "nobody")?;
        depot.arrivals.pop(tx)?;
        (0..SHELVES).try_for_each(|shelf| depot.shelves.get(tx, shelf).map(drop))?;
        depot.shelves.set(tx, round as usize % SHELVES, -1);
        depot.motto.set(tx, "odd".to_owned());
    }
    Ok(())
}

fn commit(writer: &mut Writer, depot: &Depot, round: u32) -> Vec<u8> {
    let (store, mut scratch, mut descriptor) = (writer.store(), Scratch::default(), Vec::new());
    let mut tx = store.begin(&mut scratch, RunId(round.into()));
    exercise(depot, &mut tx, round).unwrap();
    tx.encode(&mut descriptor).unwrap();
    assert_eq!(deliver(writer, &descriptor), Some(true));
    descriptor
}

/// Whether it commits; `None` if it is refused.
fn deliver(writer: &mut Writer, descriptor: &[u8]) -> Option<bool> {
    writer.prefetch(descriptor);
    match writer.certify(descriptor).ok()? {
        Ok(certified) => certified.apply().ok().map(|_| true),
        Err(_) => Some(false),
    }
}

fn checkpoint(writer: &Writer) -> Vec<u8> {
    let mut bytes = Vec::new();
    writer.checkpoint().write_to(&mut bytes).unwrap();
    bytes
}

static HISTORY: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let (mut writer, depot) = store();
    Vec::from_iter((0..6).map(|round| commit(&mut writer, &depot, round)))
});

pub fn checkpoints() -> Vec<Vec<u8>> {
    let (mut writer, _) = store();
    let after = HISTORY.iter().map(|descriptor| {
        deliver(&mut writer, descriptor);
        checkpoint(&writer)
    });
    after.collect()
}

/// A twin that is restored halfway must reach the same verdicts and the same bytes.
fn check_descriptors(input: &[u8]) -> bool {
    let ((mut writer, depot), (mut twin, _)) = (store(), store());
    let (descriptors, store) = (split(input), writer.store());
    let (mut before, mut reader, mut taken) = (checkpoint(&writer), None, true);
    for (index, descriptor) in descriptors.iter().enumerate() {
        let verdict = deliver(&mut writer, descriptor);
        let after = checkpoint(&writer);
        assert!(verdict == Some(true) || after == before);
        taken &= verdict == Some(true);
        if index == descriptors.len() / 2 {
            twin.restore(&mut &before[..]).unwrap();
        }
        if index >= descriptors.len() / 2 {
            assert_eq!(deliver(&mut twin, descriptor), verdict);
            while twin.collect() {}
        }
        if index == descriptors.len() / 3 {
            let view = store.view();
            reader = Some((depot.describe(&view), view));
        }
        writer.collect();
        before = after;
    }
    assert!(checkpoint(&twin) == before);
    let (seen, view) = reader.unwrap();
    assert_eq!(depot.describe(&view), seen, "a view never changes");
    drop(view);
    check_usable(&mut writer, &depot);
    taken
}

pub fn check_checkpoint(bytes: &[u8]) -> bool {
    let (mut writer, depot) = store();
    deliver(&mut writer, &HISTORY[0]);
    let before = checkpoint(&writer);
    let taken = writer.restore(&mut &*bytes).is_ok();
    if taken {
        check_usable(&mut writer, &depot);
    } else {
        assert!(checkpoint(&writer) == before, "a refusal changes nothing");
    }
    taken
}

/// Whatever was taken can be read, written, checkpointed and restored.
fn check_usable(writer: &mut Writer, depot: &Depot) {
    let bytes = checkpoint(writer);
    let store = writer.store();
    let view = store.view();
    let seen = depot.describe(&view);
    (0..2).for_each(|round| drop(commit(writer, depot, round)));
    assert_eq!(depot.describe(&view), seen, "a view never changes");
    drop(view);
    while writer.collect() {}
    writer.restore(&mut &bytes[..]).unwrap();
    assert!(checkpoint(writer) == bytes);
}
