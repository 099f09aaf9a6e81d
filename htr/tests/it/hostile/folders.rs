//! Data folders made of any bytes. Their checksums follow `docs/disk-format.md`, not the code.

use std::collections::BTreeMap;
use std::io::Read;

use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::storage::{Folder, Identity, Layout, inspect};
use htr_tob::{ReplicaId, Slot, Time};

use super::input::{encode, sealed};
use super::peer::Peer;

pub type Files = BTreeMap<String, Vec<u8>>;

pub fn owner() -> Identity {
    Identity::new("test", ReplicaId(0))
}

pub fn medium(files: &Files) -> FaultyDisk {
    let mut layout = Layout::default();
    (layout.segment_bytes, layout.growth_bytes) = (600, 16);
    layout.block_bytes = 100;
    let medium = FaultyDisk::with_layout(0, layout);
    for (name, bytes) in files {
        medium.overwrite(name, Some(bytes.clone()));
    }
    medium
}

/// Inspects, opens, extends and reopens a folder, and starts a replica on it.
pub fn check(files: &Files) -> bool {
    let disk = medium(files);
    let inspection = inspect(&*disk.mount());
    assert!(disk.files() == *files, "inspecting changes nothing");
    let Ok((mut folder, mut found)) = Folder::open(disk.mount(), owner()) else {
        assert!(disk.files() == *files, "a refusal changes nothing");
        return false;
    };
    let inspection = inspection.unwrap();
    assert_eq!(inspection.damage, found.quarantined);
    assert_eq!(inspection.records, found.records.len());
    assert_eq!(inspection.snapshot, found.snapshot);
    let sound = found.quarantined.take().is_none();
    if let Some(info) = &found.snapshot {
        let mut reader = folder.snapshots().open(info.slot).unwrap();
        let len_bytes = reader.read_to_end(&mut Vec::new()).unwrap();
        assert_eq!(
            (16 + info.meta.len() + len_bytes + 4) as u64,
            info.len_bytes
        );
    }
    // The second record begins a new segment.
    for _ in 0..2 {
        folder.append(Slot(1), &[&[1; 600]]);
        folder.sync().unwrap();
        found.records.push((Slot(1), vec![1; 600].into()));
    }
    drop(folder);
    assert_eq!(Folder::open(disk.mount(), owner()).unwrap().1, found);

    sound && {
        let mut peer = Peer::start(ReplicaId(0), medium(files), Time::ZERO).unwrap();
        peer.live_on();
        !peer.stopped
    }
}

pub fn checksum(seed: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

/// A header with these fields, and its checksum.
pub fn header(fields: &[u8]) -> (Vec<u8>, u32) {
    let body = [&encode(&owner()), fields].concat();
    let len_bytes = (body.len() as u32).to_le_bytes();
    let bytes = [&b"HTRDATA\n\x01\0\0\0"[..], &len_bytes, &body].concat();
    (sealed(&bytes), crc32fast::hash(&bytes))
}

/// The fields in the header of a sound file, and what follows the header.
pub fn fields(file: &[u8]) -> (&[u8], &[u8]) {
    let end = 16 + u32::from_le_bytes(file[12..16].try_into().unwrap()) as usize;
    (&file[16 + encode(&owner()).len()..end], &file[end + 4..])
}

/// The name and the bytes of a snapshot's file.
pub fn snapshot_file(fields: &[u8], stream: &[u8]) -> (String, Vec<u8>) {
    let (slot, block_bytes): (u64, u32) = postcard::from_bytes(fields).unwrap_or_default();
    let (mut file, seed) = header(fields);
    let blocks = stream.chunks(block_bytes.max(1) as usize);
    for (index, block) in blocks.clone().enumerate() {
        let last = [u8::from(index + 1 == blocks.len())];
        let sum = checksum(seed, &[&(index as u64).to_le_bytes(), &last, block]);
        file.extend([block, &sum.to_le_bytes()].concat());
    }
    (format!("snapshot-{slot:012}.htr"), file)
}

/// `bytes` behind their length.
pub fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u64).to_le_bytes(), bytes].concat()
}
