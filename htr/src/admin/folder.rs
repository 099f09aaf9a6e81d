//! Operations on files: backups, and the data folder of a replica that is not running.

use std::fmt::Display;
use std::io::{BufReader, BufWriter, Write};
use std::ops::RangeInclusive;
use std::path::Path;

use htr_stm_core::DumpError;
use htr_tob::storage::{self, OsFs};
use htr_tob::{Cluster, Identity, ReplicaId, Slot, SnapshotInfo};

use super::error::AdminError;
use crate::pipeline::delivery::catalogue_file::CatalogueFile;
use crate::pipeline::environment::LocalFile;
use crate::replicated::backup::{self, BackupInfo};
use crate::replicated::snapshot::Tables;
use crate::system::{System, remove_local_files};

const NO_CATALOGUE: &str = "it is from the first release, and does not say which types it holds; \
    restore it, start the service on it, and dump a new backup";

/// What a data folder holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FolderInfo {
    /// The cluster's name and the replica's id, if any file is sound enough to say.
    pub owner: Option<Identity>,
    /// What is damaged. A replica would set the files aside and recover from its peers.
    pub damage: Option<String>,
    /// Whether files that were set aside after earlier damage are still there.
    pub holds_files_set_aside: bool,
    /// The snapshot.
    pub snapshot: Option<SnapshotInfo>,
    /// The slots in the log.
    pub slots: Option<RangeInclusive<Slot>>,
    /// Records in the log.
    pub records: usize,
}

/// Verifies every checksum in the folder of a stopped replica, and changes nothing.
pub fn inspect(dir: impl AsRef<Path>) -> Result<FolderInfo, AdminError> {
    let dir = dir.as_ref();
    let found = storage::inspect(&OsFs::new(dir));
    let found = found.map_err(|error| AdminError::bad_input(dir, error))?;
    if found.identity.is_none() && found.damage.is_none() {
        return Err(AdminError::bad_input(dir, "it holds no replica's data"));
    }
    Ok(FolderInfo {
        owner: found.identity,
        damage: found.damage,
        holds_files_set_aside: found.holds_files_set_aside,
        snapshot: found.snapshot,
        slots: found.slots.map(|(first, last)| first..=last),
        records: found.records,
    })
}

/// Reads a whole backup, and checks that it is sound.
pub fn verify_backup(path: impl AsRef<Path>) -> Result<BackupInfo, AdminError> {
    let opened = backup::open(path.as_ref());
    opened
        .map(|(info, _)| info)
        .map_err(|error| AdminError::bad_input(path.as_ref(), error))
}

/// Fills the empty folder `dir` from a backup, for replica `id` of a new cluster.
///
/// Do it for every replica of `cluster` with the same backup, then start them as usual.
pub fn restore(
    backup: impl AsRef<Path>,
    cluster: &Cluster,
    id: ReplicaId,
    dir: impl AsRef<Path>,
) -> Result<BackupInfo, AdminError> {
    let path = backup.as_ref();
    let (info, mut snapshot) = backup::open(path).map_err(|it| AdminError::bad_input(path, it))?;
    let unreadable = |error| AdminError::bad_input(path, error);
    let mut head = backup::open_unverified(path).map_err(unreadable)?;
    let tables = Tables::read(&mut head).map_err(unreadable)?;
    let seeded =
        htr_tob::write_initial_snapshot(dir.as_ref(), cluster, id, info.fingerprint, &mut snapshot);
    seeded.map_err(|error| AdminError::bad_input(dir.as_ref(), error))?;
    let failed = |cause| AdminError::Write {
        path: dir.as_ref().to_owned(),
        cause,
    };
    remove_local_files(dir.as_ref()).map_err(failed)?;
    if let Some(in_force) = tables.in_force {
        let (system, file) = (
            System::new(Some(dir.as_ref())),
            CatalogueFile::new(in_force),
        );
        (LocalFile::Catalogue.write(&system, &file, true)).map_err(failed)?;
    }
    Ok(info)
}

/// Writes the contents of a backup as JSON, one object a line, with the fields `collection`, `key`
/// and `value`. It needs no program, since the backup holds the shapes of its types.
pub fn dump(
    backup: impl AsRef<Path>,
    collection: Option<&str>,
    out: impl Write,
) -> Result<(), AdminError> {
    let path = backup.as_ref();
    let bad = |cause: &dyn Display| AdminError::bad_input(path, cause);
    let (_, snapshot) = backup::open(path).map_err(|it| bad(&it))?;
    let (mut snapshot, mut out) = (BufReader::new(snapshot), BufWriter::new(out));
    let tables = Tables::read(&mut snapshot).map_err(|it| bad(&it))?;
    let layout = tables
        .in_force
        .ok_or_else(|| bad(&NO_CATALOGUE))?
        .catalogue
        .layout;
    let dumped = htr_stm_core::dump(&layout, &mut snapshot, collection, &mut out);
    match dumped.and_then(|()| out.flush().map_err(DumpError::Write)) {
        Err(DumpError::Write(cause)) => Err(AdminError::Write {
            path: "the dump".into(),
            cause,
        }),
        dumped => dumped.map_err(|it| bad(&it)),
    }
}
