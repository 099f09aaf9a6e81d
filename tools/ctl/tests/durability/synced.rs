//! What a loss of power would leave of a real folder tree, given the syncs that were seen.
//!
//! It assumes no more than POSIX promises. A file keeps the contents of its last sync, and a folder
//! keeps the names of its last sync. Both are read from the real file system while the caller is
//! blocked, so it does not matter by which calls they were written or renamed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Inode(u64);

pub type Names = BTreeMap<String, Inode>;

#[derive(Default)]
pub struct Synced {
    /// Every inode that was seen stays open, so that no other file can get its number.
    open: BTreeMap<Inode, File>,
    contents: BTreeMap<Inode, Vec<u8>>,
    names: BTreeMap<Inode, Names>,
    /// The unsynced changes of a name that `new_changes` has returned.
    seen: BTreeSet<(PathBuf, Option<Inode>)>,
}

impl Synced {
    /// `None` if the file has just been renamed or removed.
    fn inode(&mut self, path: &Path) -> Option<Inode> {
        let file = File::open(path).ok()?;
        let inode = Inode(file.metadata().unwrap().ino());
        self.open.insert(inode, file);
        Some(inode)
    }

    /// The names in a folder at present, synced or not.
    fn list(&mut self, folder: &Path) -> Names {
        let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
        let named = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().unwrap();
            Some((name, self.inode(&entry.path())?))
        };
        entries.filter_map(named).collect()
    }

    pub fn record_sync(&mut self, path: &Path) {
        let inode = self.inode(path).unwrap();
        if path.is_dir() {
            let names = self.list(path);
            self.names.insert(inode, names);
        } else {
            self.contents.insert(inode, fs::read(path).unwrap());
        }
    }

    pub fn names(&mut self, folder: &Path) -> Names {
        let inode = self.inode(folder).unwrap();
        self.names.get(&inode).cloned().unwrap_or_default()
    }

    pub fn is_whole(&self, file: Inode) -> bool {
        let len_bytes = self.open[&file].metadata().unwrap().len();
        (self.contents.get(&file)).is_some_and(|synced| synced.len() as u64 == len_bytes)
    }

    /// The names of a folder that differ from its last sync, each with its present file or none.
    /// It returns each such change once.
    pub fn new_changes(&mut self, folder: &Path) -> Vec<(String, Option<Inode>)> {
        let (synced, present) = (self.names(folder), self.list(folder));
        let names = synced.keys().chain(present.keys());
        names
            .filter(|name| synced.get(*name) != present.get(*name))
            .map(|name| (name.clone(), present.get(name).copied()))
            .filter(|(name, file)| self.seen.insert((folder.join(name), *file)))
            .collect()
    }

    /// A new folder with these names, and under each what was synced of it.
    pub fn image(&self, names: &Names) -> TempDir {
        let image = TempDir::new().unwrap();
        self.write_tree(names, image.path());
        image
    }

    fn write_tree(&self, names: &Names, to: &Path) {
        for (name, inode) in names {
            let path = to.join(name);
            if self.open[inode].metadata().unwrap().is_dir() {
                fs::create_dir(&path).unwrap();
                self.write_tree(self.names.get(inode).unwrap_or(&Names::new()), &path);
            } else {
                fs::write(path, self.contents.get(inode).unwrap_or(&Vec::new())).unwrap();
            }
        }
    }
}
