//! Detects divergence: the replicas compare the digests of their states through the log.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use htr_stm_core::Clock;
use htr_tob::{ReplicaId, Slot};
use serde::{Deserialize, Serialize};

use crate::api::error::Failure;
use crate::api::stats::Dispute;
use crate::format::message::Round;

/// A report is still counted if it comes this many rounds late.
const ROUNDS_KEPT: usize = 64;

struct Tally {
    round: Round,
    voters: BTreeSet<ReplicaId>,
    clock: Clock,
    own: u64,
    reports: BTreeMap<ReplicaId, u64>,
}

/// The part of the comparisons that a snapshot carries.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) round: Round,
    /// The last clock at which a majority had this replica's digest.
    pub(crate) agreed: Clock,
}

#[derive(Default)]
pub(crate) struct Comparisons {
    pub(crate) progress: Progress,
    /// The clock of the last round in which this process took part.
    pub(crate) reported: Option<Clock>,
    /// The last round in which a majority was seen to have this replica's digest.
    settled: Round,
    tallies: VecDeque<Tally>,
    /// The clocks between which another replica was last seen to differ.
    pub(crate) dispute: Option<Dispute>,
    /// The latest `Compare` messages that began no round here.
    passed_over: VecDeque<(Slot, Round)>,
    /// The replicas whose latest report showed another state, or another history.
    pub(crate) differing: BTreeSet<ReplicaId>,
}

impl Comparisons {
    pub(crate) fn restored(progress: Progress) -> Self {
        Comparisons {
            progress,
            ..Comparisons::default()
        }
    }

    /// Whether a round is needed. One that was replayed, or cut short by a snapshot, does not
    /// count, even if `clock` has not moved since: this replica may have skipped a commit.
    pub(crate) fn is_due(&self, clock: Clock) -> bool {
        match self.reported {
            Some(reported) => clock > reported,
            None => clock > Clock(0) || self.progress.round != Round::default(),
        }
    }

    /// Begins `round`, unless another replica's message began it first.
    pub(crate) fn begin(
        &mut self,
        round: Round,
        voters: BTreeSet<ReplicaId>,
        clock: Clock,
        own: u64,
    ) -> bool {
        if round != self.progress.round.next() {
            return false;
        }
        self.progress.round = round;
        if self.tallies.len() == ROUNDS_KEPT {
            self.tallies.pop_front();
        }
        self.tallies.push_back(Tally {
            round,
            voters,
            clock,
            own,
            reports: BTreeMap::new(),
        });
        true
    }

    pub(crate) fn pass_over(&mut self, slot: Slot, round: Round) {
        self.passed_over.truncate(ROUNDS_KEPT - 1);
        self.passed_over.push_front((slot, round));
    }

    /// Notes whether the sender of a report differs. If it began a round in a slot where this
    /// replica began none, it has another history, and may never hear this one's reports.
    pub(crate) fn note_sender(
        &mut self,
        from: ReplicaId,
        round: Round,
        digest: u64,
        begun: Option<Slot>,
    ) {
        let tally = self.tallies.iter().find(|tally| tally.round == round);
        let differs = match tally {
            Some(tally) => tally.own != digest,
            None => begun.is_some_and(|slot| self.passed_over.contains(&(slot, round))),
        };
        if differs && self.differing.insert(from) {
            tracing::error!(replica = %from, "its state differs from this replica's");
        } else if !differs && tally.is_some() {
            self.differing.remove(&from);
        }
    }

    /// Counts one report. An error means that this replica must stop.
    pub(crate) fn report(
        &mut self,
        round: Round,
        from: ReplicaId,
        digest: u64,
    ) -> Result<(), Failure> {
        let Some(tally) = self.tallies.iter_mut().find(|tally| tally.round == round) else {
            return Ok(());
        };
        let (after, through) = (self.progress.agreed, tally.clock);
        if digest != tally.own && self.settled < round {
            tracing::error!(replica = %from, %after, %through, "digests differ");
            self.dispute = Some(Dispute { after, through });
        }
        tally.reports.insert(from, digest);

        let voters = &tally.voters;
        let cast = || voters.iter().filter_map(|voter| tally.reports.get(voter));
        let votes = |digest: u64| cast().filter(|&&other| other == digest).count();
        let most = cast().map(|&digest| votes(digest)).max().unwrap_or(0);
        let majority = voters.len() / 2 + 1;
        if votes(tally.own) >= majority {
            self.progress.agreed = after.max(through);
            self.settled = self.settled.max(round);
            Ok(())
        } else if most >= majority {
            Err(Failure::Diverged { after, through })
        } else if most > 0 && most + (voters.len() - cast().count()) < majority {
            Err(Failure::Split { after, through })
        } else {
            Ok(())
        }
    }
}
