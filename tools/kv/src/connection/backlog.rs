//! A connection's unanswered requests, in order.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::limits::{BURST_BYTES_MAX, BURST_COMMANDS_MAX};
use crate::session::{Cost, Job};
use crate::store::{Replies, Step};

struct Entry {
    job: Job,
    cost: Cost,
    /// Where the request ends in the client's stream.
    position: u64,
}

#[derive(Default)]
pub struct Backlog {
    entries: VecDeque<Entry>,
    cost: Cost,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether it holds as much as one transaction should take.
    pub fn is_full(&self) -> bool {
        self.entries.len() >= BURST_COMMANDS_MAX || self.cost.len_bytes >= BURST_BYTES_MAX
    }

    pub fn held_bytes(&self) -> usize {
        self.cost.held_bytes
    }

    pub fn push(&mut self, job: Job, cost: Cost, position: u64) {
        self.cost += cost;
        self.entries.push_back(Entry {
            job,
            cost,
            position,
        });
    }

    pub fn front(&self) -> Option<&Job> {
        self.entries.front().map(|it| &it.job)
    }

    /// Where the first request ends.
    pub fn front_position(&self) -> Option<u64> {
        self.entries.front().map(|it| it.position)
    }

    /// Whether the first request ends at `position` or before.
    pub fn begins_by(&self, position: u64) -> bool {
        self.front_position().is_some_and(|it| it <= position)
    }

    pub fn pop(&mut self) {
        if let Some(Entry { cost, .. }) = self.entries.pop_front() {
            self.cost.len_bytes -= cost.len_bytes;
            self.cost.held_bytes -= cost.held_bytes;
        }
    }

    /// The steps at the front that can run together, and where the last of them ends. They are
    /// all on one side of `border`.
    pub fn burst(&self, border: u64) -> (Vec<Step>, u64) {
        let through = if self.begins_by(border) {
            border
        } else {
            u64::MAX
        };
        let (mut steps, mut end) = (Vec::new(), 0);
        for entry in self.entries.iter().take_while(|it| it.position <= through) {
            match &entry.job {
                Job::Reply(_) => {}
                Job::Run(step) => {
                    steps.push(step.clone());
                    end = entry.position;
                }
                Job::Pop(..) | Job::Close(_) => break,
            }
        }
        (steps, end)
    }

    /// Answers jobs from the front, for as long as their replies are known or among `replies`.
    pub fn answer(&mut self, replies: &Replies, mut say: impl FnMut(&[u8])) {
        let mut replies = replies.iter();
        loop {
            match self.front() {
                Some(Job::Reply(reply)) => say(reply),
                Some(Job::Run(_)) if let Some(reply) = replies.next() => say(reply),
                _ => return,
            }
            self.pop();
        }
    }

    /// Makes `error` the reply of the jobs up to `through` that may write, and if `reads_too`
    /// of those that read.
    pub fn fail(&mut self, through: u64, reads_too: bool, error: &Bytes) {
        let entries = self.entries.iter_mut();
        for Entry { job, .. } in entries.take_while(|it| it.position <= through) {
            if job.may_write() || (reads_too && matches!(job, Job::Run(_))) {
                *job = Job::Reply(error.clone());
            }
        }
    }
}
