//! Phase 1: gathering promises, and finding out what earlier leaders may have decided.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::disk::WriteId;
use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::log::{Entry, Kind, Log};
use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::protocol::message::{Message, Promise, SLOT_MAX};
use crate::protocol::peers::Peers;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, ReplicaId, Slot};

#[derive(Debug)]
pub struct Candidate {
    ballot: Ballot,
    /// When it began, or last got a further page of a promise.
    since: Tick,
    /// Our own promise. Nobody is asked before it is synced, so a hung disk disturbs nobody.
    write: WriteId,
    is_asking: bool,
    /// Voters whose promise goes on after this slot.
    partial: BTreeMap<ReplicaId, Slot>,
    promised: Vec<MemberIncarnation>,
    /// For each slot, the reported entry of the highest ballot.
    reported: BTreeMap<Slot, Entry>,
    /// Some voter has reported nothing up to here, because it knows that to be decided.
    must_learn: Slot,
}

impl Candidate {
    pub fn new(cx: &Context, ballot: Ballot, write: WriteId) -> Candidate {
        Candidate {
            ballot,
            since: cx.clock.tick(),
            write,
            is_asking: false,
            partial: BTreeMap::new(),
            promised: Vec::new(),
            reported: BTreeMap::new(),
            must_learn: Slot(0),
        }
    }

    pub fn is_asking(&self) -> bool {
        self.is_asking
    }

    /// Asks every peer, as soon as our own promise is synced.
    pub fn flush(&mut self, cx: &mut Context, peers: &Peers, decided: Slot) {
        if !self.is_asking && cx.journal.is_synced(self.write) {
            self.is_asking = true;
            self.promised.push(cx.me());
            peers.ids().for_each(|id| self.ask(cx, id, decided));
        }
    }

    pub fn ask(&self, cx: &mut Context, to: ReplicaId, decided: Slot) {
        if !self.is_asking {
            return;
        }
        // A voter that has answered in full is asked for nothing, but keeps hearing from us.
        let after = if self.promised.iter().any(|voter| voter.id == to) {
            SLOT_MAX
        } else {
            self.partial.get(&to).copied().unwrap_or(decided)
        };
        let ballot = self.ballot;
        cx.outbox.send(to, &Message::Prepare { ballot, after });
    }

    /// Takes in one page of a voter's promise, and returns whether it was of use.
    pub fn on_promise(
        &mut self,
        cx: &mut Context,
        from: MemberIncarnation,
        promise: &Promise,
        entries: Vec<(Slot, Entry)>,
        decided: Slot,
    ) -> bool {
        let covered = self.partial.get(&from.id).copied().unwrap_or_default();
        if promise.ballot != self.ballot
            || promise.after > covered.max(decided)
            || self.promised.contains(&from)
        {
            return false;
        }
        self.must_learn = self.must_learn.max(promise.decided);
        let last = entries.last().map_or(covered, |(slot, _)| *slot);
        for (slot, entry) in entries {
            self.report(slot, entry);
        }
        if !promise.more {
            self.promised.push(from);
        } else if last > covered {
            self.partial.insert(from.id, last);
            // The next campaign would start from the first page, and get no further.
            self.since = cx.clock.tick();
            cx.count(RarePath::PromisePaged);
            self.ask(cx, from.id, decided);
        }
        true
    }

    fn report(&mut self, slot: Slot, entry: Entry) {
        let known = self.reported.get(&slot);
        if known.is_none_or(|known| known.ballot < entry.ballot) {
            self.reported.insert(slot, entry);
        }
    }

    /// Once phase 1 has succeeded: what must be proposed in the slots after the decided one.
    ///
    /// It ends at the first membership entry, past which this quorum has no say.
    pub fn outcome(
        &mut self,
        cx: &mut Context,
        membership: &Membership,
        log: &Log,
    ) -> Option<Vec<(Kind, Bytes)>> {
        let decided = log.decided();
        let has_quorum = membership.has_quorum(|voter| self.promised.contains(&voter));
        if !self.is_asking || self.must_learn > decided || !has_quorum {
            return None;
        }
        for (slot, entry) in log.open_after(decided) {
            self.report(slot, entry.clone());
        }
        let mut inherited = Vec::new();
        for (slot, Entry { kind, value, .. }) in self.reported.split_off(&decided.next()) {
            while decided.next().0 + (inherited.len() as u64) < slot.0 {
                cx.count(RarePath::GapFilled);
                inherited.push((Kind::Noop, Bytes::new()));
            }
            inherited.push((kind, value));
            if kind == Kind::Membership {
                cx.count(RarePath::MembershipRecovered);
                break;
            }
            cx.count(RarePath::ValueRecovered);
        }
        Some(inherited)
    }

    /// While a majority is alive, its disks get the time that they may need.
    pub fn is_hopeless(&self, cx: &Context, membership: &Membership, peers: &Peers) -> bool {
        let (age_ticks, timing) = (cx.clock.ticks_since(self.since), cx.clock.timing());
        age_ticks >= timing.election_ticks + timing.disk_ticks
            || age_ticks >= timing.election_ticks
                && !membership.has_quorum(|voter| peers.is_alive(cx, voter.id))
    }
}

#[cfg(feature = "testing")]
impl Candidate {
    pub fn counted_promises(&self) -> &[MemberIncarnation] {
        &self.promised
    }

    pub fn check_invariants(
        &self,
        cx: &Context,
        membership: &Membership,
        promised: Ballot,
    ) -> Checked {
        ensure!(self.ballot == promised);
        ensure!(self.is_asking == self.promised.contains(&cx.me()));
        let voters = membership.voters().filter(|it| self.promised.contains(it));
        ensure!(voters.count() == self.promised.len());
        Ok(())
    }
}
