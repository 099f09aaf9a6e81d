//! What one incarnation has made durable, as its disk jobs and their results show.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::View;
use super::history::History;
use super::quorum::holder;
use crate::disk::{Job, WriteId};
use crate::protocol::log::Entry;
use crate::protocol::membership::MemberIncarnation;
use crate::protocol::record::{self, EntryHead, HardState};
use crate::protocol::violation::{Checked, Violation, ensure};
use crate::types::{Ballot, Slot};

#[derive(Debug, Default)]
pub(super) struct Synced {
    pub has_incarnation: bool,
    /// The slot of the membership, once it has joined.
    pub membership: Option<Slot>,
    pub promised: Ballot,
    pub decided: Slot,
    /// The latest vote in each slot.
    pub votes: BTreeMap<Slot, Ballot>,
    /// The log up to here may be gone.
    dropped: Slot,
    /// The latest promise that was written, synced or not.
    written_promise: Ballot,
    pending: VecDeque<Write>,
}

#[derive(Debug)]
enum Write {
    Entry(Slot, EntryHead),
    State(HardState),
    Sync(WriteId),
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Checked<T> {
    let decoded = record::decode(&Bytes::copy_from_slice(bytes), "a record");
    decoded
        .map(|(record, _)| record)
        .map_err(|error| Violation(error.to_string()))
}

impl Synced {
    pub fn has_cluster(&self) -> bool {
        self.membership.is_some()
    }

    /// The writes that were under way are lost, or else the next process shows them.
    pub fn restart(&mut self) {
        self.has_incarnation = true;
        self.pending.clear();
        self.written_promise = self.promised;
    }

    pub fn submit(&mut self, view: &View, job: &Job, history: Option<&mut History>) -> Checked {
        match job {
            Job::Append { slot, head, value } => {
                let head: EntryHead = decode(head)?;
                let (ballot, promised) = (head.ballot, self.written_promise.max(self.promised));
                ensure!(
                    ballot == promised || ballot < promised && head.decided >= *slot,
                    "it writes an entry of ballot {ballot} behind a promise of {promised}"
                );
                if let Some(history) = history {
                    let (kind, value) = (head.kind, value.clone());
                    history.note(
                        view.me,
                        *slot,
                        &Entry {
                            ballot,
                            kind,
                            value,
                        },
                    )?;
                }
                self.pending.push_back(Write::Entry(*slot, head));
            }
            Job::SetState(state) => {
                let state: HardState = decode(state)?;
                ensure!(
                    state.incarnation == view.me.incarnation,
                    "it writes another incarnation"
                );
                ensure!(
                    state.promised >= self.written_promise,
                    "it writes a lower promise than before"
                );
                self.written_promise = state.promised;
                self.pending.push_back(Write::State(state));
            }
            Job::Sync(write) => self.pending.push_back(Write::Sync(*write)),
            Job::DropLog(slot) => {
                ensure!(
                    view.snapshot >= Some(*slot),
                    "it drops the log up to {slot} without a snapshot"
                );
                self.dropped = self.dropped.max(*slot);
            }
            Job::RemoveSnapshot(slot) => {
                ensure!(
                    self.dropped == Slot(0) || view.snapshot.is_some_and(|kept| kept != *slot),
                    "it removes the snapshot that stands in for its log"
                );
            }
            Job::ReadChunk(_) | Job::WriteChunk { .. } | Job::DiscardChunks | Job::Condemn(_) => {}
        }
        Ok(())
    }

    /// Everything before the job that asked for this sync is durable.
    pub fn sync(
        &mut self,
        me: MemberIncarnation,
        write: WriteId,
        mut history: Option<&mut History>,
    ) -> Checked {
        let is_end = |it: &Write| matches!(it, Write::Sync(id) if *id == write);
        let Some(end) = self.pending.iter().position(is_end) else {
            return Err(Violation(
                "its disk reports a sync that was not asked for".into(),
            ));
        };
        for _ in 0..=end {
            match (self.pending.pop_front(), history.as_deref_mut()) {
                (Some(Write::State(state)), history) => {
                    self.has_incarnation = true;
                    self.membership = self.membership.max(state.membership.map(|it| it.slot));
                    self.decided = self.decided.max(state.decided);
                    if let Some(history) = history {
                        self.promise(me, state.promised, history);
                    }
                }
                (Some(Write::Entry(slot, head)), Some(history)) => {
                    self.decided = self.decided.max(head.decided);
                    // An entry that was learned as decided is no vote.
                    if head.decided < slot && !history.is_chosen_by(slot, head.ballot) {
                        history.vote(me, slot, head.ballot)?;
                    }
                    self.votes.insert(slot, head.ballot);
                }
                _ => {}
            }
        }
        while let Some(vote) = self
            .votes
            .first_entry()
            .filter(|it| *it.key() <= self.decided)
        {
            vote.remove();
        }
        Ok(())
    }

    pub fn promise(&mut self, me: MemberIncarnation, ballot: Ballot, history: &mut History) {
        if ballot > self.promised && holder(ballot) == me {
            history.promise(me, ballot, Slot(0));
        }
        self.promised = self.promised.max(ballot);
    }
}
