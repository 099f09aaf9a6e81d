//! Follows the state of one incarnation from step to step, and across its restarts.

use super::history::History;
use super::quorum::holder;
use super::synced::Synced;
use super::{Phase, View};
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, Slot};

#[derive(Debug, Default)]
pub(super) struct IncarnationRecord {
    pub disk: Synced,
    /// The highest ballot in whose name this process has sent a frame.
    pub announced: Ballot,
    /// The undecided entries at the last step. After a restart: those that were synced.
    pub held: Vec<(Slot, Ballot)>,
    /// `None` until this process has been seen as a member.
    last: Option<Summary>,
    /// This process has found its membership in its folder.
    has_recovered: bool,
}

/// It changes whenever the log, the promise or the membership does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Summary {
    promised: Ballot,
    decided: Slot,
    trimmed: Slot,
    membership: Option<Slot>,
    appended_bytes: u64,
    open_bytes: usize,
}

impl Summary {
    fn of(view: &View) -> Summary {
        Summary {
            promised: view.promised(),
            decided: view.decided(),
            trimmed: view.log.trimmed(),
            membership: view.membership.map(|it| it.slot),
            appended_bytes: view.log.appended_bytes(),
            open_bytes: view.log.open_bytes(),
        }
    }
}

impl IncarnationRecord {
    pub fn restart(&mut self, has_recovered: bool) {
        self.has_recovered = has_recovered;
        self.disk.restart();
        self.announced = self.disk.promised;
        self.held = self
            .disk
            .votes
            .iter()
            .map(|(slot, it)| (*slot, *it))
            .collect();
        self.last = None;
    }

    /// A process that refuses to start is held to nothing.
    pub fn is_outdated(&self, view: &View) -> bool {
        self.last.map_or(view.phase() != Phase::Stopped, |last| {
            last != Summary::of(view)
        })
    }

    pub fn observe(&mut self, view: &View, history: &mut History) -> Checked {
        let now = Summary::of(view);
        let last = self.last.replace(now);
        self.check_nothing_forgotten(view, last)?;

        // Without a disk, what a replica holds is as durable as it gets. So is what a restart finds.
        let is_durable = !view.has_disk || self.has_recovered && last.is_none();
        if is_durable {
            self.disk.membership = now.membership;
            self.disk.promise(view.me, now.promised, history);
        }
        let known = last.map_or(Slot(0), |it| it.decided);
        for slot in (known.next().0..=now.decided.0).map(Slot) {
            let entry = view.log.get(slot);
            // Without a disk, the only voter of a cluster does all of Paxos within one step.
            if let Some(entry) = entry.filter(|it| holder(it.ballot) == view.me && !view.has_disk) {
                history.promise(view.me, entry.ballot, Slot(0));
                history.note(view.me, slot, entry)?;
                history.vote(view.me, slot, entry.ballot)?;
            } else if let Some(entry) = entry.filter(|it| {
                !view.has_disk
                    && !history.is_chosen_by(slot, it.ballot)
                    && last.is_none_or(|last| it.ballot >= last.promised)
            }) {
                // And a follower can accept an entry and decide it within one, even if a higher
                // ballot that it has not heard of has decided the slot before.
                history.note(view.me, slot, entry)?;
                history.vote(view.me, slot, entry.ballot)?;
            }
            history.decide(slot, entry)?;
            ensure!(
                history.is_chosen_by(slot, now.promised.min(view.log.decided_ballot())),
                "it has learned slot {slot} without promising and noting the ballot that chose it"
            );
        }

        let before = std::mem::take(&mut self.held);
        for (slot, entry) in view.log.open_after(now.decided) {
            let ballot = entry.ballot;
            self.held.push((slot, ballot));
            if before.binary_search(&(slot, ballot)).is_ok() && last.is_some() {
                continue;
            }
            ensure!(
                ballot <= now.promised && last.is_none_or(|it| ballot >= it.promised),
                "it accepts ballot {ballot} in slot {slot} under another promise"
            );
            history.note(view.me, slot, entry)?;
            if is_durable {
                history.vote(view.me, slot, ballot)?;
                self.disk
                    .votes
                    .extend(view.has_disk.then_some((slot, ballot)));
            }
        }
        check_membership(view, history)
    }

    fn check_nothing_forgotten(&self, view: &View, last: Option<Summary>) -> Checked {
        let (promised, decided, membership) = match last {
            Some(last) => (last.promised, last.decided, last.membership),
            None => (self.disk.promised, self.disk.decided, self.disk.membership),
        };
        ensure!(
            view.promised() >= promised,
            "it has forgotten its promise of ballot {promised}"
        );
        ensure!(
            view.decided() >= decided,
            "it has forgotten that slot {decided} is decided"
        );
        ensure!(
            view.membership.map(|it| it.slot) >= membership,
            "its membership has gone back"
        );
        for &(slot, ballot) in self.held.iter().filter(|(slot, _)| *slot > view.decided()) {
            ensure!(
                view.log
                    .get(slot)
                    .is_some_and(|entry| entry.ballot >= ballot),
                "it has forgotten its vote of ballot {ballot} in slot {slot}"
            );
        }
        Ok(())
    }

    /// A candidate or a leader counts only what was sent to it, under this very ballot.
    pub fn check_role(&self, view: &View, history: &mut History) -> Checked {
        let ballot = view.promised();
        for who in view.counted_promises() {
            ensure!(
                history.ballot(ballot).promised.contains_key(who),
                "it counts a promise of ballot {ballot} that replica {} has not made",
                who.id
            );
        }
        let Some(votes) = view.counted_votes() else {
            return Ok(());
        };
        history.check_phase_1(ballot, view.decided().next())?;
        let acknowledged = &history.ballot(ballot).acknowledged;
        for (who, vote) in votes {
            ensure!(
                acknowledged.get(&who).is_some_and(|sent| *sent >= vote),
                "it counts a vote of ballot {ballot} up to slot {vote} that replica {} has not sent",
                who.id
            );
        }
        Ok(())
    }
}

/// The membership is one that was decided, and is not behind the log.
fn check_membership(view: &View, history: &History) -> Checked {
    let Some(ours) = view.membership else {
        return Ok(());
    };
    let slot = ours.slot.max(view.decided());
    ensure!(
        ours == history.governing(slot.next()),
        "its membership of slot {} is not the one in force after slot {slot}",
        ours.slot
    );
    Ok(())
}
