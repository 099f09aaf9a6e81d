//! A connection's unanswered requests, in order.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::limits::{BURST_BYTES_MAX, BURST_COMMANDS_MAX};
use crate::resp::Protocol;
use crate::session::{Cost, Job};
use crate::store::{Replies, Step};

struct Entry {
    job: Job,
    cost: Cost,
    /// Where the request ends in the client's stream.
    position: u64,
    /// That of its reply. A `HELLO` behind it may have been interpreted already.
    protocol: Protocol,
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

    /// Whether it holds as much as one transaction should take, or ends in a `WATCH`.
    pub fn is_full(&self) -> bool {
        self.entries.len() >= BURST_COMMANDS_MAX
            || self.cost.len_bytes >= BURST_BYTES_MAX
            || matches!(self.entries.back().map(|it| &it.job), Some(Job::Watch(_)))
    }

    pub fn held_bytes(&self) -> usize {
        self.cost.held_bytes
    }

    pub fn push(&mut self, job: Job, cost: Cost, position: u64, protocol: Protocol) {
        self.cost += cost;
        self.entries.push_back(Entry {
            job,
            cost,
            position,
            protocol,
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

    /// Gives the first request its reply.
    pub fn resolve(&mut self, reply: Bytes) {
        if let Some(entry) = self.entries.front_mut() {
            entry.job = Job::Reply(reply);
        }
    }

    fn pop(&mut self) {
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
                // Such a step runs alone, so that no write beside it shares its conflicts.
                Job::Run(step) if step.reads_all_keys() => {
                    if steps.is_empty() {
                        return (vec![step.clone()], entry.position);
                    }
                    break;
                }
                Job::Run(step) => {
                    steps.push(step.clone());
                    end = entry.position;
                }
                Job::Block(..) | Job::Watch(_) | Job::Close(_) => break,
            }
        }
        (steps, end)
    }

    /// Answers jobs from the front, for as long as their replies are known or among `replies`.
    pub fn answer(&mut self, replies: &Replies, mut say: impl FnMut(&[u8], Protocol)) {
        let mut replies = replies.iter();
        while let Some(Entry { job, protocol, .. }) = self.entries.front() {
            match job {
                Job::Reply(reply) | Job::Close(reply) => say(reply, *protocol),
                Job::Run(_) if let Some(reply) = replies.next() => say(reply, *protocol),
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
