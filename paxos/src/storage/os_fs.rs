//! A folder of the operating system.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::fs::{File, Fs, Lock, LockKind};

const FILE_MODE: u32 = 0o600;
const FOLDER_MODE: u32 = 0o700;

/// Descriptors that are kept open, and given up when the process has no other left for the log.
const RESERVED_DESCRIPTORS: usize = 8;

/// A folder on a real disk.
#[derive(Debug, Clone)]
pub struct OsFs {
    path: PathBuf,
    held: Arc<Mutex<Held>>,
}

/// What a folder has while it is locked for writing.
#[derive(Debug, Default)]
struct Held {
    /// Its device and inode.
    identity: Option<(u64, u64)>,
    reserve: Vec<fs::File>,
}

impl OsFs {
    /// Names the folder, without touching it.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            held: Arc::default(),
        }
    }

    fn open_with(&self, name: &str, options: &mut OpenOptions) -> io::Result<Arc<dyn File>> {
        let file = self.with_descriptor(|| options.read(true).open(self.path.join(name)))?;
        Ok(Arc::new(OsFile(file)))
    }

    /// Runs a call that needs a descriptor, and takes one from the reserve if it must.
    fn with_descriptor<T>(&self, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let is_exhausted =
            |it: &io::Error| matches!(Errno::from_io_error(it), Some(Errno::MFILE | Errno::NFILE));
        loop {
            let result = call();
            if !result.as_ref().is_err_and(is_exhausted) || self.held.lock().reserve.pop().is_none()
            {
                return result;
            }
        }
    }

    fn fill_reserve(&self) {
        let held = &mut *self.held.lock();
        while held.identity.is_some()
            && held.reserve.len() < RESERVED_DESCRIPTORS
            && let Ok(spare) = fs::File::open("/dev/null")
        {
            held.reserve.push(spare);
        }
    }
}

/// Creates a folder and its parents so that they survive a loss of power.
fn create_durably(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new()
        .recursive(true)
        .mode(FOLDER_MODE)
        .create(path)?;
    for parent in path.ancestors().skip(1).take(missing) {
        fs::File::open(parent)?.sync_all()?;
    }
    Ok(())
}

impl Fs for OsFs {
    fn location(&self) -> String {
        self.path.display().to_string()
    }

    // The lock is on the folder itself: no file has to be created for it, or can be deleted.
    fn lock(&self, kind: LockKind) -> io::Result<Lock> {
        if kind == LockKind::Write {
            create_durably(&std::path::absolute(&self.path)?)?;
        }
        let folder = fs::File::open(&self.path)?;
        match kind {
            LockKind::Write => folder.try_lock()?,
            LockKind::Read => folder.try_lock_shared()?,
        }
        if kind == LockKind::Write {
            let found = folder.metadata()?;
            self.held.lock().identity = Some((found.dev(), found.ino()));
            self.fill_reserve();
        }
        Ok(Box::new(OsLock(folder)))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        // Not from the reserve: each survey would free a descriptor for anybody to take.
        for entry in fs::read_dir(&self.path)? {
            // A name that is not Unicode is not one of ours.
            names.extend(entry?.file_name().into_string());
        }
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        // Below a volume that was unmounted lies another folder of the same name.
        self.check_in_place()?;
        self.open_with(
            name,
            OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(FILE_MODE),
        )
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open_with(name, &mut OpenOptions::new())
    }

    fn open_writable(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open_with(name, OpenOptions::new().write(true))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn sync_dir(&self) -> io::Result<()> {
        self.with_descriptor(|| fs::File::open(&self.path))?
            .sync_all()
    }

    fn check_in_place(&self) -> io::Result<()> {
        self.fill_reserve();
        let found = fs::metadata(&self.path)?;
        if self
            .held
            .lock()
            .identity
            .is_some_and(|it| it != (found.dev(), found.ino()))
        {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                "it was unmounted or replaced",
            ));
        }
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        let found = rustix::fs::statvfs(&self.path).ok()?;
        // Some file systems report no size at all.
        (found.f_blocks > 0).then(|| found.f_bavail.saturating_mul(found.f_frsize))
    }

    fn make_private(&self, name: &str) -> io::Result<()> {
        fs::set_permissions(self.path.join(name), fs::Permissions::from_mode(FILE_MODE))
    }
}

struct OsLock(fs::File);

impl Drop for OsLock {
    // Closing is not enough: a child between fork and exec shares the descriptor and its lock.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

struct OsFile(fs::File);

impl File for OsFile {
    fn len_bytes(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }

    fn is_unlinked(&self) -> bool {
        self.0.metadata().is_ok_and(|it| it.nlink() == 0)
    }
}
