//! The backup file: a header, a replica's snapshot, and a checksum of both.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use htr_stm_core::Clock;

use crate::replicated::snapshot::Capture;

const MAGIC: [u8; 8] = *b"HTRBACK\n";
const FORMAT: u32 = 1;
/// Magic, format, clock and time.
const HEADER_BYTES: u64 = 8 + 4 + 8 + 8;
/// The length and the checksum of all that comes before.
const TRAILER_BYTES: u64 = 8 + 4;

/// What a sound backup holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupInfo {
    /// It holds every commit up to this one.
    pub clock: Clock,
    /// When it was taken, by the replica's wall clock.
    pub taken: SystemTime,
    /// The size of the file.
    pub len_bytes: u64,
    /// Tells different backups apart.
    pub(crate) fingerprint: u64,
}

struct Summed<W> {
    out: W,
    hasher: crc32fast::Hasher,
    len_bytes: u64,
}

impl<W: Write> Summed<W> {
    fn new(out: W) -> Self {
        Summed {
            out,
            hasher: crc32fast::Hasher::new(),
            len_bytes: 0,
        }
    }

    /// Call it when all but the trailer has passed.
    fn describe(&self, clock: Clock, unix_micros: u64) -> io::Result<BackupInfo> {
        let taken = SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(unix_micros));
        Ok(BackupInfo {
            clock,
            taken: taken.ok_or_else(|| io::Error::other("the backup's time is out of range"))?,
            len_bytes: self.len_bytes + TRAILER_BYTES,
            fingerprint: self.fingerprint(clock),
        })
    }

    fn fingerprint(&self, clock: Clock) -> u64 {
        (clock.0 << 32) ^ u64::from(self.hasher.clone().finalize())
    }

    fn trailer(&self) -> Vec<u8> {
        let checksum = self.hasher.clone().finalize();
        [&self.len_bytes.to_le_bytes()[..], &checksum.to_le_bytes()].concat()
    }
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.out.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        self.len_bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

pub(crate) fn write(capture: Capture, unix_micros: u64, out: impl Write) -> io::Result<BackupInfo> {
    let clock = capture.clock;
    let mut out = Summed::new(out);
    out.write_all(&MAGIC)?;
    out.write_all(&FORMAT.to_le_bytes())?;
    out.write_all(&clock.0.to_le_bytes())?;
    out.write_all(&unix_micros.to_le_bytes())?;
    capture.for_backup().write(&mut out)?;
    let info = out.describe(clock, unix_micros)?;
    out.write_all(&out.trailer())?;
    out.flush().map(|()| info)
}

pub(crate) fn open(path: &Path) -> io::Result<(BackupInfo, impl Read + use<>)> {
    read(File::open(path)?)
}

/// Verifies a backup, and gives a reader of the snapshot in it.
pub(crate) fn read<F: Read + Seek>(mut file: F) -> io::Result<(BackupInfo, impl Read + use<F>)> {
    let info = verify(&mut file)?;
    file.rewind()?;
    let mut summed = Summed::new(io::sink());
    summed.write_all(&take::<{ HEADER_BYTES as usize }>(&mut file)?)?;
    let snapshot = Rechecked {
        snapshot: file.take(info.len_bytes - HEADER_BYTES - TRAILER_BYTES),
        summed,
        info: info.clone(),
    };
    Ok((info, snapshot))
}

/// A second reader of the snapshot in a backup that has been verified.
pub(crate) fn open_unverified(path: &Path) -> io::Result<File> {
    let mut file = File::open(path)?;
    take::<{ HEADER_BYTES as usize }>(&mut file).map(|_| file)
}

/// Fails at its end if the file is no longer the one that was verified.
struct Rechecked<F> {
    snapshot: io::Take<F>,
    summed: Summed<io::Sink>,
    info: BackupInfo,
}

impl<F: Read> Read for Rechecked<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.snapshot.read(buffer)?;
        self.summed.write_all(&buffer[..len])?;
        let is_end = len == 0 && !buffer.is_empty();
        if is_end && self.summed.fingerprint(self.info.clock) != self.info.fingerprint {
            return Err(io::Error::other("the backup changed while it was read"));
        }
        Ok(len)
    }
}

pub(crate) fn verify(file: &mut (impl Read + Seek)) -> io::Result<BackupInfo> {
    let damaged = || io::Error::other("the backup is cut short or damaged; use another copy");
    let len_bytes = file.seek(io::SeekFrom::End(0))?;
    file.rewind()?;
    if len_bytes < 8 || take(file)? != MAGIC {
        return Err(io::Error::other("it is not a backup"));
    }
    if len_bytes < HEADER_BYTES + TRAILER_BYTES {
        return Err(damaged());
    }
    let format = u32::from_le_bytes(take(file)?);
    let clock = Clock(u64::from_le_bytes(take(file)?));
    let unix_micros = u64::from_le_bytes(take(file)?);

    file.rewind()?;
    let mut summed = Summed::new(io::sink());
    io::copy(&mut file.take(len_bytes - TRAILER_BYTES), &mut summed)?;
    if take::<{ TRAILER_BYTES as usize }>(file)? != *summed.trailer() {
        return Err(damaged());
    }
    // Only now, so that a flipped bit is not taken for another format.
    if format != FORMAT {
        let message = format!("the backup has format {format}, and this version reads {FORMAT}");
        return Err(io::Error::other(message));
    }
    summed.describe(clock, unix_micros)
}

fn take<const N: usize>(file: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    file.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(format: u32, snapshot: &[u8]) -> Vec<u8> {
        let mut out = Summed::new(Vec::new());
        let bytes = [&MAGIC[..], &format.to_le_bytes(), &[0; 16], snapshot].concat();
        out.write_all(&bytes).unwrap();
        [bytes, out.trailer()].concat()
    }

    #[test]
    fn a_newer_format_is_told_from_a_flipped_bit() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let mut flipped = file(FORMAT, b"state");
        flipped[8] ^= 2;
        for (bytes, cause) in [(file(3, b"state"), "format 3"), (flipped, "damaged")] {
            std::fs::write(&path, bytes).unwrap();
            assert!(open(&path).err().unwrap().to_string().contains(cause));
        }
    }

    #[test]
    fn a_backup_that_changes_after_it_was_verified_is_not_read_to_its_end() {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        for (later, is_same) in [(&b"state"[..], true), (b"other", false), (b"", false)] {
            std::fs::write(&path, file(FORMAT, b"state")).unwrap();
            let (_, mut snapshot) = open(&path).unwrap();
            std::fs::write(&path, file(FORMAT, later)).unwrap();
            assert_eq!(snapshot.read_to_end(&mut Vec::new()).is_ok(), is_same);
        }
    }
}
