//! Storage under crashes, damage and misuse.

mod crash;
mod damage;
mod os;
mod snapshot;

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;

use super::faulty::FaultyDisk;
use super::*;
use crate::types::{ReplicaId, Slot};

fn me() -> Identity {
    Identity::new("demo", ReplicaId(1))
}

fn open(disk: &FaultyDisk) -> (Folder, Recovered) {
    Folder::open(disk.mount(), me()).unwrap()
}

fn record(slot: u64) -> Bytes {
    vec![slot as u8; 20 + (slot * 7 % 30) as usize].into()
}

fn payload(slot: u64) -> Vec<u8> {
    (0..200 + slot).map(|i| (i * slot) as u8).collect()
}

fn write_snapshot(snapshots: &Snapshots, slot: u64) -> io::Result<SnapshotInfo> {
    let mut writer = snapshots.create(Slot(slot), "meta");
    writer.write_all(&payload(slot))?;
    writer.finish()
}

fn read_snapshot(snapshots: &Snapshots, slot: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    snapshots.open(Slot(slot))?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn transfer(from: &Snapshots, info: &SnapshotInfo, to: &Snapshots) -> io::Result<SnapshotInfo> {
    let mut incoming = to.receive(info.slot, info.len_bytes);
    for offset in (0..info.len_bytes).step_by(50) {
        incoming.write_chunk(&from.read_chunk(info.slot, offset, 50)?)?;
    }
    incoming.finish()
}

/// What a replica would have acknowledged.
#[derive(Debug, Default, Clone, Copy)]
struct Acknowledged {
    slot: u64,
    snapshot: u64,
}

/// Reopens the folder, checks it, and goes on to slot `end`: with unsynced groups, new and
/// recycled segments, and written and received snapshots.
fn live(disk: &FaultyDisk, end: u64, acknowledged: &mut Acknowledged) -> io::Result<()> {
    live_on(disk.mount(), end, acknowledged)
}

fn live_on(fs: Arc<dyn Fs>, end: u64, acknowledged: &mut Acknowledged) -> io::Result<()> {
    let (mut folder, recovered) = Folder::open(fs, me())?;
    *acknowledged = check(&recovered, *acknowledged);
    let snapshots = folder.snapshots();
    for slot in acknowledged.slot + 1..=end {
        folder.append(Slot(slot), &[&record(slot)[..5], &record(slot)[5..]]);
        folder.set_state(&slot.to_le_bytes());
        if slot % 3 == 1 && slot < end {
            folder.write()?;
            continue;
        }
        folder.sync()?;
        acknowledged.slot = slot;
        if slot % 6 == 0 {
            let peer = Snapshots::in_memory();
            match slot % 12 {
                0 => transfer(&peer, &write_snapshot(&peer, slot)?, &snapshots)?,
                _ => write_snapshot(&snapshots, slot)?,
            };
            let older = std::mem::replace(&mut acknowledged.snapshot, slot);
            snapshots.remove(Slot(older))?;
            folder.drop_through(Slot(slot))?;
        }
    }
    Ok(())
}

/// Checks that nothing acknowledged by [`live`] is lost, and nothing is made up.
fn check(recovered: &Recovered, acknowledged: Acknowledged) -> Acknowledged {
    assert_eq!(recovered.quarantined, None);
    let state = recovered.state.as_deref();
    let slot = state.map_or(0, |state| u64::from_le_bytes(state.try_into().unwrap()));
    let snapshot = recovered.snapshot.as_ref().map_or(0, |info| info.slot.0);
    assert!(slot >= acknowledged.slot && snapshot >= acknowledged.snapshot);
    let first = slot + 1 - recovered.records.len() as u64;
    assert!(first <= snapshot + 1, "a gap behind the snapshot");
    let expected: Vec<_> = (first..=slot).map(|s| (Slot(s), record(s))).collect();
    assert_eq!(recovered.records, expected);
    Acknowledged { slot, snapshot }
}

/// A disk with a snapshot, a full segment, an active one, and nothing left over.
fn used_disk(seed: u64) -> (FaultyDisk, Recovered) {
    let disk = FaultyDisk::new(seed);
    live(&disk, 11, &mut Acknowledged::default()).unwrap();
    let recovered = open(&disk).1;
    assert_eq!(disk.files().len(), 4);
    (disk, recovered)
}

fn copy(disk: &FaultyDisk) -> FaultyDisk {
    let copy = FaultyDisk::new(0);
    for (name, bytes) in disk.files() {
        copy.overwrite(&name, Some(bytes));
    }
    copy
}
