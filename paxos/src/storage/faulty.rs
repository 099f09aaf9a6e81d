//! A disk in memory that fails like a real one, for tests and the simulator.
//!
//! It keeps what the system's cache shows apart from what is on the medium. All of its choices
//! follow from its seed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};

use super::fs::{File, Fs, Layout, Lock, LockKind};

/// What happens to a step that changes the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The process dies before it.
    Crash,
    /// It and all later writes and syncs find the disk full, until the next mount.
    Full,
    /// It is the first of them that is a sync, and fails. The cache forgets that it was dirty.
    Sync,
}

/// The disk itself, which outlives the processes that mount it.
#[derive(Clone)]
pub struct FaultyDisk(Arc<Mutex<State>>);

type Inode = Arc<Mutex<Data>>;

struct State {
    rng: Rng,
    layout: Layout,
    /// Handles of earlier processes are dead.
    process: u64,
    locked: bool,
    cached: BTreeMap<String, Inode>,
    durable: BTreeMap<String, Inode>,
    unsynced: Vec<Relink>,
    steps: u64,
    failure: Option<(u64, Failure)>,
    capacity_bytes: Option<u64>,
}

/// An atomic change to the list of names.
struct Relink {
    remove: Option<String>,
    insert: Option<(String, Inode)>,
}

impl Relink {
    fn apply(&self, names: &mut BTreeMap<String, Inode>) {
        if let Some(name) = &self.remove {
            names.remove(name);
        }
        names.extend(self.insert.clone());
    }
}

#[derive(Default)]
struct Data {
    cached: Vec<u8>,
    durable: Vec<u8>,
    unsynced: Vec<Write>,
}

struct Write {
    offset: usize,
    bytes: Vec<u8>,
}

impl Write {
    fn apply(&self, file: &mut Vec<u8>) {
        file.resize(file.len().max(self.offset + self.bytes.len()), 0);
        file[self.offset..][..self.bytes.len()].copy_from_slice(&self.bytes);
    }

    /// Applies none, all, a prefix, a suffix or scattered bytes.
    fn tear(&self, file: &mut Vec<u8>, rng: &mut Rng) {
        match rng.u8(..6) {
            0 | 1 => {}
            kind @ 2..=4 => {
                let cut = rng.usize(..=self.bytes.len());
                for (index, byte) in self.bytes.iter().enumerate() {
                    if [index < cut, index >= cut, rng.u8(..8) > 0][usize::from(kind - 2)] {
                        file.resize(file.len().max(self.offset + index + 1), 0);
                        file[self.offset + index] = *byte;
                    }
                }
            }
            _ => self.apply(file),
        }
    }
}

impl Data {
    fn sync(&mut self) {
        for write in self.unsynced.drain(..) {
            write.apply(&mut self.durable);
        }
    }

    /// Forgets what a failed sync left in the cache alone. The length stays.
    fn evict(&mut self) {
        if self.unsynced.is_empty() {
            let len = self.cached.len();
            self.cached.clone_from(&self.durable);
            self.cached.resize(len, 0);
        }
    }

    fn tear(&mut self, rng: &mut Rng) {
        for write in self.unsynced.drain(..) {
            write.tear(&mut self.durable, rng);
        }
    }
}

impl State {
    fn end_process(&mut self) {
        self.process += 1;
        self.locked = false;
    }

    fn relink(&mut self, remove: Option<&str>, insert: Option<(&str, Inode)>) {
        let change = Relink {
            remove: remove.map(str::to_owned),
            insert: insert.map(|(name, inode)| (name.to_owned(), inode)),
        };
        change.apply(&mut self.cached);
        self.unsynced.push(change);
    }

    fn sync_dir(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.durable);
        }
    }

    fn inode(&self, name: &str) -> io::Result<Inode> {
        let inode = self.cached.get(name).cloned();
        inode.ok_or(io::ErrorKind::NotFound.into())
    }
}

impl FaultyDisk {
    /// An empty disk with tiny segments and blocks.
    pub fn new(seed: u64) -> Self {
        let layout = Layout {
            segment_bytes: 320,
            growth_bytes: 32,
            block_bytes: 64,
            snapshot_sync_bytes: 200,
        };
        Self::with_layout(seed, layout)
    }

    /// An empty disk.
    pub fn with_layout(seed: u64, layout: Layout) -> Self {
        Self(Arc::new(Mutex::new(State {
            rng: Rng::with_seed(seed),
            layout,
            process: 0,
            locked: false,
            cached: BTreeMap::new(),
            durable: BTreeMap::new(),
            unsynced: Vec::new(),
            steps: 0,
            failure: None,
            capacity_bytes: None,
        })))
    }

    /// Gives the disk a size, which it reports and does not enforce.
    pub fn set_capacity(&self, capacity_bytes: Option<u64>) {
        self.0.lock().capacity_bytes = capacity_bytes;
    }

    /// Changes the sizes for later mounts.
    pub fn set_layout(&self, layout: Layout) {
        self.0.lock().layout = layout;
    }

    /// The folder as a new process sees it. The previous process is killed, and failures end.
    pub fn mount(&self) -> Arc<dyn Fs> {
        self.kill();
        let process = self.0.lock().process;
        let disk = self.clone();
        Arc::new(Mount { disk, process })
    }

    /// Kills the process. The cache survives.
    pub fn kill(&self) {
        let mut state = self.0.lock();
        state.end_process();
        state.failure = None;
    }

    /// Kills the process and tears everything that was not synced. Returns whether anything was.
    pub fn lose_power(&self) -> bool {
        self.kill();
        let state = &mut *self.0.lock();
        let mut torn = !state.unsynced.is_empty();
        state.unsynced.retain(|_| state.rng.bool());
        state.sync_dir();
        state.cached = state.durable.clone();
        for inode in state.cached.values() {
            let data = &mut *inode.lock();
            torn |= !data.unsynced.is_empty() || data.cached != data.durable;
            data.tear(&mut state.rng);
            data.cached.clone_from(&data.durable);
        }
        torn
    }

    /// Kills the process and removes every file.
    pub fn wipe(&self) {
        self.kill();
        let mut state = self.0.lock();
        state.cached.clear();
        state.durable.clear();
        state.unsynced.clear();
    }

    /// Writes the cache to the medium, as the system does after a while.
    fn write_back(&self) {
        let mut state = self.0.lock();
        state.sync_dir();
        state.cached.values().for_each(|inode| inode.lock().sync());
    }

    /// Lets `steps` more changes succeed, and then fails.
    pub fn fail_after(&self, steps: u64, failure: Failure) {
        let mut state = self.0.lock();
        state.failure = Some((state.steps + steps, failure));
    }

    /// Calls off a failure that has not killed the process.
    pub fn repair(&self) {
        self.0.lock().failure = None;
    }

    /// Whether [`Failure::Crash`] has struck since the last mount.
    pub fn crashed(&self) -> bool {
        let state = self.0.lock();
        matches!(state.failure, Some((step, Failure::Crash)) if state.steps > step)
    }

    /// How many changes have been tried.
    pub fn steps(&self) -> u64 {
        self.0.lock().steps
    }

    /// Every file as the cache shows it.
    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        let state = self.0.lock();
        let files = state.cached.iter();
        let copies = files.map(|(name, inode)| (name.clone(), inode.lock().cached.clone()));
        copies.collect()
    }

    /// Replaces or removes a file behind the back of the process, after a write-back.
    pub fn overwrite(&self, name: &str, contents: Option<Vec<u8>>) {
        self.write_back();
        let mut state = self.0.lock();
        let inode = contents.map(|contents| {
            let inode = state.inode(name).unwrap_or_default();
            let mut data = inode.lock();
            data.durable.clone_from(&contents);
            data.cached = contents;
            (name, inode.clone())
        });
        state.relink(Some(name), inode);
        state.sync_dir();
    }
}

#[derive(Clone)]
struct Mount {
    disk: FaultyDisk,
    process: u64,
}

#[derive(PartialEq)]
enum Step {
    Grow,
    Shrink,
    Sync,
}

impl Mount {
    fn alive(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        if state.process != self.process {
            return Err(io::Error::other("the process has crashed"));
        }
        Ok(state)
    }

    fn step(&self, step: Step) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.alive()?;
        state.steps += 1;
        match state.failure.filter(|(after, _)| state.steps > *after) {
            Some((_, Failure::Crash)) => {
                state.end_process();
                Err(io::Error::other("the process has crashed"))
            }
            Some((_, Failure::Full)) if step != Step::Shrink => {
                Err(io::ErrorKind::StorageFull.into())
            }
            Some((_, Failure::Sync)) if step == Step::Sync => {
                state.failure = None;
                Err(io::Error::other("input/output error"))
            }
            _ => Ok(state),
        }
    }

    fn file(&self, inode: Inode) -> Arc<dyn File> {
        let mount = self.clone();
        Arc::new(Handle { mount, inode })
    }
}

struct MountLock(Mount);

impl Drop for MountLock {
    fn drop(&mut self) {
        if let Ok(mut state) = self.0.alive() {
            state.locked = false;
        }
    }
}

impl Fs for Mount {
    fn location(&self) -> String {
        "(simulated)".to_owned()
    }

    fn layout(&self) -> Layout {
        self.disk.0.lock().layout
    }

    fn lock(&self, _: LockKind) -> io::Result<Lock> {
        if std::mem::replace(&mut self.alive()?.locked, true) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(MountLock(self.clone())))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.alive()?.cached.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.step(Step::Grow)?;
        if state.cached.contains_key(name) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        let inode = Inode::default();
        state.relink(None, Some((name, inode.clone())));
        Ok(self.file(inode))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(self.file(self.alive()?.inode(name)?))
    }

    // A system drops clean pages when it likes. Between reading and writing is the worst time.
    fn open_writable(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let inode = self.alive()?.inode(name)?;
        inode.lock().evict();
        Ok(self.file(inode))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.step(Step::Shrink)?;
        let inode = state.inode(from)?;
        state.relink(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.step(Step::Shrink)?;
        state.inode(name)?;
        state.relink(Some(name), None);
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        let state = self.disk.0.lock();
        let used_bytes = state
            .cached
            .values()
            .map(|it| it.lock().cached.len() as u64);
        Some(state.capacity_bytes?.saturating_sub(used_bytes.sum()))
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.step(Step::Sync)?.sync_dir();
        Ok(())
    }
}

struct Handle {
    mount: Mount,
    inode: Inode,
}

impl File for Handle {
    fn len_bytes(&self) -> io::Result<u64> {
        let _state = self.mount.alive()?;
        Ok(self.inode.lock().cached.len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let _state = self.mount.alive()?;
        let data = self.inode.lock();
        let rest = data.cached.get(offset as usize..).unwrap_or_default();
        let bytes = rest.get(..buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _state = self.mount.step(Step::Grow)?;
        let (offset, bytes) = (offset as usize, bytes.to_vec());
        let write = Write { offset, bytes };
        let mut data = self.inode.lock();
        write.apply(&mut data.cached);
        data.unsynced.push(write);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let result = self.mount.step(Step::Sync).map(drop);
        match (&result, self.mount.alive()) {
            (Ok(()), _) => self.inode.lock().sync(),
            (Err(_), Ok(mut state)) => self.inode.lock().tear(&mut state.rng),
            (Err(_), Err(_)) => {}
        }
        result
    }
}
