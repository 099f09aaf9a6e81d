//! A folder in memory.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};

use super::fs::{File, Fs, Lock, LockKind};

/// Files are lists of pages, so that growing one never copies it.
const PAGE_BYTES: usize = 256 << 10;

/// A folder that lives as long as this value. It holds the snapshots of `memory` durability.
#[derive(Default)]
pub struct MemFs {
    files: Mutex<BTreeMap<String, Arc<MemFile>>>,
    locked: Arc<AtomicBool>,
}

impl MemFs {
    /// An empty folder.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Fs for MemFs {
    fn location(&self) -> String {
        "(memory)".to_owned()
    }

    fn lock(&self, _: LockKind) -> io::Result<Lock> {
        if self.locked.swap(true, Ordering::SeqCst) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(MemLock(self.locked.clone())))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut files = self.files.lock();
        if files.contains_key(name) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        Ok(files.entry(name.to_owned()).or_default().clone())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let files = self.files.lock();
        Ok(files.get(name).ok_or(io::ErrorKind::NotFound)?.clone())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.files.lock();
        let file = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // Named, so that a large file is freed after the folder is unlocked.
        let file = self.files.lock().remove(name);
        file.map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync_dir(&self) -> io::Result<()> {
        Ok(())
    }
}

struct MemLock(Arc<AtomicBool>);

impl Drop for MemLock {
    fn drop(&mut self) {
        self.0.store(false, Ordering::SeqCst);
    }
}

#[derive(Default)]
struct MemFile(RwLock<Pages>);

/// Every page but the last is full.
#[derive(Default)]
struct Pages(Vec<Vec<u8>>);

impl Pages {
    fn len(&self) -> usize {
        let last = self.0.last();
        last.map_or(0, |last| (self.0.len() - 1) * PAGE_BYTES + last.len())
    }

    fn grow(&mut self, len: usize) {
        let first_changed = self.len() / PAGE_BYTES;
        self.0.resize_with(len.div_ceil(PAGE_BYTES), Vec::new);
        for (index, page) in self.0.iter_mut().enumerate().skip(first_changed) {
            let page_len = (len - index * PAGE_BYTES).min(PAGE_BYTES);
            // Only the first page grows with its contents, which keeps small files small.
            let capacity = if index == 0 { page_len } else { PAGE_BYTES };
            page.reserve_exact(capacity.saturating_sub(page.len()));
            page.resize(page_len, 0);
        }
    }
}

fn span(offset: u64, len: usize) -> io::Result<Range<usize>> {
    let start = usize::try_from(offset).ok();
    let span = start.and_then(|start| Some(start..start.checked_add(len)?));
    span.ok_or(io::ErrorKind::InvalidInput.into())
}

/// Cuts a span at page boundaries: the page, the range within it, the range within the span.
fn pieces(span: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>, Range<usize>)> {
    (span.start / PAGE_BYTES..span.end.div_ceil(PAGE_BYTES)).map(move |page| {
        let base = page * PAGE_BYTES;
        let (start, end) = (span.start.max(base), span.end.min(base + PAGE_BYTES));
        let within_span = start - span.start..end - span.start;
        (page, start - base..end - base, within_span)
    })
}

impl File for MemFile {
    fn len_bytes(&self) -> io::Result<u64> {
        Ok(self.0.read().len() as u64)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let span = span(offset, buffer.len())?;
        let pages = self.0.read();
        if span.end > pages.len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        for (page, from, to) in pieces(span) {
            buffer[to].copy_from_slice(&pages.0[page][from]);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let span = span(offset, bytes.len())?;
        let mut pages = self.0.write();
        if span.end > pages.len() {
            pages.grow(span.end);
        }
        for (page, to, from) in pieces(span) {
            pages.0[page][to].copy_from_slice(&bytes[from]);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_growing_file_reserves_at_most_one_page_more_than_it_holds() {
        let file = MemFile::default();
        let block: Vec<u8> = (0..100_003).map(|i| (i % 251) as u8).collect();
        for index in 0..30 {
            file.write_at((index * block.len()) as u64, &block).unwrap();
            let pages = file.0.read();
            let reserved: usize = pages.0.iter().map(Vec::capacity).sum();
            assert!(reserved <= pages.len() + PAGE_BYTES);
        }
        let mut all = vec![0; 30 * block.len()];
        file.read_at(0, &mut all).unwrap();
        assert!(all == block.repeat(30));
        assert_eq!(file.len_bytes().unwrap(), all.len() as u64);
        assert!(file.read_at(all.len() as u64 - 1, &mut [0; 2]).is_err());
    }
}
