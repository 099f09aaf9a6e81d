//! Opening a folder, and writing its log.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;

use super::error::{Context, StorageError};
use super::fs::{Fs, Layout, LockKind, read_all};
use super::group::Group;
use super::identity::Identity;
use super::manifest::{self, Catalog, Sealed, Shared};
use super::name::{Name, SegmentNumber};
use super::quarantine;
use super::scan::{self, Found, ScanError};
use super::segment::Segment;
use super::snapshot::{SnapshotInfo, Snapshots};
use crate::types::Slot;

/// How many dropped segments are kept to be written over, which needs no new disk blocks.
const SPARES_MAX: usize = 4;

/// What a folder held when it was opened. All of it is durable.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Recovered {
    /// The last hard state.
    pub state: Option<Bytes>,
    /// The records in the order of writing. Some may lie behind the snapshot.
    pub records: Vec<(Slot, Bytes)>,
    /// The newest snapshot, verified in full.
    pub snapshot: Option<SnapshotInfo>,
    /// Why the files were quarantined, if they were. The other fields are then empty.
    pub quarantined: Option<String>,
}

/// The file that says why a folder must not be used.
pub(super) const CONDEMNED: &str = "condemned.txt";

/// The room on a folder's disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Space {
    /// What nobody uses.
    pub free_bytes: u64,
    /// What the snapshots and the log can take together, their present size included.
    pub capacity_bytes: u64,
}

/// A locked data folder, and the writing end of its log.
///
/// [`append`](Self::append) and [`set_state`](Self::set_state) gather a group, which a crash
/// keeps whole or not at all. Once a call has failed, all later ones fail too. The lock is held
/// until this value and every [`Snapshots`] handle and writer are gone.
///
/// ```
/// use std::sync::Arc;
/// use htr_paxos::storage::{Folder, Identity, MemFs};
/// use htr_paxos::{ReplicaId, Slot};
///
/// let fs = Arc::new(MemFs::new());
/// let identity = Identity::new("demo", ReplicaId(1));
/// let (mut folder, _) = Folder::open(fs.clone(), identity.clone())?;
/// folder.append(Slot(1), &[b"a vote"]);
/// folder.sync()?;
/// drop(folder);
///
/// let (_, recovered) = Folder::open(fs, identity)?;
/// assert_eq!(recovered.records, [(Slot(1), "a vote".into())]);
/// # Ok::<(), htr_paxos::storage::StorageError>(())
/// ```
pub struct Folder {
    shared: Arc<Shared>,
    layout: Layout,
    active: Segment,
    group: Group,
    /// The last hard state that was written.
    state: Option<Vec<u8>>,
    spares: Vec<SegmentNumber>,
    failure: Option<String>,
}

impl Folder {
    /// Locks the folder, creating it if need be, and recovers what it holds.
    ///
    /// A torn tail is erased. If synced bytes are damaged or missing, all files are quarantined
    /// and the folder starts empty.
    ///
    /// # Errors
    /// If the system refuses; or, with no file touched, if the folder is in use, foreign or of a
    /// newer format.
    pub fn open(fs: Arc<dyn Fs>, identity: Identity) -> Result<(Self, Recovered), StorageError> {
        let lock = manifest::lock(&*fs, LockKind::Write)?;
        if let Ok(reason) = fs.open(CONDEMNED).and_then(|file| read_all(&*file)) {
            let (folder, reason) = (fs.location(), String::from_utf8_lossy(&reason).into_owned());
            return Err(StorageError::Condemned { folder, reason });
        }
        let shared = Arc::new(Shared::new(fs, identity, lock));
        let (found, quarantined) = recover(&shared)?;
        *shared.catalog.lock() = Catalog {
            snapshots: found.manifest.snapshot.into_iter().collect(),
            manifest: found.manifest,
        };
        let active = match found.active {
            Some(verified) => {
                let name = Name::Segment(verified.at.number);
                let file = shared.fs.open_writable(&name.to_string());
                let resumed = file.and_then(|file| Segment::resume(file, verified));
                resumed.context(&*shared.fs, "write", name)?
            }
            None => start_log(&shared, &mut shared.catalog.lock())?,
        };
        let folder = Self {
            layout: shared.fs.layout(),
            shared,
            active,
            group: Group::default(),
            state: found.contents.state.as_deref().map(<[u8]>::to_vec),
            spares: Vec::new(),
            failure: None,
        };
        let recovered = Recovered {
            state: found.contents.state,
            records: found.contents.records,
            snapshot: found.snapshot,
            quarantined,
        };
        Ok((folder, recovered))
    }

    /// Whether the folder holds files that were quarantined, at this start or an earlier one.
    pub fn holds_quarantined_files(&self) -> Result<bool, StorageError> {
        scan::holds_quarantined_files(&*self.shared.fs)
    }

    /// A handle to the folder's snapshots, for any thread.
    pub fn snapshots(&self) -> Snapshots {
        Snapshots::new(self.shared.clone())
    }

    /// Adds a record, the concatenation of `parts`, to the present group.
    pub fn append(&mut self, slot: Slot, parts: &[&[u8]]) {
        self.group.push_record(slot, parts);
    }

    /// Adds a small hard state to the present group. The last one wins, and is never trimmed.
    pub fn set_state(&mut self, state: &[u8]) {
        self.group.push_state(state);
    }

    /// Writes the present group. It then survives the process, but not yet a loss of power.
    pub fn write(&mut self) -> Result<(), StorageError> {
        self.guarded(Self::write_group)
    }

    /// Writes the present group and makes the whole log durable.
    pub fn sync(&mut self) -> Result<(), StorageError> {
        self.guarded(|folder| {
            folder.write_group()?;
            folder.sync_active()
        })
    }

    /// Like [`sync`](Self::sync), and also makes durable the mark that says so, which takes a
    /// second sync. For a pause in the writing, and a clean stop.
    pub fn seal(&mut self) -> Result<(), StorageError> {
        self.guarded(|folder| {
            folder.write_group()?;
            let sealed = folder.active.seal();
            sealed.context(&*folder.shared.fs, "sync", folder.active_name())
        })
    }

    /// Goes on in a new segment, so that no manifest from before this call passes for the newest.
    pub fn begin_segment(&mut self) -> Result<(), StorageError> {
        self.guarded(Self::next_segment)
    }

    /// Drops the oldest segments, as far as they hold no slot past `slot`.
    ///
    /// A finished snapshot must cover `slot`, or the folder counts as damaged when it is opened.
    pub fn drop_through(&mut self, slot: Slot) -> Result<(), StorageError> {
        self.guarded(|folder| folder.drop_segments(slot))
    }

    /// Quarantines all files and starts an empty log, for damage that the caller has found.
    pub fn quarantine(&mut self, reason: &str) -> Result<(), StorageError> {
        self.guarded(|folder| {
            let shared = &*folder.shared;
            let mut catalog = shared.catalog.lock();
            shared.generation.fetch_add(1, Ordering::SeqCst);
            quarantine(&*shared.fs, reason)?;
            *catalog = Catalog::default();
            folder.active = start_log(shared, &mut catalog)?;
            folder.group.clear();
            folder.state = None;
            folder.spares.clear();
            Ok(())
        })
    }

    /// Makes [`open`](Self::open) refuse the folder, until somebody removes the note.
    pub fn condemn(&self, reason: &str) -> io::Result<()> {
        let file = self.shared.fs.create(CONDEMNED)?;
        file.write_at(0, reason.as_bytes())?;
        file.sync()?;
        self.shared.fs.sync_dir()
    }

    /// Checks that the folder and its files are still there, and measures the room for them.
    /// The error says what is gone.
    pub fn survey(&mut self) -> Result<Option<Space>, String> {
        let (fs, folder) = (&*self.shared.fs, self.shared.fs.location());
        fs.check_in_place()
            .map_err(|error| format!("data folder {folder} is gone ({error})"))?;
        let catalog = self.shared.catalog.lock();
        let (Ok(names), manifest) = (scan::list(fs), &catalog.manifest) else {
            return Ok(None);
        };
        let segments = manifest
            .sealed
            .iter()
            .map(|it| it.number)
            .chain(manifest.active);
        let mut needed = segments
            .map(Name::Segment)
            .chain(manifest.snapshot.map(Name::Snapshot))
            .chain([Name::Manifest]);
        let replaced = self.active.is_unlinked().then(|| self.active_name());
        if let Some(name) = needed.find(|it| !names.contains(it)).or(replaced) {
            return Err(format!("data folder {folder} has lost its file {name}"));
        }
        drop(catalog);
        let len_bytes = |name: &Name| fs.open(&name.to_string()).and_then(|it| it.len_bytes());
        let own_bytes = names.iter().flat_map(len_bytes).sum();
        let Some(free_bytes) = fs.free_bytes() else {
            return Ok(None);
        };
        // The next snapshot may need as much again, and cannot use a spare segment.
        if free_bytes < own_bytes + self.layout.segment_bytes {
            for spare in self.spares.drain(..) {
                let _ = fs.remove(&Name::Segment(spare).to_string());
            }
        }
        // The log is dropped by whole segments, so one more than it needs may stay.
        let capacity_bytes = free_bytes
            .saturating_add(own_bytes)
            .saturating_sub(self.layout.segment_bytes);
        Ok(Some(Space {
            free_bytes,
            capacity_bytes,
        }))
    }

    /// How many bytes the log can take in blocks that it already has.
    pub fn allocated_bytes(&self) -> u64 {
        match self.active.at.end < self.layout.segment_bytes {
            true => self.active.allocated_bytes(),
            false => 0,
        }
    }

    /// More than any write needs beyond its own length.
    pub fn margin_bytes(&self) -> u64 {
        self.layout.segment_bytes / 16 + self.layout.growth_bytes as u64
    }

    /// A sync that is tried again may succeed without having written anything, so it never is.
    fn guarded(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), StorageError>,
    ) -> Result<(), StorageError> {
        if let Some(cause) = self.failure.clone() {
            return Err(StorageError::Failed { cause });
        }
        step(self).inspect_err(|error| self.failure = Some(error.to_string()))
    }

    fn active_name(&self) -> Name {
        Name::Segment(self.active.at.number)
    }

    fn sync_active(&mut self) -> Result<(), StorageError> {
        let synced = self.active.sync();
        synced.context(&*self.shared.fs, "sync", self.active_name())
    }

    fn write_group(&mut self) -> Result<(), StorageError> {
        if self.group.is_empty() {
            return Ok(());
        }
        if self.active.at.end >= self.layout.segment_bytes {
            self.next_segment()?;
        }
        let written = self.active.write(&mut self.group, self.layout.growth_bytes);
        written.context(&*self.shared.fs, "write", self.active_name())?;
        self.state = self.group.state.take().or(self.state.take());
        self.group.clear();
        Ok(())
    }

    fn next_segment(&mut self) -> Result<(), StorageError> {
        self.sync_active()?;
        let full = self.active.at;
        let number = full.number + 1;
        self.active = start_segment(&self.shared, number, full.chain, self.spares.pop())?;
        let mut catalog = self.shared.catalog.lock();
        self.shared.update(&mut catalog, |manifest| {
            manifest.sealed.push(Sealed {
                number: full.number,
                end: full.end,
                slot_max: full.slot_max,
            });
            manifest.active = Some(number);
            manifest.state.clone_from(&self.state);
        })
    }

    fn drop_segments(&mut self, slot: Slot) -> Result<(), StorageError> {
        let mut catalog = self.shared.catalog.lock();
        let sealed = catalog.manifest.sealed.iter().copied();
        let dropped: Vec<Sealed> = sealed.take_while(|s| s.slot_max <= Some(slot)).collect();
        if dropped.is_empty() {
            return Ok(());
        }
        self.shared.update(&mut catalog, |manifest| {
            for segment in manifest.sealed.drain(..dropped.len()) {
                manifest.dropped_through = manifest.dropped_through.max(segment.slot_max);
            }
        })?;
        drop(catalog);
        for segment in dropped {
            if self.spares.len() < SPARES_MAX {
                self.spares.push(segment.number);
            } else {
                remove(&*self.shared.fs, Name::Segment(segment.number))?;
            }
        }
        Ok(())
    }
}

/// Leaves only a manifest and the files that it names, or nothing. Says why if it quarantined any.
fn recover(shared: &Shared) -> Result<(Found, Option<String>), StorageError> {
    let fs = &*shared.fs;
    let names = scan::list(fs)?;
    scan::check_owner(fs, &names, Some(shared.identity.clone()))?;
    // A killed process may have renamed the manifest without syncing the folder.
    fs.sync_dir().context(fs, "sync", "the list of files")?;
    let (found, reason) = match scan::scan(fs, &names) {
        Ok(found) => (found, None),
        Err(ScanError::Failed(error)) => return Err(error),
        Err(ScanError::Damaged(reason)) => {
            quarantine(fs, &reason)?;
            (Found::default(), Some(reason))
        }
    };
    let mut leftovers = scan::list(fs)?;
    leftovers.retain(|name| !found.manifest.names(*name));
    for &name in &leftovers {
        remove(fs, name)?;
    }
    if !leftovers.is_empty() {
        // Their names will be used again.
        fs.sync_dir().context(fs, "sync", "the list of files")?;
    }
    // The first release left them readable by all. A file of another owner stays as it is.
    let names = fs.list().unwrap_or_default();
    for name in names.iter().filter(|it| it.contains(".htr")) {
        let _ = fs.make_private(name);
    }
    Ok((found, reason))
}

fn remove(fs: &dyn Fs, name: Name) -> Result<(), StorageError> {
    fs.remove(&name.to_string()).context(fs, "remove", name)
}

fn quarantine(fs: &dyn Fs, reason: &str) -> Result<(), StorageError> {
    tracing::error!(folder = fs.location(), reason, "setting the data aside");
    quarantine::quarantine(fs).context(fs, "set aside", "the damaged files")
}

fn start_log(shared: &Shared, catalog: &mut Catalog) -> Result<Segment, StorageError> {
    // The manifest comes first, so that a segment without one always means damage.
    shared.update(catalog, |_| {})?;
    let segment = start_segment(shared, 1, 0, None)?;
    shared.update(catalog, |manifest| manifest.active = Some(1))?;
    Ok(segment)
}

fn start_segment(
    shared: &Shared,
    number: SegmentNumber,
    previous_chain: u32,
    spare: Option<SegmentNumber>,
) -> Result<Segment, StorageError> {
    let fs = &*shared.fs;
    let name = Name::Segment(number).to_string();
    let start = || {
        let recycled = spare.map(|spare| fs.rename(&Name::Segment(spare).to_string(), &name));
        let file = match recycled {
            Some(Ok(())) => fs.open_writable(&name)?,
            // Nothing depends on a spare, so one that has gone is no reason to stop.
            Some(Err(_)) | None => fs.create(&name)?,
        };
        let segment = Segment::start(file, &shared.identity, number, previous_chain)?;
        fs.sync_dir().map(|()| segment)
    };
    start().context(fs, "start", &name)
}
