//! Keeps a slow reader of a backup from holding old versions in memory.
//!
//! A backup reads one MVCC snapshot, so the store must keep the old version of everything that is
//! overwritten meanwhile. When those versions take much memory, the rest of the backup is spooled
//! to an unnamed temporary file, and the snapshot is released.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::Sender;
use htr_tob::storage::{Fs, OsFs};

const PIECE_BYTES: usize = 1 << 20;
const PIECES_IN_MEMORY_MAX: usize = 4;
/// How far the old versions may grow while the reader is waited for.
const HELD_BYTES_MAX: u64 = 16 << 20;
/// The last of a disk is left to the log.
const FREE_BYTES_MIN: u64 = 64 << 20;
const READER_POLL: Duration = Duration::from_millis(2);
/// As much as a snapshot's thread has, for deeply nested values.
const STACK_BYTES: usize = 256 << 20;

enum Piece {
    Bytes(Vec<u8>),
    /// So many bytes at this offset.
    Spooled(Arc<File>, u64, usize),
}

/// The producer's end.
pub(crate) struct Pipe<'a> {
    pieces: Sender<Piece>,
    piece: Vec<u8>,
    is_closed: &'a dyn Fn() -> bool,
    holds_too_much: &'a dyn Fn() -> bool,
    folder: &'a Path,
    /// With its length.
    file: Option<(Arc<File>, u64)>,
}

/// Copies to `out` what `produce` writes on another thread. `held_bytes` measures the old versions.
/// The file is made in `folder`, or else in the system's temporary folder.
pub(crate) fn relay<T: Send>(
    produce: impl FnOnce(&mut Pipe<'_>) -> io::Result<T> + Send,
    held_bytes: impl Fn() -> u64 + Send,
    folder: Option<&Path>,
    mut out: impl Write,
) -> io::Result<T> {
    let (pieces, queue) = crossbeam_channel::unbounded();
    let (reading, reader) = crossbeam_channel::bounded::<()>(0);
    let limit_bytes = held_bytes() + HELD_BYTES_MAX;
    let producer = move || {
        let mut pipe = Pipe {
            pieces,
            piece: Vec::new(),
            is_closed: &|| {
                reader
                    .recv_timeout(READER_POLL)
                    .is_err_and(|it| it.is_disconnected())
            },
            holds_too_much: &|| held_bytes() > limit_bytes,
            folder: &folder.map_or_else(std::env::temp_dir, Path::to_owned),
            file: None,
        };
        produce(&mut pipe).and_then(|it| pipe.flush().map(|()| it))
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new()
            .name("htr-backup".into())
            .stack_size(STACK_BYTES);
        let (producer, _reading) = (thread.spawn_scoped(scope, producer)?, reading);
        for piece in queue {
            match piece {
                Piece::Bytes(bytes) => out.write_all(&bytes)?,
                Piece::Spooled(file, offset, len_bytes) => {
                    let mut bytes = vec![0; len_bytes];
                    file.read_exact_at(&mut bytes, offset)?;
                    out.write_all(&bytes)?;
                }
            }
        }
        let produced = producer
            .join()
            .unwrap_or_else(|it| std::panic::resume_unwind(it))?;
        out.flush().map(|()| produced)
    })
}

impl Pipe<'_> {
    fn next_piece(&mut self) -> io::Result<Piece> {
        while self.file.is_none() && self.pieces.len() >= PIECES_IN_MEMORY_MAX {
            if (self.holds_too_much)() {
                self.file = Some((Arc::new(tempfile::tempfile_in(self.folder)?), 0));
            } else if (self.is_closed)() {
                break;
            }
        }
        let bytes = std::mem::take(&mut self.piece);
        let Some((file, end)) = &mut self.file else {
            return Ok(Piece::Bytes(bytes));
        };
        if OsFs::new(self.folder)
            .free_bytes()
            .is_some_and(|it| it < FREE_BYTES_MIN)
        {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.write_all_at(&bytes, *end)?;
        let offset = std::mem::replace(end, *end + bytes.len() as u64);
        Ok(Piece::Spooled(Arc::clone(file), offset, bytes.len()))
    }
}

impl Write for Pipe<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.piece.len() == PIECE_BYTES {
            self.flush()?;
        }
        let len = bytes.len().min(PIECE_BYTES - self.piece.len());
        self.piece.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        let piece = self.next_piece().map_err(|error| {
            io::Error::other(format!(
                "the backup is read too slowly, and cannot be set aside in a file: {error}"
            ))
        })?;
        self.pieces
            .send(piece)
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use super::*;

    /// Takes nothing until the producer is done, as a paused reader would.
    struct Paused(crossbeam_channel::Receiver<()>, Vec<u8>);

    impl Write for Paused {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let _ = self.0.recv();
            self.1.write(bytes)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_paused_reader_gets_every_byte_and_holds_no_producer() {
        let bytes = Vec::from_iter((0..9 * PIECE_BYTES + 5).map(|it| (it % 251) as u8));
        let ((producing, done), held) = (crossbeam_channel::bounded(0), AtomicU64::new(0));
        let mut out = Paused(done, Vec::new());
        let produce = |pipe: &mut Pipe<'_>| pipe.write_all(&bytes).map(|()| drop(producing));
        relay(produce, || held.fetch_add(1 << 20, SeqCst), None, &mut out).unwrap();
        assert!(out.1 == bytes);
    }

    #[test]
    fn a_reader_that_fails_ends_the_producer() {
        let endless = |pipe: &mut Pipe<'_>| io::copy(&mut io::repeat(1), pipe);
        let error = relay(endless, || 0, None, &mut [0; 10][..]).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::WriteZero);
    }
}
