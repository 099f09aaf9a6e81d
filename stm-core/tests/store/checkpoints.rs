//! Checkpoints, restores, and schemas that differ.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use htr_stm_core::{Clock, Conflict, DescriptorError, RestoreError, RunId, Schema, Scratch};

use crate::support::{checkpoint, collect_all, commit, deliver, describe};

#[test]
fn a_checkpoint_holds_its_own_moment_while_commits_go_on() {
    let mut schema = Schema::new();
    schema.horizon(8);
    let texts = schema.array("texts", 20_000, |index| index.to_string());
    let map = schema.map_with("map", || (0..3000_u32).map(|key| (key, key)));
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| texts.set(run, 1, "one".into()));
    let (expected, slow) = (checkpoint(&writer), writer.checkpoint());
    for n in 0..3000 {
        commit(&mut writer, |run| {
            texts.set(run, n as usize * 5, "new".into());
            map.remove(run, &n);
            map.insert(run, n + 3000, 0);
        });
    }
    collect_all(&mut writer);
    drop(writer);
    let written = std::thread::spawn(move || {
        let mut bytes = Vec::new();
        slow.write_to(&mut bytes).map(|()| bytes)
    });
    assert!(written.join().unwrap().unwrap() == expected);
}

#[test]
fn old_readers_finish_on_the_old_store_and_their_verdicts_hold_on_the_new() {
    let mut schema = Schema::new();
    let (x, y) = (schema.var("x", String::from("old")), schema.var("y", 0));
    let mut writer = schema.build().unwrap();
    let (old, mut scratch) = (writer.store(), Scratch::default());
    let mut tx = old.begin(&mut scratch, RunId(0));
    let lent = x.get_ref(&tx).unwrap();
    let stale = describe(&writer, |tx| x.update(tx, |text| text + "!").unwrap());
    let fresh = describe(&writer, |tx| y.update(tx, |n| n + 1).unwrap());
    commit(&mut writer, |run| x.set(run, "new".into()));

    let (digest, mut bytes) = (writer.digest(), checkpoint(&writer));
    bytes.extend(b"the caller's own");
    let mut input = &bytes[..];
    writer.restore(&mut input).unwrap();
    assert_eq!((input, writer.digest()), (&b"the caller's own"[..], digest));
    assert_eq!(deliver(&mut writer, &stale), Err(Conflict));
    assert_eq!(deliver(&mut writer, &fresh), Ok(Clock(2)));
    assert_eq!((lent.as_str(), old.clock()), ("old", Clock(1)));
    assert!(writer.store().changed_since(Clock(0), tx.read_set()));
    assert!(!writer.store().changed_since(Clock(1), tx.read_set()));
}

#[test]
fn a_restore_initialises_only_the_collections_that_are_new() {
    let mut schema = Schema::new();
    schema.array("old", 2, |index| index + 10);
    let bytes = checkpoint(&schema.build().unwrap());

    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let mut schema = Schema::new();
    let added = schema.map_with("added", || [(1, 'a')]);
    let old = schema.array("old", 2, move |_| counted.fetch_add(1, Ordering::Relaxed));
    let store = schema.restore(&mut &bytes[..]).unwrap().store();
    assert!(old.iter(&store.view()).eq([10, 11]));
    assert_eq!(added.get(&store.view(), &1), Some('a'));
    assert_eq!(calls.load(Ordering::Relaxed), 0);
}

#[test]
fn another_schemas_bytes_are_refused_by_name() {
    let mut schema = Schema::new();
    let theirs = schema.array("things", 3, |_| 200_u8);
    let writer = schema.build().unwrap();
    let (bytes, descriptor) = (
        checkpoint(&writer),
        describe(&writer, |tx| theirs.set(tx, 2, 200)),
    );

    let declarations: [fn(&mut Schema); 4] = [
        |schema| _ = schema.var("others", 0),
        |schema| _ = schema.queue::<u8>("things"),
        |schema| _ = schema.array("things", 2, |_| 0_u8),
        |schema| _ = schema.array("things", 3, |_| false),
    ];
    for (case, declare) in declarations.into_iter().enumerate() {
        let mut schema = Schema::new();
        declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let before = checkpoint(&writer);
        let restored = writer.restore(&mut &bytes[..]).unwrap_err();
        let applied = writer
            .certify(&descriptor)
            .and_then(|ok| ok.unwrap().apply())
            .unwrap_err();
        assert_eq!(
            matches!(restored, RestoreError::UnknownCollection(_)),
            case == 0
        );
        assert_eq!(
            matches!(applied, DescriptorError::UnknownCollection(_)),
            case == 0
        );
        assert!(
            restored.to_string().contains("`things`") && applied.to_string().contains("`things`")
        );
        assert_eq!(checkpoint(&writer), before);
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Logs and snapshots on disk hold these bytes. If they must change, so must the format numbers.
#[test]
fn the_formats_are_fixed() {
    let mut schema = Schema::new();
    let (array, map) = (
        schema.array("a", 3, |_| 0_u8),
        schema.map::<String, u8>("m"),
    );
    let (queue, heap) = (schema.queue::<u8>("q"), schema.heap::<u8>("h"));
    let mut writer = schema.build().unwrap();
    let descriptor = describe(&writer, |tx| {
        array.set(
            tx,
            1,
            array.get(tx, 2).unwrap() + array.get(tx, 0).unwrap() + 5,
        );
        map.insert(tx, "k".into(), 6);
        queue.push(tx, 7);
        heap.create(tx, 8);
    });
    deliver(&mut writer, &descriptor).unwrap();
    assert_eq!(
        hex(&descriptor),
        concat!(
            "010004",
            "0161000200010200",
            "020000000105",
            "0168010001eae4a3fae7d0c1bf9c010100",
            "0c00000000eae4a3fae7d0c1bf9c0108",
            "016d020000",
            "0f00000001f0c199c59fb294f2fe01016b0600",
            "0171030000",
            "020000000307",
        )
    );
    assert_eq!(
        hex(&checkpoint(&writer)),
        concat!(
            "4854524f01010000000000000000000000000000000000080000000000a6934818d704b5fe040000",
            "001300000000000000016100030168010101016d0201010171030001000000000300000003000000",
            "0000000000050000000000010000000b00000000000000eae4a3fae7d0c1bf9c0108000000000100",
            "00000e00000000000000f0c199c59fb294f2fe01016b060000000000010000000200000000000000",
            "000700000000090000002d000000000000000100010003eae4a3fae7d0c1bf9c0100020000020100",
            "05f0c199c59fb294f2fe0100040000040100070000060100000000",
        )
    );
}
