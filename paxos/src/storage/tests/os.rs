use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::*;

fn open_path(path: &Path) -> Result<(Folder, Recovered), StorageError> {
    Folder::open(Arc::new(OsFs::new(path)), me())
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(path).unwrap().map(|e| e.unwrap().path());
    paths.map(|p| (p.clone(), fs::read(p).unwrap())).collect()
}

#[test]
fn a_real_folder_is_created_reopened_and_inspected_without_change() {
    let root = tempfile::tempdir().unwrap();
    let path = root.path().join("a/b");
    assert!(inspect(&OsFs::new(&path)).is_err() && !path.exists());
    let mut acknowledged = Acknowledged::default();
    for end in [8, 14] {
        live_on(Arc::new(OsFs::new(&path)), end, &mut acknowledged).unwrap();
    }
    let before = contents(&path);
    let inspection = inspect(&OsFs::new(&path)).unwrap();
    assert_eq!(contents(&path), before);
    assert_eq!(inspection.identity, Some(me()));
    assert_eq!(inspection.slots, Some((Slot(1), Slot(14))));
    assert_eq!(inspection.snapshot.unwrap().slot, Slot(12));
}

#[test]
fn a_second_opening_is_refused_before_it_touches_a_file() {
    let root = tempfile::tempdir().unwrap();
    let (first, _) = open_path(root.path()).unwrap();
    let mut writer = first.snapshots().create(Slot(1), "");
    writer.write_all(b"half").unwrap();
    let before = contents(root.path());
    let second = open_path(root.path());
    assert!(matches!(second, Err(StorageError::Locked { .. })));
    let inspection = inspect(&OsFs::new(root.path()));
    assert!(matches!(inspection, Err(StorageError::Locked { .. })));
    assert_eq!(contents(root.path()), before);
    drop((first, writer));
    open_path(root.path()).unwrap();
}

#[test]
fn unrelated_files_are_no_damage_and_are_left_alone() {
    let root = tempfile::tempdir().unwrap();
    for name in ["notes.txt", "log-1.htr", "other.htr", "notes.aside"] {
        fs::write(root.path().join(name), name).unwrap();
    }
    let before = contents(root.path());
    let (mut folder, recovered) = open_path(root.path()).unwrap();
    assert_eq!(recovered, Recovered::default());
    folder.quarantine("a test").unwrap();
    let after = contents(root.path());
    assert!(before.iter().all(|(path, bytes)| after[path] == *bytes));
}

#[test]
fn a_reader_outlives_the_removal_of_its_snapshot() {
    let root = tempfile::tempdir().unwrap();
    let on_disk = open_path(root.path()).unwrap().0.snapshots();
    for snapshots in [on_disk, Snapshots::in_memory()] {
        write_snapshot(&snapshots, 4).unwrap();
        let mut reader = snapshots.open(Slot(4)).unwrap();
        snapshots.remove(Slot(4)).unwrap();
        assert!(snapshots.open(Slot(4)).is_err());
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        assert_eq!(bytes, payload(4));
    }
}
