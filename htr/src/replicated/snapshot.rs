//! A replica's snapshot: the replicated tables of this crate, then the store's checkpoint.

use std::io;
use std::io::{Read, Write};

use htr_stm_core::{Checkpoint, Clock};
use htr_tob::{SnapshotInfo, SnapshotWriter};
use serde::{Deserialize, Serialize};

use crate::format::codec::decode;
use crate::panic::catch_panic;
use crate::replicated::comparisons::Progress;
use crate::replicated::sessions::Sessions;

const FORMAT: u32 = 1;

/// The replicated state that is not in the store.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Tables {
    pub(crate) sessions: Sessions,
    pub(crate) comparisons: Progress,
}

impl Tables {
    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let bytes = postcard::to_stdvec(self).map_err(io::Error::other)?;
        out.write_all(&FORMAT.to_le_bytes())?;
        out.write_all(&(bytes.len() as u64).to_le_bytes())?;
        out.write_all(&bytes)
    }

    pub(crate) fn read(input: &mut impl Read) -> io::Result<Tables> {
        let (mut format, mut len) = ([0; 4], [0; 8]);
        input.read_exact(&mut format)?;
        let format = u32::from_le_bytes(format);
        if format != FORMAT {
            let message = format!("it has format {format}, and this version reads {FORMAT}");
            return Err(io::Error::other(message));
        }
        input.read_exact(&mut len)?;
        let mut bytes = Vec::new();
        input
            .take(u64::from_le_bytes(len))
            .read_to_end(&mut bytes)?;
        let tables: Tables = decode(&bytes).map_err(io::Error::other)?;
        if !tables.sessions.is_sound() {
            return Err(io::Error::other("its session table does not add up"));
        }
        Ok(tables)
    }
}

/// A replica's state at one point of the log, which any thread can write while commits go on.
pub(crate) struct Capture {
    pub(crate) tables: Tables,
    pub(crate) checkpoint: Checkpoint,
    pub(crate) clock: Clock,
}

impl Capture {
    /// For a backup: sessions and digest rounds mean nothing in a new cluster.
    pub(crate) fn without_tables(self) -> Self {
        Capture {
            tables: Tables::default(),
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
