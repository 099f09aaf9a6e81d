use super::super::faulty::Failure;
use super::*;

const END: u64 = 26;

fn steps_of_a_life() -> u64 {
    let disk = FaultyDisk::new(0);
    live(&disk, END, &mut Acknowledged::default()).unwrap();
    disk.steps()
}

/// Like [`live`], with a failure that outlasts the mount.
fn live_until(disk: &FaultyDisk, step: u64, failure: Failure, acked: &mut Acknowledged) -> String {
    let fs = disk.mount();
    disk.fail_after(step, failure);
    live_on(fs, END, acked).map_or_else(|error| error.to_string(), |()| String::new())
}

#[test]
fn power_loss_at_any_step_and_again_during_recovery_needs_no_repair() {
    for step in 0..steps_of_a_life() {
        for seed in 0..16 {
            let disk = FaultyDisk::new(step * 100 + seed);
            let mut acknowledged = Acknowledged::default();
            live_until(&disk, step, Failure::Crash, &mut acknowledged);
            assert!(disk.crashed());
            // Odd seeds only kill the process: recovery then reads what was never synced.
            if seed % 2 == 0 {
                disk.lose_power();
            }
            live_until(&disk, seed, Failure::Crash, &mut acknowledged);
            disk.lose_power();
            let (folder, recovered) = open(&disk);
            let snapshot = check(&recovered, acknowledged).snapshot;
            if snapshot > 0 {
                let read = read_snapshot(&folder.snapshots(), snapshot);
                assert_eq!(read.unwrap(), payload(snapshot));
            }
        }
    }
}

#[test]
fn what_recovery_returns_survives_a_later_loss_of_power() {
    for seed in 0..50 {
        let disk = FaultyDisk::new(seed);
        let (mut folder, _) = open(&disk);
        folder.append(Slot(1), &[b"never synced"]);
        folder.write().unwrap();
        let first = open(&disk).1;
        assert_eq!(first.records.len(), 1);
        disk.lose_power();
        assert_eq!(open(&disk).1, first);
    }
}

#[test]
fn unsynced_groups_may_tear_at_any_byte_from_either_end() {
    let disk = FaultyDisk::new(0);
    let (mut folder, _) = open(&disk);
    let name = "log-000000000001.htr";
    folder.append(Slot(1), &[&record(1)]);
    folder.seal().unwrap();
    let mut before = disk.files()[name].clone();
    for slot in [2, 3] {
        folder.append(Slot(slot), &[&record(slot)]);
        folder.write().unwrap();
    }
    let after = disk.files()[name].clone();
    before.resize(after.len(), 0);

    for cut in 0..=after.len() {
        for (front, back) in [(&before, &after), (&after, &before)] {
            let torn = copy(&disk);
            torn.overwrite(name, Some([&front[..cut], &back[cut..]].concat()));
            let (mut folder, recovered) = open(&torn);
            let kept = recovered.records.len() as u64;
            assert!(kept >= 1 && recovered.quarantined.is_none());
            // Writing the torn group again must not revive the one that followed it.
            folder.append(Slot(kept + 1), &[&record(kept + 1)]);
            folder.sync().unwrap();
            let expected: Vec<_> = (1..=kept + 1).map(|s| (Slot(s), record(s))).collect();
            assert_eq!(open(&torn).1.records, expected);
        }
    }
}

#[test]
fn a_full_disk_or_failed_sync_names_its_cause_and_a_restart_goes_on() {
    let full = io::Error::from(io::ErrorKind::StorageFull).to_string();
    for (failure, cause) in [(Failure::Full, &*full), (Failure::Sync, "input/output")] {
        for step in 0..steps_of_a_life() - 2 {
            let disk = FaultyDisk::new(step);
            let mut acknowledged = Acknowledged::default();
            let error = live_until(&disk, step, failure, &mut acknowledged);
            assert!(error.contains(cause), "step {step}: {error:?}");
            let end = acknowledged.slot + 3;
            live(&disk, end, &mut acknowledged).unwrap();
            disk.lose_power();
            assert_eq!(check(&open(&disk).1, acknowledged).slot, end);
        }
    }
}

#[test]
fn a_failed_sync_is_never_tried_again() {
    let disk = FaultyDisk::new(0);
    let (mut folder, _) = open(&disk);
    disk.fail_after(0, Failure::Sync);
    folder.set_state(b"promise");
    assert!(matches!(folder.sync(), Err(StorageError::Io { .. })));
    assert!(matches!(folder.sync(), Err(StorageError::Failed { .. })));
}

#[test]
fn a_group_costs_one_write_one_sync_and_the_mark() {
    let disk = FaultyDisk::with_layout(0, Layout::default());
    let (mut folder, _) = open(&disk);
    // The first grows the file, and so syncs its mark too.
    for steps in [4, 3, 3] {
        let before = disk.steps();
        (1..100).for_each(|slot| folder.append(Slot(slot), &[&record(slot)]));
        folder.set_state(b"promise");
        folder.sync().unwrap();
        folder.sync().unwrap();
        assert_eq!(disk.steps() - before, steps);
    }
}

#[test]
fn trimming_keeps_the_hard_state_and_late_records_and_bounds_the_files() {
    let disk = FaultyDisk::new(0);
    let (mut folder, _) = open(&disk);
    folder.set_state(b"promise");
    for slot in 1..=200 {
        folder.append(Slot(if slot == 190 { 900 } else { slot }), &[&record(slot)]);
        folder.sync().unwrap();
    }
    write_snapshot(&folder.snapshots(), 200).unwrap();
    folder.drop_through(Slot(200)).unwrap();
    assert!(disk.files().len() < 12);
    let recovered = open(&disk).1;
    assert_eq!(recovered.state.unwrap(), "promise");
    assert!(recovered.records.len() < 20);
    assert!(recovered.records.contains(&(Slot(900), record(190))));
}
