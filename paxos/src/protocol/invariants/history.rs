//! What has been promised, proposed, voted and decided in one cluster, by anybody.

use std::collections::BTreeMap;

use super::quorum::{holder, is_majority};
use super::reads::Reads;
use crate::protocol::log::{Entry, Kind};
use crate::protocol::membership::{MemberIncarnation, Membership, Reconfiguration};
use crate::protocol::violation::{Checked, Violation, ensure};
use crate::types::{Ballot, Slot};

#[derive(Debug)]
pub(super) struct History {
    /// Indexed by slot.
    slots: Vec<SlotRecord>,
    /// Some replica has taken every slot up to here for decided.
    decided: Slot,
    /// Those that have taken effect, in order.
    memberships: Vec<Membership>,
    ballots: BTreeMap<Ballot, BallotRecord>,
    pub reads: Reads,
}

#[derive(Debug, Default)]
struct SlotRecord {
    /// One for each ballot.
    proposals: Vec<Proposal>,
    /// Once the slot is decided: its value, with the lowest ballot that a majority has voted in.
    chosen: Option<Entry>,
}

#[derive(Debug)]
struct Proposal {
    entry: Entry,
    /// Those whose vote is durable.
    voters: Vec<MemberIncarnation>,
}

#[derive(Debug, Default)]
pub(super) struct BallotRecord {
    /// Those who have sent a promise, and the ballot's holder once its own is durable.
    /// Each has reported its votes after the slot that is given.
    pub promised: BTreeMap<MemberIncarnation, Slot>,
    /// The highest vote that each has sent.
    pub acknowledged: BTreeMap<MemberIncarnation, Slot>,
    /// The slots of its membership entries, each with whether phase 1 had left it free.
    changes: BTreeMap<Slot, bool>,
}

fn same_value(a: &Entry, b: &Entry) -> bool {
    a.kind == b.kind && a.value == b.value
}

impl History {
    /// An initial snapshot stands for slot 1, which nobody votes on.
    pub fn new(first: &Membership) -> History {
        History {
            slots: Vec::new(),
            decided: Slot(first.initial_snapshot.is_some().into()),
            memberships: vec![first.clone()],
            ballots: BTreeMap::new(),
            reads: Reads::default(),
        }
    }

    pub fn decided(&self) -> Slot {
        self.decided
    }

    pub fn ballot(&mut self, ballot: Ballot) -> &mut BallotRecord {
        self.ballots.entry(ballot).or_default()
    }

    /// The promise tells nothing of the slots up to `decided`.
    pub fn promise(&mut self, who: MemberIncarnation, ballot: Ballot, decided: Slot) {
        let after = self.ballot(ballot).promised.entry(who).or_insert(decided);
        *after = decided.min(*after);
    }

    fn proposals(&self, slot: Slot) -> &[Proposal] {
        self.slots
            .get(slot.0 as usize)
            .map_or(&[], |it| &it.proposals)
    }

    fn chosen(&self, slot: Slot) -> Option<&Entry> {
        self.slots.get(slot.0 as usize)?.chosen.as_ref()
    }

    /// Whether the slot is decided, by a majority in `ballot` or a lower one.
    pub fn is_chosen_by(&self, slot: Slot, ballot: Ballot) -> bool {
        slot <= self.decided
            && self
                .chosen(slot)
                .is_none_or(|chosen| chosen.ballot <= ballot)
    }

    pub fn has_voted(&self, who: MemberIncarnation, slot: Slot, ballot: Ballot) -> bool {
        let mut proposals = self.proposals(slot).iter();
        proposals.any(|it| it.entry.ballot == ballot && it.voters.contains(&who))
    }

    /// The membership that governs `slot`, as far as the slots before it are decided.
    pub fn governing(&self, slot: Slot) -> &Membership {
        let earlier = self.memberships.iter().rfind(|it| it.slot < slot);
        earlier.unwrap_or(&self.memberships[0])
    }

    /// `who` holds or sends `entry`. If it is new, `who` must be proposing it, and safely.
    pub fn note(&mut self, who: MemberIncarnation, slot: Slot, entry: &Entry) -> Checked {
        let ballot = entry.ballot;
        if let Some(known) = self
            .proposals(slot)
            .iter()
            .find(|it| it.entry.ballot == ballot)
        {
            ensure!(
                same_value(&known.entry, entry),
                "ballot {ballot} has two values for slot {slot}"
            );
            return Ok(());
        }
        let is_free = if self.is_chosen_by(slot, ballot) {
            ensure!(
                self.chosen(slot)
                    .is_some_and(|chosen| same_value(chosen, entry)),
                "ballot {ballot} has another value for slot {slot} than was decided"
            );
            false
        } else {
            ensure!(
                who == holder(ballot),
                "it holds in slot {slot} what ballot {ballot} never proposed"
            );
            self.check_safe(slot, entry)?
        };
        if entry.kind == Kind::Membership && who == holder(ballot) {
            ensure!(
                !is_free || slot.previous() <= self.decided,
                "ballot {ballot} begins a change in slot {slot} behind an undecided slot"
            );
            self.ballot(ballot).changes.insert(slot, is_free);
        }
        let index = slot.0 as usize;
        if self.slots.len() <= index {
            self.slots.resize_with(index + 1, SlotRecord::default);
        }
        self.slots[index].proposals.push(Proposal {
            entry: entry.clone(),
            voters: Vec::new(),
        });
        Ok(())
    }

    /// Checks that `ballot` may propose in `slot`, and returns the voters that phase 1 had to ask.
    ///
    /// There are none past a change in a free slot, since no lower ballot can get past that slot.
    pub fn check_phase_1(&self, ballot: Ballot, slot: Slot) -> Checked<Option<&Membership>> {
        let record = self.ballots.get(&ballot);
        if let Some((&change, &is_free)) =
            record.and_then(|it| it.changes.range(..slot).next_back())
        {
            ensure!(
                self.is_chosen_by(change, ballot),
                "ballot {ballot} goes past the undecided change of membership in slot {change}"
            );
            ensure!(
                is_free,
                "ballot {ballot} goes past the change in slot {change}, which it inherited"
            );
            return Ok(None);
        }
        // A leader that has been overtaken knows nothing of what higher ballots have changed.
        let is_known = |it: &&Membership| it.slot < slot && self.is_chosen_by(it.slot, ballot);
        let membership = self
            .memberships
            .iter()
            .rfind(is_known)
            .unwrap_or(&self.memberships[0]);
        let has_promised = |who| {
            record
                .and_then(|it| it.promised.get(&who))
                .is_some_and(|after| *after < slot)
        };
        ensure!(
            has_promised(holder(ballot)) && is_majority(membership, has_promised),
            "ballot {ballot} leads in slot {slot} without the promises of a majority"
        );
        Ok(Some(membership))
    }

    /// Some majority that has promised, its holder included, must have no earlier vote in the slot,
    /// or this value as its highest. Returns whether the first is the case, and the slot free.
    fn check_safe(&self, slot: Slot, entry: &Entry) -> Checked<bool> {
        let ballot = entry.ballot;
        let Some(membership) = self.check_phase_1(ballot, slot)? else {
            return Ok(true);
        };
        let earlier = || {
            self.proposals(slot)
                .iter()
                .filter(|it| it.entry.ballot < ballot)
        };
        let highest = |who| {
            earlier()
                .filter(|it| it.voters.contains(&who))
                .map(|it| it.entry.ballot)
                .max()
        };
        let promised = &self.ballots[&ballot].promised;
        let has_quorum_up_to = |limit| {
            let fits = |who| {
                promised.get(&who).is_some_and(|after| *after < slot) && highest(who) <= limit
            };
            fits(holder(ballot)) && is_majority(membership, fits)
        };
        let is_free = has_quorum_up_to(None);
        let justifies =
            |it: &Proposal| same_value(&it.entry, entry) && has_quorum_up_to(Some(it.entry.ballot));
        ensure!(
            is_free || earlier().any(justifies),
            "ballot {ballot} proposes in slot {slot} a value that its promises do not allow"
        );
        Ok(is_free)
    }

    /// The vote of `who` for a noted entry is durable.
    pub fn vote(&mut self, who: MemberIncarnation, slot: Slot, ballot: Ballot) -> Checked {
        let Some(index) = self
            .proposals(slot)
            .iter()
            .position(|it| it.entry.ballot == ballot)
        else {
            return Err(Violation(format!(
                "it votes in slot {slot} for ballot {ballot} without a proposal"
            )));
        };
        let voters = &mut self.slots[slot.0 as usize].proposals[index].voters;
        if !voters.contains(&who) {
            voters.push(who);
        }
        // Late votes can complete the majority of a lower ballot than that of the first decision.
        if slot <= self.decided && !self.is_chosen_by(slot, ballot) {
            self.choose(slot)?;
        }
        Ok(())
    }

    /// Finds the lowest ballot in which a majority has voted. Its leader must have got past the
    /// latest change, or it was not asking these voters.
    fn choose(&mut self, slot: Slot) -> Checked {
        let membership = self.governing(slot);
        let has_won = |it: &&Proposal| {
            self.is_chosen_by(membership.slot, it.entry.ballot)
                && is_majority(membership, |voter| it.voters.contains(&voter))
        };
        let winners = self.proposals(slot).iter().filter(has_won);
        let Some(first) = winners.min_by_key(|it| it.entry.ballot) else {
            return Err(Violation(format!(
                "it decides slot {slot} without the durable votes of a majority"
            )));
        };
        ensure!(
            self.chosen(slot)
                .is_none_or(|chosen| same_value(chosen, &first.entry)),
            "majorities have voted for two values in slot {slot}"
        );
        self.slots[slot.0 as usize].chosen = Some(first.entry.clone());
        Ok(())
    }

    /// A replica takes `slot` for decided, having done so for all before it. It has no entry if a
    /// snapshot stands in for it.
    pub fn decide(&mut self, slot: Slot, entry: Option<&Entry>) -> Checked {
        if slot > self.decided {
            self.choose(slot)?;
            self.decided = slot;
            self.apply_change(slot)?;
        }
        if let Some(entry) = entry {
            ensure!(
                self.chosen(slot)
                    .is_some_and(|chosen| same_value(chosen, entry)),
                "it decides another value in slot {slot} than a majority has voted for"
            );
            ensure!(
                self.is_chosen_by(slot, entry.ballot),
                "it decides slot {slot} under too low a ballot"
            );
        }
        Ok(())
    }

    fn apply_change(&mut self, slot: Slot) -> Checked {
        let entry = self.chosen(slot).filter(|it| it.kind == Kind::Membership);
        let before = self.governing(slot);
        let change = entry.and_then(|it| Reconfiguration::decode(&it.value));
        let Some(Reconfiguration { next, .. }) = change.filter(|it| it.base == before.slot) else {
            return Ok(());
        };
        let has_voted = |who| self.memberships.iter().any(|it| it.is_voter(who));
        ensure!(
            next.voters()
                .all(|who| before.is_voter(who) || !has_voted(who)),
            "slot {slot} brings back a voter that had been replaced"
        );
        let is_kept = |id| next.contains(id) != next.is_removed(id);
        ensure!(
            before.members.iter().all(|it| is_kept(it.id))
                && before
                    .removed
                    .iter()
                    .all(|id| next.is_removed(*id) && is_kept(*id)),
            "slot {slot} loses track of a member or of a removed id"
        );
        self.memberships.push(Membership { slot, ..next });
        Ok(())
    }
}
