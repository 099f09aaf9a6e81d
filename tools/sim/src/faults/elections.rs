//! Follows each replica's part in consensus, to aim faults at it and to count competing leaders.

use std::collections::BTreeMap;

use htr_paxos::protocol::invariants::{Phase, View};

use super::coverage::Path;
use super::event::MachineId;
use super::fault::Trigger;
use super::frame::MessageKind;
use super::process::Summary;
use super::world::World;

impl World {
    /// Compares a replica with what it was at the end of its last turn.
    pub fn follow_consensus(&mut self, id: MachineId, view: View<'_>) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        let now = Summary::of(view);
        let before = std::mem::replace(&mut process.summary, now);
        let is_new_phase = (now.phase, now.promised) != (before.phase, before.promised);
        if is_new_phase && before.phase == Phase::Leader {
            let has_undecided = view.accepted().next().is_some();
            self.observer
                .reach_if(has_undecided, Path::DeposedWithUndecided);
        }
        if is_new_phase && now.phase == Phase::Candidate {
            self.count_rivals(id, view);
            self.trigger(Trigger::BeganPhase1, id);
        } else if is_new_phase && now.phase == Phase::Leader {
            let has_led = std::mem::replace(&mut process.has_led, true);
            self.observer.reach_if(has_led, Path::Reelected);
            self.observer
                .reach_if(self.has_rival(id, Phase::Leader), Path::TwoLeaders);
            self.trigger(Trigger::Elected, id);
        }
        if now.is_changing_membership && !before.is_changing_membership {
            self.trigger(Trigger::ProposedMembership, id);
        }
        if now.membership_slot != before.membership_slot {
            self.trigger(Trigger::ChangedMembership, id);
        }
    }

    fn has_rival(&self, id: MachineId, phase: Phase) -> bool {
        let mut processes = self.processes();
        processes.any(|(other, process)| other != id && process.summary.phase == phase)
    }

    /// Counts what a candidate's phase 1 may meet.
    fn count_rivals(&self, id: MachineId, candidate: View<'_>) {
        let mut ballots = BTreeMap::from_iter(candidate.accepted());
        let (mut has_change, mut has_two_ballots) = (candidate.has_accepted_change(), false);
        for (_, process) in self.processes().filter(|(other, _)| *other != id) {
            let tob = process.port.tob.lock();
            let view = tob.as_ref().view();
            has_change |= view.decided() >= candidate.decided() && view.has_accepted_change();
            for (slot, ballot) in view
                .accepted()
                .filter(|(slot, _)| *slot > candidate.decided())
            {
                has_two_ballots |= *ballots.entry(slot).or_insert(ballot) != ballot;
            }
        }
        let observer = &self.observer;
        observer.reach_if(has_two_ballots, Path::SlotWithTwoBallots);
        observer.reach_if(has_change, Path::ElectionDuringChange);
        observer.reach_if(self.has_rival(id, Phase::Candidate), Path::TwoCandidates);
    }

    pub fn follow_sent(&mut self, id: MachineId, kind: MessageKind) {
        let Some(process) = &mut self.machines[id].process else {
            return;
        };
        match kind {
            MessageKind::Promise => {
                process.has_only_promised = true;
                self.trigger(Trigger::SentPromise, id);
            }
            MessageKind::Ack => process.has_only_promised = false,
            _ => {}
        }
    }
}
