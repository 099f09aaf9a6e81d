//! A replica's snapshot: the replicated tables of this crate, then the store's checkpoint.

use std::io;
use std::io::{Read, Write};

use htr_stm_core::{Checkpoint, Clock};
use htr_tob::{SnapshotInfo, SnapshotWriter};

use crate::format::catalogue::InForce;
use crate::format::codec::{decode, to_bytes};
use crate::panic::catch_panic;
use crate::replicated::comparisons::Progress;
use crate::replicated::sessions::Sessions;

/// Format 1 has no catalogue. It is still written while a peer may be of the first release.
const FORMAT_WITHOUT_CATALOGUE: u32 = 1;
const FORMAT: u32 = 2;

/// The replicated state that is not in the store.
#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) sessions: Sessions,
    pub(crate) comparisons: Progress,
    pub(crate) in_force: Option<InForce>,
}

impl Tables {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let (format, bytes) = match &self.in_force {
            Some(in_force) => (
                FORMAT,
                to_bytes(&(&self.sessions, self.comparisons, in_force)),
            ),
            None => (
                FORMAT_WITHOUT_CATALOGUE,
                to_bytes(&(&self.sessions, self.comparisons)),
            ),
        };
        out.write_all(&format.to_le_bytes())?;
        out.write_all(&(bytes.len() as u64).to_le_bytes())?;
        out.write_all(&bytes)
    }

    pub(crate) fn read(input: &mut impl Read) -> io::Result<Tables> {
        let (mut format, mut len) = ([0; 4], [0; 8]);
        input.read_exact(&mut format)?;
        let format = u32::from_le_bytes(format);
        if !(FORMAT_WITHOUT_CATALOGUE..=FORMAT).contains(&format) {
            let message = format!("it has format {format}, and this version reads up to {FORMAT}");
            return Err(io::Error::other(message));
        }
        input.read_exact(&mut len)?;
        let mut bytes = Vec::new();
        (input.take(u64::from_le_bytes(len))).read_to_end(&mut bytes)?;
        let decoded = match format {
            FORMAT => decode(&bytes).map(|(tables, in_force)| (tables, Some(in_force))),
            _ => decode(&bytes).map(|tables| (tables, None)),
        };
        let ((sessions, comparisons), in_force) = decoded.map_err(io::Error::other)?;
        if !Sessions::is_sound(&sessions) {
            return Err(io::Error::other("its session table does not add up"));
        }
        Ok(Tables {
            sessions,
            comparisons,
            in_force,
        })
    }
}

/// A replica's state at one point of the log, which any thread can write while commits go on.
pub(crate) struct Capture {
    pub(crate) tables: Tables,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) clock: Clock,
}

impl Capture {
    /// Sessions and digest rounds mean nothing in a new cluster.
    pub(crate) fn for_backup(self) -> Self {
        Capture {
            tables: Tables {
                in_force: self.tables.in_force,
                ..Tables::default()
            },
            ..self
        }
    }

    pub(crate) fn write(self, out: &mut impl Write) -> io::Result<()> {
        self.tables.write(out)?;
        drop(self.tables);
        catch_panic(|| self.checkpoint.write_to(out)).map_err(io::Error::other)?
    }
}

/// A snapshot that the log has asked for.
pub struct SnapshotJob {
    pub(crate) capture: Capture,
    pub(crate) file: SnapshotWriter,
}

impl SnapshotJob {
    /// Writes it. The result is for `Broadcast::snapshot_written`.
    pub fn write(mut self) -> io::Result<SnapshotInfo> {
        self.capture.write(&mut self.file)?;
        self.file.finish()
    }
}
