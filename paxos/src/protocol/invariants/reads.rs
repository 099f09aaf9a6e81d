//! A read index covers all that was decided before it was asked for, and a majority vouches for it.

use std::collections::BTreeMap;

use super::quorum::is_majority;
use super::{Phase, View};
use crate::protocol::membership::MemberIncarnation;
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, ReplicaId, Slot};

#[derive(Debug, Default)]
pub(super) struct Reads {
    /// The latest question of each replica.
    questions: BTreeMap<ReplicaId, Question>,
    /// How many questions have been sent.
    count: u64,
    /// That count at each acceptor's latest acknowledgement of each ballot.
    confirmed: BTreeMap<(Ballot, MemberIncarnation), u64>,
}

#[derive(Debug)]
struct Question {
    token: u64,
    number: u64,
    /// What was decided when it was first sent.
    decided: Slot,
    is_answered: bool,
}

impl Reads {
    pub fn ask(&mut self, origin: ReplicaId, token: u64, decided: Slot) {
        if self
            .questions
            .get(&origin)
            .is_none_or(|it| it.token != token)
        {
            self.count += 1;
            self.questions.insert(
                origin,
                Question {
                    token,
                    number: self.count,
                    decided,
                    is_answered: false,
                },
            );
        }
    }

    pub fn confirm(&mut self, who: MemberIncarnation, ballot: Ballot) {
        self.confirmed.insert((ballot, who), self.count);
    }

    pub fn answer(&mut self, view: &View, origin: ReplicaId, token: u64, index: Slot) -> Checked {
        let Some(question) = self
            .questions
            .get_mut(&origin)
            .filter(|it| it.token == token)
        else {
            return Ok(());
        };
        let decided = question.decided;
        ensure!(
            index >= decided,
            "it answers a read with slot {index}, but {decided} was decided before"
        );
        // Only the first answer is sure to come from a leader, and not from a relay.
        let is_first = !std::mem::replace(&mut question.is_answered, true);
        if let Some(membership) = view
            .membership
            .filter(|_| is_first && view.phase() == Phase::Leader)
        {
            let confirms = |who| {
                who == view.me
                    || self.confirmed.get(&(view.promised(), who)) >= Some(&question.number)
            };
            ensure!(
                is_majority(membership, confirms),
                "it answers a read before a majority has confirmed its ballot"
            );
        }
        Ok(())
    }
}
