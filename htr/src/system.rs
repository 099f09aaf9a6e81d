//! The operating system's clocks, entropy, files and scheduler statistics.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use htr_tob::Time;
use rustix::time::{ClockId, Timespec, clock_gettime};

use crate::pipeline::environment::{Environment, LocalFile};

pub(crate) struct System {
    began_nanos: u64,
    folder: Option<Folder>,
}

struct Folder {
    path: PathBuf,
    /// Without a log, any local files are left over from another replica.
    has_log: AtomicBool,
    progress: OnceLock<File>,
}

impl System {
    pub(crate) fn new(data_dir: Option<&Path>) -> Self {
        let folder = data_dir.map(|path| Folder {
            path: path.to_owned(),
            has_log: path.join(htr_tob::storage::MANIFEST).exists().into(),
            progress: OnceLock::new(),
        });
        let began_nanos = read_nanos(ClockId::Monotonic);
        System {
            began_nanos,
            folder,
        }
    }

    /// Call it once the folder is locked.
    pub(crate) fn remove_stale_files(&self) -> io::Result<()> {
        match &self.folder {
            Some(folder) if !folder.has_log.swap(true, Relaxed) => remove_local_files(&folder.path),
            _ => Ok(()),
        }
    }
}

pub(crate) fn remove_local_files(folder: &Path) -> io::Result<()> {
    [LocalFile::Catalogue, LocalFile::Progress]
        .iter()
        .try_for_each(|file| match fs::remove_file(folder.join(file.name())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        })
}

impl Folder {
    fn open(&self, file: LocalFile) -> io::Result<File> {
        let mut options = File::options();
        options.write(true).create(true).mode(0o600);
        options.open(self.path.join(file.name()))
    }
}

/// A commit reads the clock several times, and `Instant::elapsed` costs three times as much.
#[inline]
fn read_nanos(clock: ClockId) -> u64 {
    let Timespec { tv_sec, tv_nsec } = clock_gettime(clock);
    u64::try_from(tv_sec).map_or(0, |seconds| seconds * 1_000_000_000 + tv_nsec as u64)
}

impl Environment for System {
    #[inline]
    fn now(&self) -> Time {
        Time::from_nanos(read_nanos(ClockId::Monotonic) - self.began_nanos)
    }

    fn unix_micros(&self) -> u64 {
        read_nanos(ClockId::Realtime) / 1000
    }

    fn entropy(&self) -> u64 {
        getrandom::u64().expect("the system has a source of randomness")
    }

    fn core_wait(&self) -> Option<f32> {
        core_wait()
    }

    fn has_files(&self) -> bool {
        self.folder.is_some()
    }

    fn folder(&self) -> Option<&Path> {
        Some(&self.folder.as_ref()?.path)
    }

    fn read_file(&self, file: LocalFile) -> Option<Vec<u8>> {
        let folder = self.folder.as_ref().filter(|it| it.has_log.load(Relaxed))?;
        fs::read(folder.path.join(file.name())).ok()
    }

    /// A write in place is enough, since a torn file fails its checksum and counts as absent.
    fn write_file(&self, file: LocalFile, bytes: &[u8], sync: bool) -> io::Result<()> {
        let Some(folder) = &self.folder else {
            return Ok(());
        };
        let opened;
        let file = match (file, folder.progress.get()) {
            (LocalFile::Progress, Some(progress)) => progress,
            (LocalFile::Progress, None) => {
                let progress = folder.open(file)?;
                folder.progress.get_or_init(|| progress)
            }
            (LocalFile::Catalogue, _) => {
                opened = folder.open(file)?;
                &opened
            }
        };
        file.write_all_at(bytes, 0)?;
        if sync {
            file.sync_data()?;
            File::open(&folder.path)?.sync_all()?;
        }
        Ok(())
    }
}

/// The scheduler's account of one thread.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct CoreTimes {
    running_ns: u64,
    waiting_ns: u64,
}

impl CoreTimes {
    /// A thread that has wanted a core for less than this says little of the cores.
    const SAMPLE_MIN_NS: u64 = 1_000_000;

    fn parse(schedstat: &str) -> Option<Self> {
        let mut figures = schedstat.split_whitespace().map(str::parse);
        Some(CoreTimes {
            running_ns: figures.next()?.ok()?,
            waiting_ns: figures.next()?.ok()?,
        })
    }

    fn waiting_share_since(self, earlier: CoreTimes) -> Option<f32> {
        let waiting_ns = self.waiting_ns.checked_sub(earlier.waiting_ns)?;
        let ready_ns = self.running_ns.checked_sub(earlier.running_ns)? + waiting_ns;
        (ready_ns >= Self::SAMPLE_MIN_NS).then(|| waiting_ns as f32 / ready_ns as f32)
    }
}

/// `Load::cores` for the calling thread, since its last figure. Windows are mostly closed by the
/// busiest threads, so those are the ones that count.
fn core_wait() -> Option<f32> {
    thread_local!(static LAST: Cell<CoreTimes> = Cell::default());
    if !cfg!(target_os = "linux") {
        return None;
    }
    let times = CoreTimes::parse(&std::fs::read_to_string("/proc/thread-self/schedstat").ok()?)?;
    let share = times.waiting_share_since(LAST.get())?;
    LAST.set(times);
    Some(share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_a_core_is_a_share_of_the_time_that_a_thread_was_ready() {
        let times = |text| CoreTimes::parse(text).unwrap();
        let share = |text| times(text).waiting_share_since(times("5000000 100 7\n"));
        assert_eq!(share("6000000 3000100 9\n"), Some(0.75));
        assert_eq!(share("5000100 200 8\n"), None);
        assert_eq!(share("0 0 0\n"), None);
        assert_eq!(CoreTimes::parse("12"), None);
    }
}
