//! Derives a costs file from the results of the workspace's criterion benchmarks.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use htr::config::FileError;
use serde_json::Value;

use super::error::Error;
use super::profile::{Profile, ReadCosts};

const TABLE_KEYS: [usize; 2] = [600_000, 10_240_000];
/// Group, function and parameter.
const NESTING_MAX: usize = 3;
/// A round of three replicas writes and reads two accepts and two acknowledgements.
const FRAME_HANDLINGS: f64 = 8.0;
/// Of those, the leader waits for one write, a follower's read and write, and its own read.
const CALLS_WAITED_FOR: f64 = 4.0;
/// A message of the broadcast benchmark is written twice and read twice, on two cores.
const BYTES_PER_CORE: f64 = 65.0 * 4.0 / 2.0;

/// Median nanoseconds per element, by benchmark.
struct Medians {
    dir: PathBuf,
    ns: HashMap<String, f64>,
}

fn read_json(path: &Path) -> Result<Value, FileError> {
    let fail = |cause: &dyn ToString| FileError::new(path, "benchmark result", cause.to_string());
    let bytes = fs::read(path).map_err(|cause| fail(&cause))?;
    serde_json::from_slice(&bytes).map_err(|cause| fail(&cause))
}

impl Medians {
    fn gather(&mut self, dir: &Path, depth: usize) -> Result<(), FileError> {
        let latest = dir.join("new");
        if latest.is_dir() {
            let benchmark = read_json(&latest.join("benchmark.json"))?;
            let estimates = read_json(&latest.join("estimates.json"))?;
            let elements = benchmark["throughput"]["Elements"].as_f64().unwrap_or(1.0);
            let median = estimates["median"]["point_estimate"].as_f64();
            if let (Some(id), Some(ns)) = (benchmark["full_id"].as_str(), median) {
                self.ns.insert(id.to_owned(), ns / elements);
            }
        } else if depth < NESTING_MAX {
            for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
                self.gather(&entry.path(), depth + 1)?;
            }
        }
        Ok(())
    }

    fn of(&self, id: &str) -> Result<f64, FileError> {
        let missing = || FileError::new(&self.dir, id, "no result; run this benchmark first");
        self.ns.get(id).copied().ok_or_else(missing)
    }

    fn read_costs(&self, keys: usize) -> Result<ReadCosts, FileError> {
        let in_tx = self.of(&format!("read/{keys}/tx batched"))?;
        Ok(ReadCosts {
            keys,
            view_ns: cost(self.of(&format!("read/{keys}/view batched"))?),
            du_ns: cost(in_tx + self.of("descriptor/encode")?),
            sm_ns: cost(in_tx),
        })
    }

    fn profile(&self) -> Result<Profile, FileError> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let oracle = self.of("query/adaptive")? + self.of("feed/adaptive")?;
        let (round, inline) = (self.of("round/3 replicas/1")?, self.of("inline/1")?);
        let read = TABLE_KEYS.into_iter().map(|keys| self.read_costs(keys));
        Ok(Profile {
            origin: "costs from this project's criterion benchmarks".into(),
            cores,
            workers: cores,
            // As bench-hashtable has by default.
            clients: 64,
            // Loopback: the cost of the calls is all there is.
            link_mbit_per_s: 1e6,
            link_delay_ns: 0.0,
            socket_buffer_bytes: 128 << 10,
            request_ns: cost(self.of("update du/pipelined")? + oracle),
            message_ns: cost(self.of("run/exclusive, 2 reads and 2 writes")?),
            certify_read_ns: cost(self.of("descriptor/decode and certify, 100 commits behind")?),
            apply_update_ns: cost(self.of("descriptor/decode and apply")?),
            socket_call_ns: cost((inline - round) / CALLS_WAITED_FOR),
            frame_ns: cost(round / FRAME_HANDLINGS),
            byte_ns: cost(self.of("inline/4096")? / BYTES_PER_CORE),
            // The floor sleeps where `inline` polls: one switch on the way out and one back.
            switch_ns: cost((self.of("floor/1")? - inline) / 2.0),
            // Linux's default timer slack.
            sleep_slack_ns: 50_000.0,
            first_stall_ns: 0.0,
            read: read.collect::<Result<_, _>>()?,
        })
    }
}

/// Noise can make a difference of two times negative.
fn cost(ns: f64) -> f64 {
    (ns.max(0.0) * 100.0).round() / 100.0
}

/// The text of a costs file, from criterion's folder.
pub fn costs_file(dir: &Path) -> Result<String, Error> {
    let mut medians = Medians {
        dir: dir.to_owned(),
        ns: HashMap::new(),
    };
    medians.gather(dir, 0)?;
    let profile = medians.profile()?;
    (profile.check()).map_err(|(key, cause)| FileError::new(dir, key, cause))?;
    let text = toml::to_string(&profile).expect("a profile holds plain data");
    Ok(format!(
        "# Written by `htr-sim scale costs`; see docs/scaling.md.\n{text}"
    ))
}
