//! A snapshot's file: a header, then a stream of bytes in checksummed blocks of one size.
//!
//! A block's checksum covers the header, the block's index and whether it is the last, so a
//! block cannot move and a file cannot be cut unnoticed.

use std::io;
use std::sync::Arc;

use super::error::damage;
use super::fs::{File, Layout};
use super::header::{self, Header, checksum};
use super::identity::Identity;
use crate::types::Slot;

const CHECKSUM_BYTES: u64 = 4;
const BLOCK_BYTES_MAX: u32 = 16 << 20;

fn block_checksum(seed: u32, index: u64, last: bool, data: &[u8]) -> [u8; 4] {
    checksum(seed, &[&index.to_le_bytes(), &[u8::from(last)], data]).to_le_bytes()
}

pub(super) struct BlockWriter {
    file: Arc<dyn File>,
    seed: u32,
    block: Vec<u8>,
    block_bytes: usize,
    index: u64,
    offset: u64,
    synced: u64,
    sync_bytes: u64,
}

impl BlockWriter {
    pub fn new(
        file: Arc<dyn File>,
        identity: &Identity,
        slot: Slot,
        layout: Layout,
    ) -> io::Result<Self> {
        let block_bytes = layout.block_bytes.clamp(1, BLOCK_BYTES_MAX);
        file.write_at(0, &header::encode(identity, &(slot, block_bytes))?)?;
        let header = Header::read(&*file)?;
        Ok(Self {
            file,
            seed: header.checksum,
            block: Vec::new(),
            block_bytes: block_bytes as usize,
            index: 0,
            offset: header.len_bytes(),
            synced: 0,
            sync_bytes: layout.snapshot_sync_bytes,
        })
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            // A full block waits for the next byte, since only that shows it is not the last.
            if self.block.len() == self.block_bytes {
                self.write_block(false)?;
            }
            let room = self.block_bytes - self.block.len();
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.block.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    /// Writes the last block and makes the file durable.
    pub fn finish(mut self) -> io::Result<()> {
        self.write_block(true)
    }

    fn write_block(&mut self, last: bool) -> io::Result<()> {
        let checksum = block_checksum(self.seed, self.index, last, &self.block);
        self.block.extend_from_slice(&checksum);
        self.file.write_at(self.offset, &self.block)?;
        self.offset += self.block.len() as u64;
        self.index += 1;
        self.block.clear();
        if last || self.offset - self.synced >= self.sync_bytes {
            self.file.sync()?;
            self.synced = self.offset;
        }
        Ok(())
    }
}

pub(super) struct BlockReader {
    file: Arc<dyn File>,
    seed: u32,
    start: u64,
    block_bytes: u64,
    /// The length of the stream.
    pub len_bytes: u64,
    block: Vec<u8>,
    loaded: Option<u64>,
}

impl BlockReader {
    pub fn new(file: Arc<dyn File>, slot: Slot) -> io::Result<Self> {
        let header = Header::read(&*file)?;
        let (stored_slot, block_bytes): (Slot, u32) = header.fields()?;
        if stored_slot != slot || !(1..=BLOCK_BYTES_MAX).contains(&block_bytes) {
            return Err(damage("its header is that of another file"));
        }
        let block_bytes = u64::from(block_bytes);
        let stored_bytes = file.len_bytes()?.saturating_sub(header.len_bytes());
        let blocks = stored_bytes.div_ceil(block_bytes + CHECKSUM_BYTES);
        let len_bytes = stored_bytes.saturating_sub(blocks * CHECKSUM_BYTES);
        if len_bytes == 0 || len_bytes.div_ceil(block_bytes) != blocks {
            return Err(damage("it ends inside a block"));
        }
        Ok(Self {
            file,
            seed: header.checksum,
            start: header.len_bytes(),
            block_bytes,
            len_bytes,
            block: Vec::new(),
            loaded: None,
        })
    }

    /// The verified bytes of the stream from `offset` to the end of their block.
    pub fn bytes_at(&mut self, offset: u64) -> io::Result<&[u8]> {
        if offset >= self.len_bytes {
            return Err(damage("it ends early"));
        }
        let index = offset / self.block_bytes;
        if self.loaded != Some(index) {
            self.load(index)?;
        }
        Ok(&self.block[(offset % self.block_bytes) as usize..])
    }

    /// Exactly `len` verified bytes of the stream.
    pub fn read(&mut self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        if len as u64 > self.len_bytes.saturating_sub(offset) {
            return Err(damage("it ends early"));
        }
        let mut out = Vec::with_capacity(len);
        while out.len() < len {
            let bytes = self.bytes_at(offset + out.len() as u64)?;
            out.extend_from_slice(&bytes[..bytes.len().min(len - out.len())]);
        }
        Ok(out)
    }

    fn load(&mut self, index: u64) -> io::Result<()> {
        let left = self.len_bytes - index * self.block_bytes;
        let len = left.min(self.block_bytes) as usize;
        self.loaded = None;
        self.block.resize(len + CHECKSUM_BYTES as usize, 0);
        let offset = self.start + index * (self.block_bytes + CHECKSUM_BYTES);
        match self.file.read_at(offset, &mut self.block) {
            Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => Err(damage("it ends early")),
            other => other,
        }?;
        let (data, stored) = self.block.split_at(len);
        if block_checksum(self.seed, index, left <= self.block_bytes, data) != stored {
            return Err(damage(format!("block {index} has a wrong checksum")));
        }
        self.block.truncate(len);
        self.loaded = Some(index);
        Ok(())
    }
}
