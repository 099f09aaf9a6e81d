//! The replies of one transaction, encoded as it runs.

use htr::Conflict;
use serde::{Deserialize, Serialize};

use super::command::{Command, Step};
use crate::limits::{BURST_REPLY_BYTES_MAX, REPLY_BYTES_MAX};
use crate::resp::reply;

/// Why a command ends early.
pub enum Fault {
    Conflict(Conflict),
    /// This error is its reply. It must not have written anything.
    Refused(&'static str),
}

impl From<Conflict> for Fault {
    fn from(conflict: Conflict) -> Self {
        Fault::Conflict(conflict)
    }
}

/// One reply for each step that ran.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Replies {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// What the present reply has asked for. It never falls, so the limit bounds work as well.
    spent_bytes: usize,
}

impl Replies {
    /// Runs `steps` in order, at least one, until there is enough to send.
    pub fn collect(
        steps: &[Step],
        mut run: impl FnMut(&Command, &mut Replies) -> Result<(), Fault>,
    ) -> Result<Replies, Conflict> {
        let mut replies = Replies::default();
        for step in steps {
            if let Step::Exec(commands) = step {
                replies.array(commands.len() as u64);
            }
            for command in step.commands() {
                let start = replies.bytes.len();
                match run(command, &mut replies) {
                    Ok(()) => {}
                    Err(Fault::Conflict(conflict)) => return Err(conflict),
                    Err(Fault::Refused(error)) => {
                        replies.bytes.truncate(start);
                        replies.raw(&reply::error(error));
                    }
                }
            }
            replies.ends.push(replies.bytes.len());
            replies.spent_bytes = 0;
            if replies.bytes.len() >= BURST_REPLY_BYTES_MAX {
                break;
            }
        }
        Ok(replies)
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        (starts.zip(&self.ends)).map(|(&start, &end)| &self.bytes[start..end])
    }

    pub(super) fn raw(&mut self, reply: &[u8]) {
        self.bytes.extend_from_slice(reply);
    }

    pub(super) fn integer(&mut self, value: impl itoa::Integer) {
        reply::put_integer(&mut self.bytes, value);
    }

    pub(super) fn array(&mut self, len: u64) {
        reply::put_array(&mut self.bytes, len);
    }

    pub(super) fn bulk(&mut self, value: Option<&[u8]>) -> Result<(), Fault> {
        /// About what a string's header and line ends take.
        const FRAMING_BYTES: usize = 8;

        let Some(value) = value else {
            self.raw(&reply::NIL);
            return Ok(());
        };
        self.spent_bytes = (self.spent_bytes).saturating_add(value.len() + FRAMING_BYTES);
        if self.spent_bytes > REPLY_BYTES_MAX {
            return Err(Fault::Refused(
                "ERR not applied: the reply is past the limit of 64 MiB; ask for less",
            ));
        }
        reply::put_bulk(&mut self.bytes, value);
        Ok(())
    }
}
