//! The interface through which the logic gets time, randomness and files, so that a simulator can
//! supply them.

use std::io;
use std::path::Path;

use htr_tob::Time;

/// The system's clocks and entropy, or a simulator's.
pub trait Environment: Send + Sync + 'static {
    /// A monotonic clock.
    fn now(&self) -> Time;
    /// The wall clock, in microseconds since 1970.
    fn unix_micros(&self) -> u64;
    /// Bits that no other call gives, on any replica. It is called rarely.
    fn entropy(&self) -> u64;
    /// The calling thread's recent [`Load::cores`](crate::Load::cores), if it is known.
    fn core_wait(&self) -> Option<f32> {
        None
    }
    /// Whether the replica has a data folder.
    fn has_files(&self) -> bool {
        false
    }
    /// Where that is, if it is a folder of the system.
    fn folder(&self) -> Option<&Path> {
        None
    }
    /// The bytes of a file there, if it exists.
    fn read_file(&self, _file: LocalFile) -> Option<Vec<u8>> {
        None
    }
    /// Makes a file begin with `bytes`. Without `sync` it need only outlive the process.
    fn write_file(&self, _file: LocalFile, _bytes: &[u8], _sync: bool) -> io::Result<()> {
        Ok(())
    }
}

/// One of the small files that a durable replica keeps beside its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LocalFile {
    /// The catalogue in force.
    Catalogue,
    /// How far the applier has come.
    Progress,
}

/// A piece of the applier's work, for which a simulator lets time pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step<'a> {
    /// It is about to certify a descriptor.
    Certify {
        /// The whole broadcast.
        message: &'a [u8],
    },
    /// It is about to execute a request.
    Execute,
    /// It has committed.
    Apply {
        /// The objects updated.
        updates: usize,
    },
}

pub(super) type Pace = Box<dyn FnMut(Step<'_>) + Send>;
