//! What an operator may ask of the leader.

use std::cmp::Reverse;

use super::interface::Change;
use super::leadership::{Duty, Handover, Leadership};
use super::membership::{MEMBERS_MAX, Membership, Seat};
use super::message::Message;
use super::state::Paxos;
use crate::error::ChangeRefusal;
use crate::types::{Member, ReplicaId, Slot};

/// The longest host name, a colon and a port.
const ADDRESS_BYTES_MAX: usize = 253 + 6;

impl Paxos {
    pub(super) fn start_change(&mut self, change: Change) -> Result<(), ChangeRefusal> {
        let Duty::Lead(lead) = &self.duty else {
            return Err(ChangeRefusal::NotLeader {
                leader: self.leader(),
            });
        };
        let next = match change {
            Change::Add(member) => self.with_member(&member)?,
            Change::Remove(id) => self.without_member(lead, id)?,
            Change::Transfer(id) if id == self.me.id => return Ok(()),
            Change::Transfer(id) => return self.start_handover(id),
            Change::HandOver => {
                return self.start_handover(self.successor().ok_or(ChangeRefusal::NoSuccessor)?);
            }
        };
        if !self.may_change() {
            return Err(ChangeRefusal::Busy);
        }
        self.propose_change(next);
        Ok(())
    }

    fn with_member(&self, member: &Member) -> Result<Membership, ChangeRefusal> {
        if self.membership.seat(member.id).is_some() || self.membership.is_retired(member.id) {
            return Err(ChangeRefusal::IdInUse(member.id));
        }
        if member.address.is_empty() || member.address.len() > ADDRESS_BYTES_MAX {
            return Err(ChangeRefusal::BadAddress);
        }
        if let Some(other) = self.members().find(|other| other.address == member.address) {
            return Err(ChangeRefusal::AddressInUse(other.id));
        }
        if self.membership.seats.len() >= MEMBERS_MAX {
            return Err(ChangeRefusal::TooManyMembers(MEMBERS_MAX));
        }
        let mut next = self.membership.clone();
        next.seats.push(Seat::vacant(member));
        next.seats.sort_by_key(|seat| seat.id);
        Ok(next)
    }

    fn without_member(
        &self,
        lead: &Leadership,
        id: ReplicaId,
    ) -> Result<Membership, ChangeRefusal> {
        self.membership
            .seat(id)
            .ok_or(ChangeRefusal::NotMember(id))?;
        let mut next = self.membership.clone();
        next.seats.retain(|seat| seat.id != id);
        next.retired.push(id);
        let answers = |voter: &_| self.is_responsive(lead, *voter) && self.is_alive(voter.id);
        let reachable = next.voters().filter(answers).count();
        if reachable < next.majority() {
            return Err(ChangeRefusal::WouldLoseQuorum {
                reachable,
                voters: next.voters().count(),
            });
        }
        Ok(next)
    }

    /// The other voters that answer, each with whether it is full and how far it has voted.
    fn heirs(&self) -> impl Iterator<Item = (ReplicaId, bool, Slot)> {
        self.membership.voters().filter_map(|voter| {
            let Duty::Lead(lead) = &self.duty else {
                return None;
            };
            let progress = lead.progress(voter)?;
            let answers = self.is_recent(progress.heard) && self.is_alive(voter.id);
            answers.then_some((voter.id, progress.full, progress.durable))
        })
    }

    /// The voter with room that is furthest along.
    pub(super) fn successor(&self) -> Option<ReplicaId> {
        let ready = self.heirs().filter(|(_, full, _)| !full);
        ready
            .max_by_key(|(id, _, durable)| (*durable, Reverse(*id)))
            .map(|(id, ..)| id)
    }

    fn start_handover(&mut self, to: ReplicaId) -> Result<(), ChangeRefusal> {
        self.membership
            .seat(to)
            .ok_or(ChangeRefusal::NotMember(to))?;
        if !self.heirs().any(|(id, ..)| id == to) {
            return Err(ChangeRefusal::CannotLead(to));
        }
        // Asking again does not prolong the wait, in which nothing is proposed.
        if let Duty::Lead(lead) = &mut self.duty
            && lead.handover.is_none_or(|running| running.to != to)
        {
            lead.handover = Some(Handover {
                to,
                since: self.tick,
                asked: false,
            });
        }
        self.flush_due = true;
        Ok(())
    }

    /// Nothing is proposed during a handover. Once the heir has the whole log, it is asked.
    pub(super) fn flush_handover(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        let Some(handover) = lead.handover.as_mut().filter(|it| !it.asked) else {
            return;
        };
        let decided = self.log.decided();
        if decided == lead.last
            && lead
                .followers
                .get(&handover.to)
                .is_some_and(|heir| heir.durable == decided)
        {
            handover.asked = true;
            self.outbox.send(
                handover.to,
                &Message::TakeOver {
                    ballot: lead.ballot,
                    decided,
                },
            );
        }
    }

    pub(super) fn tick_handover(&mut self) {
        let Duty::Lead(lead) = &mut self.duty else {
            return;
        };
        let handover = lead
            .handover
            .filter(|it| self.timing.is_recent(Some(it.since), self.tick));
        lead.handover = handover.map(|handover| Handover {
            asked: false,
            ..handover
        });
    }

    /// Stops leading at once, and names a successor if there is one.
    pub(super) fn abdicate(&mut self) {
        self.tell_everybody();
        if let Some(heir) = self.successor() {
            let (ballot, decided) = (self.acceptor.promised, self.log.decided());
            self.outbox
                .send(heir, &Message::TakeOver { ballot, decided });
        }
        self.step_down();
    }
}
