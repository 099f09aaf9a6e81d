//! A folder of the operating system.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fs::{File, Fs, Lock, LockKind};

/// A folder on a real disk.
#[derive(Debug, Clone)]
pub struct OsFs {
    path: PathBuf,
}

impl OsFs {
    /// Names the folder, without touching it.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    fn open_with(&self, name: &str, options: &mut OpenOptions) -> io::Result<Arc<dyn File>> {
        let file = options.read(true).open(self.path.join(name))?;
        Ok(Arc::new(OsFile(file)))
    }
}

/// Creates a folder and its parents so that they survive a loss of power.
fn create_durably(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|dir| !dir.exists()).count();
    fs::create_dir_all(path)?;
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
        Ok(Box::new(OsLock(folder)))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            // A name that is not Unicode is not one of ours.
            names.extend(entry?.file_name().into_string());
        }
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        self.open_with(name, OpenOptions::new().write(true).create_new(true))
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
        fs::File::open(&self.path)?.sync_all()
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
}
