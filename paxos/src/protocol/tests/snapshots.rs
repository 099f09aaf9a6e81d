use std::io;

use super::*;
use crate::protocol::SnapshotRequest;
use crate::protocol::catch_up::SnapshotKeeper;
use crate::storage::{SnapshotInfo, Snapshots};

pub fn info(slot: u64, len_bytes: u64) -> SnapshotInfo {
    let mut info = Snapshots::in_memory()
        .create(Slot(slot), Vec::new())
        .finish()
        .unwrap();
    info.len_bytes = len_bytes;
    info
}

/// It has a snapshot of this slot and length, unless the slot is 0.
pub fn keeper(cx: &mut Context, slot: u64, len_bytes: u64) -> SnapshotKeeper {
    let mut keeper = SnapshotKeeper::new(Snapshots::in_memory());
    if slot > 0 {
        keeper.keep(cx, &info(slot, len_bytes));
        jobs(cx);
    }
    keeper
}

pub fn request(keeper: &mut SnapshotKeeper, cx: &mut Context, log: &Log) -> Option<u64> {
    let request = keeper.request(cx, log, &joined(voters(3)), || false);
    request
        .as_ref()
        .map(SnapshotRequest::slot)
        .map(|slot| slot.0)
}

fn on_disk() -> Context {
    context(Durability::Disk, |it| it.snapshot_interval_bytes = 300)
}

#[test]
fn a_snapshot_is_due_after_the_interval_or_the_size_of_the_last() {
    for (len_bytes, due_bytes) in [(10, 300), (500, 500)] {
        let (mut cx, log) = (on_disk(), log(5, 4));
        let mut keeper = keeper(&mut cx, 0, 0);
        keeper.note_delivered(200);
        keeper.on_restored(&mut cx, &info(1, len_bytes));
        keeper.note_delivered(due_bytes - 1);
        assert_eq!(request(&mut keeper, &mut cx, &log), None);
        keeper.note_delivered(1);
        assert!(
            keeper
                .request(&mut cx, &log, &joined(voters(3)), || true)
                .is_none(),
            "a peer fetches the last"
        );
        assert_eq!(request(&mut keeper, &mut cx, &log), Some(4));
        keeper.note_delivered(due_bytes);
        assert_eq!(request(&mut keeper, &mut cx, &log), None, "one at a time");
    }
}

#[test]
fn a_snapshot_waits_for_the_delivery_of_a_change_that_the_log_has() {
    for (change, is_taken) in [(4, true), (5, false), (6, true)] {
        let mut cx = on_disk();
        let mut keeper = keeper(&mut cx, 0, 0);
        keeper.note_delivered(300);
        let members = joined(Membership {
            slot: Slot(change),
            ..voters(3)
        });
        assert_eq!(
            keeper
                .request(&mut cx, &log(5, 4), &members, || true)
                .is_some(),
            is_taken
        );
    }
}

#[test]
fn an_interrupted_snapshot_is_asked_for_again_at_the_next_tick() {
    let (mut cx, log) = (on_disk(), log(4, 4));
    let mut keeper = keeper(&mut cx, 0, 0);
    keeper.note_delivered(300);
    request(&mut keeper, &mut cx, &log);
    keeper.on_written(&mut cx, Ok(info(3, 10))).unwrap();
    assert!(
        keeper.stored().is_none(),
        "it is not the one that was asked for"
    );
    keeper
        .on_written(&mut cx, Err(io::ErrorKind::Interrupted.into()))
        .unwrap();
    assert_eq!(
        ticks_until(&mut cx, |cx| request(&mut keeper, cx, &log).is_some()),
        1
    );
    let full = keeper.on_written(&mut cx, Err(io::ErrorKind::StorageFull.into()));
    assert!(full.is_ok());
    let waited = ticks_until(&mut cx, |cx| request(&mut keeper, cx, &log).is_some());
    assert_eq!(waited, ELECTION_TICKS);
    let other = keeper.on_written(&mut cx, Err(io::ErrorKind::InvalidInput.into()));
    assert!(other.is_err());
}

#[test]
fn a_disk_is_short_of_space_before_the_next_snapshot_would_not_fit() {
    let mut cx = context(Durability::Disk, |it| it.backlog_bytes_max = 100);
    let (log, mut keeper) = (log(5, 4), keeper(&mut cx, 1, 300));
    cx.folder.capacity_bytes = Some(2000);
    keeper.note_delivered(300);
    assert_eq!(request(&mut keeper, &mut cx, &log), None);
    keeper.note_delivered(1);
    assert_eq!(
        request(&mut keeper, &mut cx, &log),
        Some(4),
        "at half of the room"
    );
    keeper.note_delivered(298);
    assert!(!keeper.is_short_of_space(&cx));
    keeper.note_delivered(1);
    assert!(keeper.is_short_of_space(&cx));
    keeper.on_written(&mut cx, Ok(info(4, 300))).unwrap();
    assert!(!keeper.is_short_of_space(&cx), "the log behind it has gone");
}

#[test]
fn the_newer_snapshot_is_kept() {
    for (slot, expected) in [
        (4, "[RemoveSnapshot(Slot(4))]"),
        (5, "[DropLog(Slot(5))]"),
        (6, "[DropLog(Slot(6)), RemoveSnapshot(Slot(5))]"),
    ] {
        let mut cx = on_disk();
        let mut keeper = keeper(&mut cx, 5, 10);
        keeper.keep(&mut cx, &info(slot, 10));
        assert_eq!(format!("{:?}", jobs(&mut cx)), expected);
        assert_eq!(keeper.stored().unwrap().slot, Slot(slot.max(5)));
    }
}

#[test]
fn in_memory_a_snapshot_goes_a_timeout_after_its_last_use() {
    let (mut cx, log) = (plain(), log(4, 4));
    let mut keeper = keeper(&mut cx, 4, 10);
    let is_gone = |cx: &mut Context| {
        keeper.tick(cx, &log, cx.clock.tick().0 <= 20);
        keeper.stored().is_none()
    };
    assert_eq!(ticks_until(&mut cx, is_gone), 20 + ELECTION_TICKS);
    assert_eq!(job_names(&mut cx), ["RemoveSnapshot"]);
}
