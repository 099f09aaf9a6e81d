//! Reading and verifying a whole folder, without changing it.

use std::io;

use bytes::Bytes;

use super::error::{Context, StorageError};
use super::fs::{File, Fs, LockKind};
use super::group::Contents;
use super::header::{FORMAT_VERSION, Header};
use super::identity::Identity;
use super::manifest::{self, Manifest};
use super::name::Name;
use super::segment::{self, Verified};
use super::snapshot::{self, SnapshotInfo};
use crate::types::Slot;

/// What [`inspect`] found.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Inspection {
    /// Whose folder it is, if any file says so.
    pub identity: Option<Identity>,
    /// Whether files that were quarantined earlier are still there.
    #[doc(alias = "quarantine")]
    pub holds_files_set_aside: bool,
    /// Why a replica would quarantine the files. If so, the fields below are empty.
    pub damage: Option<String>,
    /// The hard state.
    pub state: Option<Bytes>,
    /// How many segments the log has.
    pub segments: usize,
    /// How many records the log has.
    pub records: usize,
    /// The lowest and the highest slot in the log.
    pub slots: Option<(Slot, Slot)>,
    /// The newest snapshot.
    pub snapshot: Option<SnapshotInfo>,
}

/// Verifies the folder of a stopped replica, and changes nothing. Name it with an [`OsFs`](super::OsFs).
///
/// # Errors
/// If the folder is missing, in use, unreadable, of a newer format, or holds the files of
/// several replicas. Damage is no error: it is reported in [`Inspection::damage`].
pub fn inspect(fs: &dyn Fs) -> Result<Inspection, StorageError> {
    let _lock = manifest::lock(fs, LockKind::Read)?;
    let names = list(fs)?;
    let mut inspection = Inspection {
        identity: check_owner(fs, &names, None)?,
        holds_files_set_aside: holds_quarantined_files(fs)?,
        ..Inspection::default()
    };
    match scan(fs, &names) {
        Ok(found) => {
            let slots = found.contents.records.iter().map(|(slot, _)| *slot);
            inspection.slots = slots.clone().min().zip(slots.max());
            inspection.records = found.contents.records.len();
            inspection.segments = found.manifest.sealed.len() + found.active.iter().len();
            inspection.state = found.contents.state;
            inspection.snapshot = found.snapshot;
        }
        Err(ScanError::Damaged(reason)) => inspection.damage = Some(reason),
        Err(ScanError::Failed(error)) => return Err(error),
    }
    Ok(inspection)
}

/// The contents of a sound folder.
#[derive(Default)]
pub(super) struct Found {
    pub manifest: Manifest,
    pub contents: Contents,
    pub active: Option<Verified>,
    pub snapshot: Option<SnapshotInfo>,
}

pub(super) enum ScanError {
    Damaged(String),
    Failed(StorageError),
}

/// Our files in the folder.
pub(super) fn list(fs: &dyn Fs) -> Result<Vec<Name>, StorageError> {
    let all = fs.list().context(fs, "list", "the files")?;
    let mut names: Vec<Name> = all.iter().filter_map(|name| Name::parse(name)).collect();
    names.sort();
    Ok(names)
}

pub(super) fn holds_quarantined_files(fs: &dyn Fs) -> Result<bool, StorageError> {
    let all = fs.list().context(fs, "list", "the files")?;
    Ok(all.iter().any(|name| Name::is_quarantined(name)))
}

/// Refuses the folder if any intact header has another format or owner. Returns the owner.
pub(super) fn check_owner(
    fs: &dyn Fs,
    names: &[Name],
    mut owner: Option<Identity>,
) -> Result<Option<Identity>, StorageError> {
    for &name in names.iter().filter(|name| name.holds_data()) {
        let header = match read(fs, name, Header::read) {
            Ok(header) => header,
            Err(ScanError::Damaged(_)) => continue,
            Err(ScanError::Failed(error)) => return Err(error),
        };
        if header.version != FORMAT_VERSION {
            return Err(StorageError::NewerFormat {
                folder: fs.location(),
                found: header.version,
                supported: FORMAT_VERSION,
            });
        }
        let Ok(found) = header.identity() else {
            continue;
        };
        let expected = owner.get_or_insert_with(|| found.clone());
        if found != *expected {
            return Err(StorageError::Foreign {
                folder: fs.location(),
                found,
                expected: expected.clone(),
            });
        }
    }
    Ok(owner)
}

pub(super) fn scan(fs: &dyn Fs, names: &[Name]) -> Result<Found, ScanError> {
    if names.contains(&Name::QuarantineFlag) {
        let reason = "a crash interrupted setting the files aside";
        return Err(ScanError::Damaged(reason.to_owned()));
    }
    if !names.iter().any(|name| name.holds_data()) {
        return Ok(Found::default());
    }
    let manifest: Manifest = read(fs, Name::Manifest, |file| Header::read(file)?.fields())?;
    if !manifest.is_sound() {
        let reason = format!("{} lists impossible segments", Name::Manifest);
        return Err(ScanError::Damaged(reason));
    }
    if let Some(Slot(slot)) = manifest.dropped_through
        && manifest.snapshot < manifest.dropped_through
    {
        let reason = format!("no snapshot covers the log that was dropped through slot {slot}");
        return Err(ScanError::Damaged(reason));
    }

    let mut contents = Contents {
        state: manifest.state.clone().map(Bytes::from),
        records: Vec::new(),
    };
    let mut chain = None;
    let mut read_segment = |number, end| {
        let decode = |file: &dyn File| segment::read(file, number, chain, end, &mut contents);
        read(fs, Name::Segment(number), decode).inspect(|it| chain = Some(it.at.chain))
    };
    for sealed in &manifest.sealed {
        read_segment(sealed.number, Some(sealed.end))?;
    }
    let active = manifest.active.map(|number| read_segment(number, None));
    check_leftovers(fs, names, &manifest)?;
    let verify = |slot| judge(fs, Name::Snapshot(slot), snapshot::verify(fs, slot));
    Ok(Found {
        active: active.transpose()?,
        snapshot: manifest.snapshot.map(verify).transpose()?,
        manifest,
        contents,
    })
}

/// A segment gets no group before the manifest names it, so one that has shows an old manifest.
fn check_leftovers(fs: &dyn Fs, names: &[Name], manifest: &Manifest) -> Result<(), ScanError> {
    for &name in names {
        if let Name::Segment(number) = name
            && Some(number) > manifest.active
        {
            let mut contents = Contents::default();
            let decode = |file: &dyn File| segment::read(file, number, None, None, &mut contents);
            if let Err(failed @ ScanError::Failed(_)) = read(fs, name, decode) {
                return Err(failed);
            }
            if contents != Contents::default() {
                let reason = format!("{} is older than {name}", Name::Manifest);
                return Err(ScanError::Damaged(reason));
            }
        }
    }
    Ok(())
}

fn read<T>(
    fs: &dyn Fs,
    name: Name,
    decode: impl FnOnce(&dyn File) -> io::Result<T>,
) -> Result<T, ScanError> {
    let file = fs.open(&name.to_string());
    judge(fs, name, file.and_then(|file| decode(&*file)))
}

/// Tells damage from a system that refuses to read, which may pass and must not cost the data.
fn judge<T>(fs: &dyn Fs, name: Name, result: io::Result<T>) -> Result<T, ScanError> {
    let reason = match &result {
        Err(e) if e.kind() == io::ErrorKind::NotFound => format!("{name} is missing"),
        Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => format!("{name} is cut short"),
        Err(e) if e.kind() == io::ErrorKind::InvalidData => format!("{name} is damaged: {e}"),
        _ => return result.context(fs, "read", name).map_err(ScanError::Failed),
    };
    Err(ScanError::Damaged(reason))
}
