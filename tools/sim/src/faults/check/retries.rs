//! Checks that a replica wakes a suspended `retry` in the step that changes what it read.

use super::history::History;
use super::verdict::{Verdict, ensure};
use crate::faults::workload::{Stamp, Version};

/// The runs of one process that called `retry`, and may still be suspended.
#[derive(Default)]
pub struct Retries(Vec<Stamp>);

impl Retries {
    pub fn add(&mut self, stamp: Stamp) {
        self.0.push(stamp);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The replica is at `version`, with so many requests suspended. Returns how many runs have
    /// had their reads changed since the last call.
    pub fn check(
        &mut self,
        history: &History,
        version: Version,
        suspended: usize,
    ) -> Verdict<usize> {
        let is_due = |stamp: &mut Stamp| history.changed(*stamp, version).is_some();
        let due = Vec::from_iter(self.0.extract_if(.., is_due));
        ensure!(
            suspended <= self.0.len(),
            Wakeup,
            "{suspended} requests are suspended at version {version}, which only {:?} may be; \
             what {due:?} read has changed",
            self.0
        );
        // Timeouts and cancellations end suspensions unseen, and those runs could hide a later one.
        if suspended == 0 {
            self.0.clear();
        }
        Ok(due.len())
    }
}
