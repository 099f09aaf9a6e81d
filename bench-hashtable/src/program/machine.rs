//! What the program knows of its machine and its own process.

use sysinfo::{CpuRefreshKind, ProcessRefreshKind, ProcessesToUpdate, System};

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The machine's memory, or the container's share of it.
pub fn memory_bytes() -> Option<u64> {
    let mut system = System::new().ok()?;
    system.refresh_memory();
    let limit = system
        .cgroup_limits()
        .map_or(u64::MAX, |limits| limits.total_memory);
    Some(system.total_memory().min(limit)).filter(|bytes| *bytes > 0)
}

fn processor() -> Option<String> {
    let mut system = System::new().ok()?;
    system.refresh_cpu_list(CpuRefreshKind::nothing());
    Some(system.cpus().first()?.brand().trim().to_owned())
}

pub fn description() -> String {
    let processor = processor().unwrap_or_else(|| "unknown processor".into());
    let gib = memory_bytes().unwrap_or(0) as f64 / f64::from(1 << 30);
    format!(
        "{processor}, {} cores, {gib:.0} GiB, {}",
        cores(),
        std::env::consts::OS
    )
}

/// The memory of this process.
pub struct Resident {
    system: Option<System>,
    peak_bytes: u64,
}

impl Default for Resident {
    fn default() -> Resident {
        Resident::new()
    }
}

impl Resident {
    pub fn new() -> Resident {
        Resident {
            system: System::new().ok(),
            peak_bytes: 0,
        }
    }

    /// Zero where the system does not tell.
    pub fn bytes(&mut self) -> u64 {
        let bytes = self.system.as_mut().and_then(resident_bytes).unwrap_or(0);
        self.peak_bytes = self.peak_bytes.max(bytes);
        bytes
    }

    /// The kernel's high-water mark on Linux, and elsewhere the most that was sampled.
    pub fn peak_bytes(&mut self) -> u64 {
        self.bytes();
        self.peak_bytes.max(high_water_bytes().unwrap_or(0))
    }
}

fn resident_bytes(system: &mut System) -> Option<u64> {
    let pid = sysinfo::get_current_pid().ok()?;
    let memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, memory);
    Some(system.process(pid)?.memory())
}

fn high_water_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}
