//! The header that starts every file: magic, version, length, identity and fields, checksum.
//!
//! The outer four parts are the same in every format version. So the checksum is tested
//! first, and a flipped bit is never taken for a newer format or another owner.

use std::io;

use bytes::BufMut;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::damage;
use super::fs::File;
use super::identity::Identity;

/// The version of the disk format that this library reads and writes.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"HTRDATA\n";
const PREFIX_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 4;
/// Bounds what a damaged length can make us allocate.
const BODY_BYTES_MAX: usize = 64 << 20;

pub(super) fn encode(identity: &Identity, fields: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = postcard::to_stdvec(&(identity, fields)).map_err(io::Error::other)?;
    if body.len() > BODY_BYTES_MAX {
        return Err(io::Error::other("the file header is too large"));
    }
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + body.len() + CHECKSUM_BYTES);
    bytes.put_slice(&MAGIC);
    bytes.put_u32_le(FORMAT_VERSION);
    bytes.put_u32_le(body.len() as u32);
    bytes.put_slice(&body);
    bytes.put_u32_le(crc32fast::hash(&bytes));
    Ok(bytes)
}

/// A header whose checksum is right.
pub(super) struct Header {
    pub version: u32,
    pub checksum: u32,
    body: Vec<u8>,
}

impl Header {
    pub fn read(file: &dyn File) -> io::Result<Self> {
        let mut prefix = [0; PREFIX_BYTES];
        file.read_at(0, &mut prefix)?;
        let [magic @ .., v0, v1, v2, v3, l0, l1, l2, l3] = prefix;
        let body_bytes = u32::from_le_bytes([l0, l1, l2, l3]) as usize;
        if magic != MAGIC || body_bytes > BODY_BYTES_MAX {
            return Err(damage("its header is not readable"));
        }
        let mut stored = [0; CHECKSUM_BYTES];
        file.read_at((PREFIX_BYTES + body_bytes) as u64, &mut stored)?;
        let mut body = vec![0; body_bytes];
        file.read_at(PREFIX_BYTES as u64, &mut body)?;
        let checksum = checksum(0, &[&prefix, &body]);
        if checksum.to_le_bytes() != stored {
            return Err(damage("its header has a wrong checksum"));
        }
        Ok(Self {
            version: u32::from_le_bytes([v0, v1, v2, v3]),
            checksum,
            body,
        })
    }

    pub fn len_bytes(&self) -> u64 {
        (PREFIX_BYTES + self.body.len() + CHECKSUM_BYTES) as u64
    }

    pub fn identity(&self) -> io::Result<Identity> {
        Ok(self.decode::<()>()?.0)
    }

    pub fn fields<T: DeserializeOwned>(&self) -> io::Result<T> {
        Ok(self.decode()?.1)
    }

    fn decode<T: DeserializeOwned>(&self) -> io::Result<(Identity, T)> {
        postcard::from_bytes(&self.body).map_err(|_| damage("its header does not decode"))
    }
}

/// The CRC-32 of `parts`, continued from `seed`.
pub(super) fn checksum(seed: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(seed);
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
