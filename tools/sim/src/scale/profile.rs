//! The simulated hardware, and what each operation costs on it.

use std::path::Path;
use std::time::Duration;

use htr::config::FileError;
use serde::{Deserialize, Serialize};

const BUILT_IN: [(&str, &str); 2] = [
    ("paper", include_str!("costs/paper.toml")),
    ("measured", include_str!("costs/measured.toml")),
];

const COST_NS_MAX: f64 = 1e9;

/// A costs file. Times are in nanoseconds of one core, but for the link's delay and the slack.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Profile {
    /// Where the costs come from, for reports.
    pub origin: String,
    /// Cores of each machine.
    pub cores: usize,
    /// Worker threads of each replica.
    pub workers: usize,
    /// Requests in flight on each replica.
    pub clients: usize,
    /// What each machine can send to all others together.
    pub link_mbit_per_s: f64,
    /// One way, between any two machines.
    pub link_delay_ns: f64,
    /// A socket refuses writes while more than this waits for the link.
    pub socket_buffer_bytes: usize,
    /// On a worker, each time it takes a request from the queue.
    pub request_ns: f64,
    /// On the applier, for each delivered transaction.
    pub message_ns: f64,
    /// On the applier, for each entry of a read set that certification looks up.
    pub certify_read_ns: f64,
    /// On the applier, for each object that a commit updates.
    pub apply_update_ns: f64,
    /// On the network thread, for each write to a socket and each read.
    pub socket_call_ns: f64,
    /// On the network thread, for each frame written or read.
    pub frame_ns: f64,
    /// On the network thread, for each byte written or read.
    pub byte_ns: f64,
    /// Giving a core to a thread.
    pub switch_ns: f64,
    /// How much longer than it asks a transaction sleeps.
    pub sleep_slack_ns: f64,
    /// How long the appliers stand still when the load begins. Near its limit a cluster in DU mode
    /// has two steady states, one with no queue and one with many aborts, and a stall picks the second.
    pub first_stall_ns: f64,
    /// The costs of a read at some sizes of the table, in rising order.
    pub read: Vec<ReadCosts>,
}

/// The cost of one read in a table of one size.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReadCosts {
    /// The size of the table.
    pub keys: usize,
    /// In a read-only transaction.
    pub view_ns: f64,
    /// In a DU run, with its local certification and encoding.
    pub du_ns: f64,
    /// In an SM run.
    pub sm_ns: f64,
}

pub(super) fn nanos(ns: f64) -> Duration {
    Duration::from_nanos((ns + 0.5) as u64)
}

impl Profile {
    /// Loads `paper`, `measured`, or else a file.
    pub fn load(source: impl AsRef<Path>) -> Result<Profile, FileError> {
        let path = source.as_ref();
        let built_in = |name: &str| path.as_os_str().eq_ignore_ascii_case(name);
        let profile: Profile = match BUILT_IN.iter().find(|(name, _)| built_in(name)) {
            Some((name, text)) => htr::config::parse_toml(name, text)?,
            None if path.extension().is_none() && !path.exists() => {
                let cause = "no such file, and neither paper nor measured";
                return Err(FileError::new(path, "costs", cause));
            }
            None => htr::config::read_toml(path)?,
        };
        (profile.check()).map_err(|(key, cause)| FileError::new(path, key, cause))?;
        Ok(profile)
    }

    /// Names the first key that is out of range, and its range.
    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        let mut ranges = vec![
            ("cores", self.cores as f64, 1.0, 1024.0),
            ("workers", self.workers as f64, 1.0, 1024.0),
            ("clients", self.clients as f64, 1.0, 1e5),
            ("link_mbit_per_s", self.link_mbit_per_s, 0.1, 1e9),
            // A closed loop of requests that are free would never let time pass.
            ("request_ns", self.request_ns, 1.0, COST_NS_MAX),
        ];
        let costs = [
            ("link_delay_ns", self.link_delay_ns),
            ("message_ns", self.message_ns),
            ("certify_read_ns", self.certify_read_ns),
            ("apply_update_ns", self.apply_update_ns),
            ("socket_call_ns", self.socket_call_ns),
            ("frame_ns", self.frame_ns),
            ("byte_ns", self.byte_ns),
            ("switch_ns", self.switch_ns),
            ("first_stall_ns", self.first_stall_ns),
            ("sleep_slack_ns", self.sleep_slack_ns),
        ];
        let reads = self.read.iter().flat_map(|it| {
            [
                ("read.view_ns", it.view_ns),
                ("read.du_ns", it.du_ns),
                ("read.sm_ns", it.sm_ns),
            ]
        });
        let costs = costs.into_iter().chain(reads);
        ranges.extend(costs.map(|(key, ns)| (key, ns, 0.0, COST_NS_MAX)));
        for (key, value, min, max) in ranges {
            if !(min..=max).contains(&value) {
                return Err((key, format!("must be from {min} to {max}, not {value}")));
            }
        }
        let rising = self.read.is_sorted_by(|a, b| a.keys < b.keys);
        if !rising || self.read.first().is_none_or(|first| first.keys == 0) {
            return Err((
                "read",
                "needs one table or more, with `keys` rising from 1 up".into(),
            ));
        }
        Ok(())
    }

    /// Between two listed sizes, costs go with the logarithm of the size. Outside, they stay.
    pub(super) fn read_costs(&self, keys: usize) -> ReadCosts {
        let above = self.read.partition_point(|it| it.keys < keys);
        let low = self.read[above.saturating_sub(1)];
        let Some(high) = self.read.get(above).filter(|_| above > 0) else {
            return low;
        };
        let share = (keys as f64 / low.keys as f64).log(high.keys as f64 / low.keys as f64);
        let between = |low: f64, high: f64| low + share * (high - low);
        ReadCosts {
            keys,
            view_ns: between(low.view_ns, high.view_ns),
            du_ns: between(low.du_ns, high.du_ns),
            sm_ns: between(low.sm_ns, high.sm_ns),
        }
    }

    pub(super) fn socket(&self, frames: usize, len_bytes: usize) -> Duration {
        nanos(self.socket_call_ns + frames as f64 * self.frame_ns + len_bytes as f64 * self.byte_ns)
    }
}
