//! The replies of one transaction, encoded as it runs.

use htr::{Conflict, Read};
use serde::{Deserialize, Serialize};

use super::command::{Command, Step};
use super::keyspace::Keyspace;
use crate::limits::{
    BURST_REPLY_BYTES_MAX, BURST_WORK_BYTES_MAX, ITEM_WORK_BYTES, REPLY_BYTES_MAX, WORK_BYTES_MAX,
};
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

/// One reply for each step that ran. Its nulls are those of RESP2, whatever the client speaks.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Replies {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// What the present reply has asked for. It never falls, so the limit bounds work as well.
    spent_bytes: usize,
    /// The same for the present step's work that its reply does not show.
    #[serde(skip)]
    work_bytes: usize,
}

impl Replies {
    /// Runs `steps` in order, at least one, until there is enough to send or enough work is done.
    pub(super) fn collect<R: Read>(
        steps: &[Step],
        keyspace: &Keyspace,
        run: &mut R,
        execute: impl Fn(&mut R, &Command, &mut Replies) -> Result<(), Fault>,
    ) -> Result<Replies, Conflict> {
        let (mut replies, mut work_bytes) = (Replies::default(), 0_usize);
        for step in steps {
            let mut commands = step.commands();
            match step {
                Step::One(_) => {}
                Step::ExecIf(marks, _) if !keyspace.is_untouched(run, marks)? => {
                    replies.raw(&reply::NIL_ARRAY);
                    commands = &[];
                }
                Step::Exec(_) | Step::ExecIf(..) => replies.array(commands.len() as u64),
            }
            for command in commands {
                replies.put(|out| execute(run, command, out))?;
            }
            work_bytes = work_bytes.saturating_add(replies.work_bytes);
            replies.end_step();
            if replies.bytes.len() >= BURST_REPLY_BYTES_MAX || work_bytes >= BURST_WORK_BYTES_MAX {
                break;
            }
        }
        Ok(replies)
    }

    /// The reply of one command.
    pub(super) fn single(
        command: impl FnOnce(&mut Replies) -> Result<(), Fault>,
    ) -> Result<Replies, Conflict> {
        let mut replies = Replies::default();
        replies.put(command)?;
        replies.end_step();
        Ok(replies)
    }

    fn put(
        &mut self,
        command: impl FnOnce(&mut Replies) -> Result<(), Fault>,
    ) -> Result<(), Conflict> {
        let start = self.bytes.len();
        match command(self) {
            Ok(()) => {}
            Err(Fault::Conflict(conflict)) => return Err(conflict),
            Err(Fault::Refused(error)) => {
                self.bytes.truncate(start);
                self.raw(&reply::error(error));
            }
        }
        Ok(())
    }

    fn end_step(&mut self) {
        self.ends.push(self.bytes.len());
        (self.spent_bytes, self.work_bytes) = (0, 0);
    }

    /// Counts the copying of `len_bytes` against the limit on work.
    pub(super) fn charge_bytes(&mut self, len_bytes: usize) -> Result<(), Fault> {
        self.work_bytes = self.work_bytes.saturating_add(len_bytes);
        if self.work_bytes > WORK_BYTES_MAX {
            return Err(Fault::Refused(
                "ERR not applied: one command or transaction may copy 64 MiB, or walk 1048576 \
                 elements or keys; do it in parts",
            ));
        }
        Ok(())
    }

    /// The same for a visit to `count` elements or keys.
    pub(super) fn charge_items(&mut self, count: u64) -> Result<(), Fault> {
        let count = usize::try_from(count).unwrap_or(usize::MAX);
        self.charge_bytes(count.saturating_mul(ITEM_WORK_BYTES))
    }

    /// All the replies, one after the other.
    pub fn into_bytes(self) -> Vec<u8> {
        self.bytes
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        (starts.zip(&self.ends)).map(|(&start, &end)| &self.bytes[start..end])
    }

    pub(super) fn raw(&mut self, reply: &[u8]) {
        self.bytes.extend_from_slice(reply);
    }

    pub(super) fn status(&mut self, text: &str) {
        self.raw(format!("+{text}\r\n").as_bytes());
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
