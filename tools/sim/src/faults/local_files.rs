//! The small files that a durable replica keeps beside its log.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use htr::sans_io::LocalFile;
use parking_lot::Mutex;

use crate::random::RngExt;

/// A disk writes this much whole. A longer write can tear, and the file then counts as absent.
const SECTOR_BYTES: usize = 512;

/// Each file's contents since its last sync, oldest first. `None` is an absent file.
#[derive(Clone, Default)]
pub struct LocalFiles(Arc<Mutex<BTreeMap<LocalFile, Vec<Contents>>>>);

type Contents = Option<Vec<u8>>;

impl LocalFiles {
    pub fn read(&self, file: LocalFile) -> Contents {
        self.0.lock().get(&file)?.last()?.clone()
    }

    pub fn write(&self, file: LocalFile, bytes: &[u8], sync: bool) {
        let mut files = self.0.lock();
        let versions = files.entry(file).or_insert_with(|| vec![None]);
        if sync {
            versions.clear();
        } else if bytes.len() > SECTOR_BYTES {
            versions.push(None);
        }
        versions.push(Some(bytes.to_vec()));
    }

    /// Leaves each file as it was at some moment since its last sync.
    pub fn lose_power(&self, rng: &mut Rng) {
        for versions in self.0.lock().values_mut() {
            *versions = rng.sample(std::mem::take(versions), 1);
        }
    }

    pub fn wipe(&self) {
        self.0.lock().clear();
    }
}
