//! A snapshot from the outside in: its file, its transfer, what each layer keeps in it; backups.

use std::io::{Read, Write};
use std::sync::LazyLock;

use htr_paxos::storage::{Folder, Snapshots};
use htr_tob::Slot;

use super::folders::{self, Files, header, sized, snapshot_file};
use super::input::{encode, join, sealed, sealed_backup, split};
use super::peer::LIFE;
use super::{Door, descriptors, replica};

pub const DOORS: &[Door] = &[
    Door {
        name: "raw file",
        seeds: || vec![real_file(&encode(&(REAL.slot, 100_u32))).1],
        check: |file| {
            let name = format!("snapshot-{:012}.htr", REAL.slot.0);
            check_folder(REAL.slot.0, (name, file.to_vec()))
        },
    },
    Door {
        name: "sealed file",
        seeds: || {
            let stream = sealed(&stream(REAL.slot.0, &REAL.meta));
            vec![join(&[encode(&(REAL.slot, 30_u32)), stream])]
        },
        check: |input| {
            let pieces = split(input);
            let slot = postcard::from_bytes(pieces[0]).unwrap_or_default();
            check_folder(slot, snapshot_file(pieces[0], &pieces[1..].concat()))
        },
    },
    Door {
        name: "metadata",
        seeds: || vec![[encode(&REAL.slot), REAL.meta.clone()].concat()],
        check: |input| {
            let (slot, meta) = postcard::take_from_bytes(input).unwrap_or_default();
            let stream = sealed(&stream(slot, meta));
            check_folder(slot, snapshot_file(&encode(&(slot, 100_u32)), &stream))
        },
    },
    Door {
        name: "transfer",
        seeds: || vec![stream(REAL.slot.0, &REAL.meta)],
        check: |stream| check_transfer(stream) | check_transfer(&sealed(stream)),
    },
    Door {
        name: "replica's state",
        seeds: || replica::STORY.snapshots.iter().map(|it| part(it)).collect(),
        check: |input| replica::check_snapshot(&unpart(input)),
    },
    Door {
        name: "checkpoint",
        seeds: descriptors::checkpoints,
        check: descriptors::check_checkpoint,
    },
    Door {
        name: "backup",
        seeds: || {
            let head = [&b"HTRBACK\n\x01\0\0\0"[..], &[1; 16]].concat();
            vec![[&head[..], &replica::STORY.snapshots[0]].concat()]
        },
        check: |input| check_backup(input) | check_backup(&sealed_backup(input)),
    },
];

struct Real {
    slot: Slot,
    meta: Vec<u8>,
    state: Vec<u8>,
}

static REAL: LazyLock<Real> = LazyLock::new(|| {
    let medium = folders::medium(LIFE.folders.last().unwrap());
    let (_, found) = Folder::open(medium.mount(), folders::owner()).unwrap();
    let snapshot = found.snapshot.unwrap();
    Real {
        // The folders made from this have no log, so it must cover all that the state notes.
        slot: found
            .records
            .iter()
            .fold(snapshot.slot, |last, (slot, _)| last.max(*slot)),
        meta: snapshot.meta.to_vec(),
        state: found.state.unwrap().to_vec(),
    }
});

/// Without its checksum.
fn stream(slot: u64, meta: &[u8]) -> Vec<u8> {
    [&slot.to_le_bytes()[..], &sized(meta), b"state"].concat()
}

/// A file with a real replica's metadata, under a header with these fields.
pub fn real_file(fields: &[u8]) -> (String, Vec<u8>) {
    let slot = postcard::from_bytes(fields).unwrap_or_default();
    snapshot_file(fields, &sealed(&stream(slot, &REAL.meta)))
}

fn check_folder(slot: u64, snapshot: (String, Vec<u8>)) -> bool {
    let none = None::<u64>;
    let manifest = encode(&(0_u8, none, Some(&REAL.state), none, Some(slot)));
    let manifest = ("manifest.htr".to_owned(), header(&manifest).0);
    folders::check(&Files::from([manifest, snapshot]))
}

fn check_transfer(stream: &[u8]) -> bool {
    let (snapshots, slot) = (Snapshots::in_memory(), REAL.slot);
    let mut incoming = snapshots.receive(slot, stream.len() as u64);
    (stream.chunks(50)).for_each(|chunk| incoming.write_chunk(chunk).unwrap());
    let Ok(info) = incoming.finish() else {
        assert!(snapshots.open(slot).is_err(), "a refusal leaves nothing");
        return false;
    };
    let (mut reader, mut state) = (snapshots.open(slot).unwrap(), Vec::new());
    reader.read_to_end(&mut state).unwrap();
    let mut copy = snapshots.create(slot, info.meta);
    copy.write_all(&state).unwrap();
    copy.finish().unwrap();
    assert_eq!(snapshots.read_chunk(slot, 0, usize::MAX).unwrap(), stream);
    true
}

/// Makes the tables a piece of their own, so that their length follows them.
fn part(snapshot: &[u8]) -> Vec<u8> {
    let len_bytes = u64::from_le_bytes(snapshot[4..12].try_into().unwrap());
    let (tables, checkpoint) = snapshot[12..].split_at(len_bytes as usize);
    join(&[&snapshot[..4], tables, checkpoint].map(<[u8]>::to_vec))
}

fn unpart(input: &[u8]) -> Vec<u8> {
    match split(input)[..] {
        [format, tables, checkpoint] => [format, &sized(tables), checkpoint].concat(),
        ref pieces => pieces.concat(),
    }
}

fn check_backup(bytes: &[u8]) -> bool {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(bytes).unwrap();
    htr::admin::verify_backup(file.path()).is_ok_and(|info| {
        assert_eq!(info.len_bytes, bytes.len() as u64);
        replica::check_snapshot(&bytes[28..bytes.len() - 12])
    })
}
