//! The manifest lists the files that must exist, which is how a missing one is noticed.
//!
//! A file is durable before the manifest names it, and is removed only after the manifest has
//! stopped naming it. So a crash leaves at worst some files too many.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::{Context, StorageError};
use super::fs::{Fs, Lock, LockKind};
use super::header::{self};
use super::identity::Identity;
use super::name::{Name, SegmentNumber};
use crate::types::Slot;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// The full segments, oldest first.
    pub sealed: Vec<Sealed>,
    /// The segment that is being written. Only a new folder has none.
    pub active: Option<SegmentNumber>,
    /// The hard state at the start of the active segment.
    pub state: Option<Vec<u8>>,
    /// The highest slot in any dropped segment.
    pub dropped_through: Option<Slot>,
    /// The newest snapshot.
    pub snapshot: Option<Slot>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) struct Sealed {
    pub number: SegmentNumber,
    pub end: u64,
    pub slot_max: Option<Slot>,
}

impl Manifest {
    /// Whether the segments count up to the active one, and leave numbers for further ones.
    pub fn is_sound(&self) -> bool {
        let Some(active) = self.active else {
            return self.sealed.is_empty();
        };
        let mut sealed = self.sealed.iter().rev().zip(1..);
        active < SegmentNumber::MAX / 2
            && sealed.all(|(sealed, back)| active.checked_sub(back) == Some(sealed.number))
    }

    pub fn names(&self, name: Name) -> bool {
        match name {
            Name::Manifest => true,
            Name::Segment(number) => {
                self.active == Some(number) || self.sealed.iter().any(|s| s.number == number)
            }
            Name::Snapshot(slot) => self.snapshot == Some(slot),
            Name::Partial(_) | Name::QuarantineFlag => false,
        }
    }
}

/// What the log and the writers of snapshots both change.
#[derive(Default)]
pub(super) struct Catalog {
    pub manifest: Manifest,
    /// Every finished snapshot. Older ones stay while they are being sent.
    pub snapshots: BTreeSet<Slot>,
}

/// A locked folder, shared by the log and the snapshots.
pub(super) struct Shared {
    pub fs: Arc<dyn Fs>,
    pub identity: Identity,
    pub catalog: Mutex<Catalog>,
    /// Rises when the files are quarantined, which voids the snapshots then being written.
    pub generation: AtomicU64,
    partials: AtomicU64,
    _lock: Lock,
}

impl Shared {
    pub fn new(fs: Arc<dyn Fs>, identity: Identity, lock: Lock) -> Self {
        Self {
            fs,
            identity,
            catalog: Mutex::default(),
            generation: AtomicU64::new(0),
            partials: AtomicU64::new(0),
            _lock: lock,
        }
    }

    pub fn next_partial(&self) -> Name {
        Name::Partial(self.partials.fetch_add(1, Ordering::Relaxed))
    }

    /// Changes the manifest atomically and durably.
    pub fn update(
        &self,
        catalog: &mut Catalog,
        change: impl FnOnce(&mut Manifest),
    ) -> Result<(), StorageError> {
        let mut manifest = catalog.manifest.clone();
        change(&mut manifest);
        let stored = self.store(&manifest);
        stored.context(&*self.fs, "write", Name::Manifest)?;
        catalog.manifest = manifest;
        Ok(())
    }

    fn store(&self, manifest: &Manifest) -> io::Result<()> {
        let partial = self.next_partial().to_string();
        let file = self.fs.create(&partial)?;
        file.write_at(0, &header::encode(&self.identity, manifest)?)?;
        file.sync()?;
        self.fs.rename(&partial, &Name::Manifest.to_string())?;
        self.fs.sync_dir()
    }
}

pub(super) fn lock(fs: &dyn Fs, kind: LockKind) -> Result<Lock, StorageError> {
    match fs.lock(kind) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(StorageError::Locked {
            folder: fs.location(),
        }),
        other => other.context(fs, "take", "the lock"),
    }
}
