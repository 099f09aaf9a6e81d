use proptest::prelude::*;

use super::super::faulty::Failure;
use super::*;

/// Opens a copy of the disk with one file changed. Returns whether that counted as damage.
fn is_quarantined(disk: &FaultyDisk, sound: &Recovered, name: &str, to: Option<Vec<u8>>) -> bool {
    let disk = copy(disk);
    disk.overwrite(name, to);
    let inspection = inspect(&*disk.mount()).unwrap();
    let mut recovered = open(&disk).1;
    let reason = recovered.quarantined.take();
    assert_eq!(inspection.damage, reason);
    match &reason {
        Some(reason) => assert!(reason.contains(name) && recovered == Recovered::default()),
        None => assert_eq!(&recovered, sound),
    }
    reason.is_some()
}

#[test]
fn a_flip_of_any_synced_byte_is_noticed_or_loses_nothing() {
    let (disk, sound) = used_disk(0);
    for (name, bytes) in disk.files() {
        let mut harmless = 0;
        for index in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[index] ^= 1 << (index % 8);
            harmless += usize::from(!is_quarantined(&disk, &sound, &name, Some(flipped)));
        }
        // Only a segment has bytes to spare: its marks, and the zeros after its groups.
        let zeros = bytes.iter().rev().take_while(|byte| **byte == 0).count();
        let spare = if name.starts_with("log") {
            40 + zeros
        } else {
            0
        };
        assert!(harmless <= spare, "{name}: {harmless}");
    }
}

#[test]
fn a_file_that_is_cut_anywhere_or_missing_is_noticed() {
    let (disk, sound) = used_disk(0);
    for (name, bytes) in disk.files() {
        assert!(is_quarantined(&disk, &sound, &name, None));
        for len in 0..bytes.len() {
            let noticed = is_quarantined(&disk, &sound, &name, Some(bytes[..len].to_vec()));
            assert!(noticed || bytes[len..].iter().all(|byte| *byte == 0));
        }
    }
}

#[test]
fn damage_to_the_very_last_synced_group_is_not_taken_for_a_torn_tail() {
    let disk = FaultyDisk::new(0);
    let (mut folder, _) = open(&disk);
    folder.append(Slot(1), &[b"the last vote"]);
    folder.sync().unwrap();
    let name = "log-000000000001.htr";
    let mut bytes = disk.files()[name].clone();
    let start = bytes.windows(4).position(|w| w == b"last").unwrap();
    bytes[start..].fill(0);
    disk.overwrite(name, Some(bytes));
    assert!(open(&disk).1.quarantined.is_some());
}

/// Logs whose groups were all acknowledged before the power failed, and what they hold.
fn logs_that_lost_power() -> impl Iterator<Item = (FaultyDisk, Recovered)> {
    let lives = (1..=17).flat_map(|end| (0..6).map(move |seed| (end, end * 100 + seed)));
    lives.map(|(end, seed)| {
        let disk = FaultyDisk::new(seed);
        live(&disk, end, &mut Acknowledged::default()).unwrap();
        // Small groups both fit into the zeros of a segment and outgrow them.
        let (mut folder, _) = open(&disk);
        for state in 0..2 + seed as u8 % 3 {
            folder.set_state(&[state]);
            folder.sync().unwrap();
        }
        disk.lose_power();
        let sound = open(&copy(&disk)).1;
        (disk, sound)
    })
}

fn active_segment(disk: &FaultyDisk) -> (String, Vec<u8>) {
    let mut files = disk.files().into_iter();
    files.rfind(|(name, _)| name.starts_with("log")).unwrap()
}

#[test]
fn a_cut_log_is_noticed_although_its_last_mark_was_lost_with_the_power() {
    for (disk, sound) in logs_that_lost_power() {
        let (name, bytes) = active_segment(&disk);
        for len in 0..bytes.len() {
            let cut = Some(bytes[..len].to_vec());
            assert!(is_quarantined(&disk, &sound, &name, cut), "{name} at {len}");
        }
    }
}

#[test]
fn a_flip_after_a_loss_of_power_is_noticed_or_costs_only_the_last_group() {
    for (disk, sound) in logs_that_lost_power() {
        let (name, bytes) = active_segment(&disk);
        let last_state = sound.state.as_ref().unwrap()[0];
        for index in 0..bytes.len() {
            let (disk, mut flipped) = (copy(&disk), bytes.clone());
            flipped[index] ^= 1 << (index % 8);
            disk.overwrite(&name, Some(flipped));
            let found = open(&disk).1;
            if found.quarantined.is_none() {
                assert_eq!(found.records, sound.records);
                let state = found.state.unwrap();
                assert!(state[..] == [last_state] || state[..] == [last_state - 1]);
            }
        }
    }
}

#[test]
fn an_impossible_list_of_segments_under_a_right_checksum_is_damage() {
    let changes: [fn(&mut manifest::Manifest); 5] = [
        |it| it.active = None,
        |it| it.active = Some(it.sealed[0].number),
        |it| it.sealed.push(it.sealed[0]),
        |it| it.sealed[0].end -= 1,
        |it| (it.sealed, it.active) = (Vec::new(), Some(u64::MAX)),
    ];
    for change in changes {
        let (disk, _) = used_disk(0);
        let file = disk.mount().open("manifest.htr").unwrap();
        let mut manifest = header::Header::read(&*file).unwrap().fields().unwrap();
        change(&mut manifest);
        let bytes = header::encode(&me(), &manifest).unwrap();
        disk.overwrite("manifest.htr", Some(bytes));
        assert!(open(&disk).1.quarantined.unwrap().contains("manifest"));
    }
}

/// A log of three segments or more, and its manifest after each record.
fn long_log(byte: u8) -> (FaultyDisk, Vec<Vec<u8>>) {
    let disk = FaultyDisk::new(0);
    let (mut folder, _) = open(&disk);
    let write = |slot| {
        folder.append(Slot(slot), &[&[byte; 30]]);
        folder.sync().unwrap();
        disk.files()["manifest.htr"].clone()
    };
    let manifests = (1..=12).map(write).collect();
    assert!(disk.files().len() > 3);
    (disk, manifests)
}

#[test]
fn an_older_manifest_is_damage_and_costs_no_segment_silently() {
    let (disk, manifests) = long_log(1);
    let sound = open(&disk).1;
    for manifest in &manifests {
        let noticed = is_quarantined(&disk, &sound, "manifest.htr", Some(manifest.clone()));
        assert_eq!(noticed, Some(manifest) != manifests.last());
    }
}

#[test]
fn a_segment_from_another_life_of_the_replica_is_damage() {
    let (ours, theirs) = (long_log(1).0, long_log(2).0);
    let mut segments = theirs.files();
    segments.remove("manifest.htr");
    for (name, bytes) in segments {
        let disk = copy(&ours);
        disk.overwrite(&name, Some(bytes));
        assert!(open(&disk).1.quarantined.is_some(), "{name}");
    }
}

#[test]
fn a_trimmed_log_without_its_snapshot_is_damage() {
    let (disk, _) = used_disk(0);
    open(&disk).0.snapshots().remove(Slot(6)).unwrap();
    assert!(open(&disk).1.quarantined.unwrap().contains("no snapshot"));
}

#[test]
fn a_crash_during_a_quarantine_leaves_all_or_nothing_and_keeps_the_files() {
    for (step, seed) in (0..24).flat_map(|step| (0..10).map(move |seed| (step, seed))) {
        let (disk, sound) = used_disk(seed);
        let files = disk.files();
        let (mut folder, _) = open(&disk);
        disk.fail_after(step, Failure::Crash);
        let finished = folder.quarantine("a test").is_ok();
        disk.lose_power();
        let mut recovered = open(&disk).1;
        if !finished && recovered == sound {
            continue;
        }
        recovered.quarantined = None;
        assert_eq!(recovered, Recovered::default());
        let now = disk.files();
        assert!(
            files
                .keys()
                .all(|n| now.contains_key(&format!("{n}.aside")))
        );
    }
}

#[test]
fn only_the_latest_files_stay_in_quarantine() {
    let (disk, _) = used_disk(0);
    let (mut folder, _) = open(&disk);
    let writer = folder.snapshots().create(Slot(20), "");
    folder.quarantine("once").unwrap();
    assert!(writer.finish().is_err());
    folder.quarantine("twice").unwrap();
    assert_eq!(disk.files().len(), 4);
}

#[test]
fn a_foreign_folder_is_refused_untouched_naming_both_sides() {
    let (disk, _) = used_disk(0);
    for (cluster, id) in [("other", 1), ("demo", 2)] {
        let stranger = Identity::new(cluster, ReplicaId(id));
        let steps = disk.steps();
        let error = Folder::open(disk.mount(), stranger.clone()).err().unwrap();
        let message = error.to_string();
        assert!(message.contains(&me().to_string()) && message.contains(&stranger.to_string()));
        assert_eq!(disk.steps(), steps);
        // The other files tell the owner just as well.
        disk.overwrite("manifest.htr", None);
    }
}

#[test]
fn a_newer_format_is_refused_untouched_naming_both_versions() {
    let (disk, _) = used_disk(0);
    let mut bytes = disk.files()["manifest.htr"].clone();
    bytes[8] = 2;
    let end = bytes.len() - 4;
    let checksum = crc32fast::hash(&bytes[..end]);
    bytes[end..].copy_from_slice(&checksum.to_le_bytes());
    disk.overwrite("manifest.htr", Some(bytes));
    let steps = disk.steps();
    let message = Folder::open(disk.mount(), me()).err().unwrap().to_string();
    assert!(message.contains("version 2") && message.contains("version 1"));
    assert_eq!(disk.steps(), steps);
}

proptest! {
    #[test]
    fn garbage_anywhere_in_a_file_is_noticed_or_loses_nothing(
        file: prop::sample::Index,
        start: prop::sample::Index,
        garbage in prop::collection::vec(prop_oneof![Just(0xff), any::<u8>()], 1..300),
    ) {
        let (disk, sound) = used_disk(0);
        let (name, mut bytes) = file.get(&Vec::from_iter(disk.files())).clone();
        let start = start.index(bytes.len());
        bytes.splice(start..bytes.len().min(start + garbage.len()), garbage);
        is_quarantined(&disk, &sound, &name, Some(bytes));
    }

    #[test]
    fn nonsense_under_a_right_header_checksum_is_damage(
        file in 1..4usize,
        fields in prop::collection::vec(any::<u64>(), 0..6),
    ) {
        let (disk, _) = used_disk(0);
        let name = disk.files().into_keys().filter(|n| n != "manifest.htr").nth(file - 1).unwrap();
        disk.overwrite(&name, Some(header::encode(&me(), &fields).unwrap()));
        prop_assert!(open(&disk).1.quarantined.is_some());
    }
}
