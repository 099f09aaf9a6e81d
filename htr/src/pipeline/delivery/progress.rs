//! The applier's progress file, which the replica reads when it restarts.
//!
//! The file is rewritten, without a sync, before the results of SM requests are returned. It
//! therefore survives a crash of the process, though not always a loss of power. The next process
//! learns three things from it: whether its replay reaches the same state, which request keeps
//! crashing the process, and which requests may have been acknowledged.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use htr_stm_core::Clock;
use htr_tob::Slot;
use serde::{Deserialize, Serialize};

use crate::format::upgrade::Position;
use crate::pipeline::environment::{Environment, LocalFile};

/// One death within a request may be a `kill` that fell on it by chance.
const CRASHES_MAX: u8 = 2;

/// The replay of such a request could pass for a hang, so its end is noted durably.
const SLOW_REQUEST: Duration = Duration::from_millis(500);

/// So many rulings outlive the snapshot that makes them needless, for members that ask late.
const OLD_RULINGS_KEPT: usize = 16;

/// What an operator has decided about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Ruling {
    /// It must not run, since the other replicas may be about to skip it.
    Hold,
    Skip,
}

/// The state after a message.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Mark {
    pub(super) position: Position,
    pub(super) clock: Clock,
    pub(super) digest: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Note {
    applied: Option<Mark>,
    /// The replica stopped cleanly, and has acknowledged nothing past this message.
    stopped_after: Option<Position>,
    /// A process began to replay SM requests, and did not get as far as `applied`.
    is_replay_unfinished: bool,
    running: Option<Position>,
    /// The request within which the last processes died, and how many did.
    crashes: Option<(Position, u8)>,
    rulings: BTreeMap<Position, Ruling>,
}

pub(super) struct Progress {
    environment: Arc<dyn Environment>,
    note: Note,
    /// The mark of the last process, until the replay has reached it.
    expected: Option<Mark>,
    /// Whether each request is noted before it runs. That costs a system call, so it is done only
    /// where the last process may have died: in an unfinished replay, and in the next batch.
    notes_each_request: bool,
    has_new_requests: bool,
    needs_sync: bool,
    has_marked: bool,
}

impl Progress {
    pub(super) fn read(environment: Arc<dyn Environment>) -> Self {
        let mut note: Note = LocalFile::Progress.read(&*environment).unwrap_or_default();
        if let Some(position) = note.running.take() {
            note.crashes = Some((position, crashes_at(&note, position).saturating_add(1)));
        }
        Progress {
            environment,
            expected: note.applied,
            notes_each_request: note.is_replay_unfinished || note.applied.is_none(),
            has_new_requests: false,
            needs_sync: false,
            has_marked: false,
            note,
        }
    }

    /// Whether the replay has yet to show that it gives the same state as before.
    pub(super) fn is_unverified(&self) -> bool {
        self.expected.is_some()
    }

    /// The last process's mark, once `position` has reached or passed it.
    #[inline]
    pub(super) fn reach(&mut self, position: Position) -> Option<Mark> {
        let expected = self.expected.take_if(|it| it.position <= position)?;
        (self.notes_each_request, self.note.is_replay_unfinished) = (true, false);
        Some(expected)
    }

    /// Whether this process or an earlier one has got past a request.
    pub(super) fn has_finished(&self, position: Position) -> bool {
        self.note.applied.is_some_and(|it| it.position >= position)
    }

    /// The replica is known to differ, so the next replay should not reach its state.
    pub(super) fn forget_mark(&mut self) {
        self.note.applied = None;
        self.has_new_requests = false;
        self.write();
    }

    #[inline]
    pub(super) fn ruling(&self, position: Position) -> Option<Ruling> {
        self.note.rulings.get(&position).copied()
    }

    pub(super) fn rule(&mut self, position: Position, ruling: Option<Ruling>) -> io::Result<()> {
        let before = self.note.rulings.clone();
        self.note.rulings.remove(&position);
        (self.note.rulings).extend(ruling.map(|ruling| (position, ruling)));
        let written = self.write_and_sync();
        written.inspect_err(|_| self.note.rulings = before)
    }

    pub(super) fn forget_rulings_through(&mut self, snapshot: Slot) {
        let rulings = &mut self.note.rulings;
        while rulings.len() > OLD_RULINGS_KEPT
            && let Some(oldest) = rulings.first_entry().filter(|it| it.key().slot < snapshot)
        {
            oldest.remove();
        }
    }

    /// Notes that an SM request is about to run. False if it has killed too many processes.
    #[inline]
    pub(super) fn begin_request(&mut self, position: Position, name: &str) -> bool {
        match crashes_at(&self.note, position) {
            0 => {}
            CRASHES_MAX.. => return false,
            _ => tracing::warn!(
                "the last process died while it ran transaction `{name}` in slot {}; trying again",
                position.slot
            ),
        }
        let begins_replay = self.is_unverified() && !self.note.is_replay_unfinished;
        if self.notes_each_request || begins_replay {
            self.note.is_replay_unfinished |= begins_replay;
            self.note.running = Some(position);
            self.write();
        }
        true
    }

    #[inline]
    pub(super) fn end_request(&mut self, position: Position, took: Duration) {
        // A loss of power could bring the suspicion back, and two would hold a sound request.
        let was_suspected = self.note.crashes.take_if(|(at, _)| *at == position);
        self.needs_sync |= took >= SLOW_REQUEST || was_suspected.is_some();
        self.has_new_requests |= !self.is_unverified();
    }

    /// Whether a request has finished that the next process must know of, whatever comes after it.
    #[inline]
    pub(super) fn needs_sync(&self) -> bool {
        self.needs_sync
    }

    /// Call it before results go out. `mark` is absent if the state cannot be compared.
    pub(super) fn flush(&mut self, mark: Option<Mark>) {
        let is_marking = std::mem::take(&mut self.has_new_requests) && mark.is_some();
        if is_marking {
            (self.note.applied, self.has_marked) = (mark, true);
        }
        let was_running = self.note.running.take().is_some();
        if std::mem::take(&mut self.needs_sync) {
            let _ = self.write_and_sync();
        } else if was_running || is_marking {
            self.write();
        }
    }

    pub(super) fn end_batch(&mut self) {
        self.notes_each_request &= !self.has_marked;
    }

    #[inline]
    pub(super) fn stopped_after(&self) -> Option<Position> {
        self.note.stopped_after
    }

    /// Call it before the replica can acknowledge anything.
    pub(super) fn resume_service(&mut self) -> io::Result<()> {
        self.note.stopped_after = None;
        self.write_and_sync()
    }

    /// Notes a clean stop. The next process gives a request that killed others a new chance.
    pub(super) fn stop(&mut self, after: Option<Position>) {
        self.note.stopped_after = after.or(self.note.stopped_after);
        (self.note.running, self.note.crashes) = (None, None);
        if let Err(error) = self.write_and_sync() {
            tracing::warn!(%error, "cannot note the clean stop in the data folder");
        }
    }

    fn write_and_sync(&self) -> io::Result<()> {
        LocalFile::Progress.write(&*self.environment, &self.note, true)
    }

    /// An older note is still true, and a disk that refuses this one will soon stop the log.
    fn write(&self) {
        let _ = LocalFile::Progress.write(&*self.environment, &self.note, false);
    }
}

#[inline]
fn crashes_at(note: &Note, position: Position) -> u8 {
    let crashes = note.crashes.filter(|(at, _)| *at == position);
    crashes.map_or(0, |(_, count)| count)
}
