//! How much log stays in memory, and when the senders must wait.
//!
//! Delivered entries are trimmed down to `retained_bytes_max`, except those that a live peer
//! claims. When claims or the local backlog reach their limit, the replica is *full* and takes
//! no more entries. A claim ends when its peer falls silent or stops getting anywhere.
//! In `memory` mode, entries that every member has learned go sooner.

use super::leadership::Duty;
use super::log::Log;
use super::marks::Mark;
use super::peer::Claim;
use super::state::Paxos;
use crate::types::{ReplicaId, Slot};

/// A peer's patience doubles at most this often.
const DOUBLINGS_MAX: u32 = 6;
/// A log is kept whole until it has this share of `retained_bytes_max`.
const WHOLE_SHARE: usize = 32;

impl Paxos {
    /// A transfer needs room for what is decided meanwhile, which grows with the snapshot.
    fn is_log_at_limit(&self) -> bool {
        let snapshot_bytes = usize::try_from(self.snapshot.last_len_bytes).unwrap_or(usize::MAX);
        let slack_bytes = self.settings.backlog_bytes_max.max(snapshot_bytes);
        self.log.closed_bytes() > self.settings.retained_bytes_max.saturating_add(slack_bytes)
    }

    fn is_backlog_full(&self) -> bool {
        self.log.backlog_bytes() > self.settings.backlog_bytes_max
    }

    pub(super) fn is_full(&self) -> bool {
        self.is_backlog_full()
            || self.is_log_at_limit()
            || self.journal.unsynced_bytes() > self.settings.backlog_bytes_max
    }

    /// A peer still needs the log after a slot. `progress` changes whenever it gets anywhere.
    pub(super) fn claim(&mut self, id: ReplicaId, after: Slot, progress: u64) {
        let peer = self
            .peers
            .get_mut(&id)
            .filter(|_| after >= self.log.trimmed());
        let Some(peer) = peer else { return };
        let unchanged = peer.claim.filter(|claim| claim.progress == progress);
        let stalled_ticks = unchanged.map_or(0, |claim| claim.stalled_ticks);
        peer.claim = Some(Claim {
            after,
            renewed: self.tick,
            progress,
            stalled_ticks,
        });
    }

    /// The log up to here is of no use to any replica, so its memory can be reused while warm.
    fn obsolete(&self) -> Slot {
        // A replica with a disk may come back behind what it had reported. One without comes
        // back empty, and only a log that is still whole can spare it a snapshot.
        let is_young = self.log.trimmed() == Slot(0)
            && self.log.closed_bytes() <= self.settings.retained_bytes_max / WHOLE_SHARE;
        if self.journal.is_durable() || is_young {
            return Slot(0);
        }
        let obsolete = match &self.duty {
            Duty::Lead(lead) => {
                let reported = lead.followers.values().map(|progress| progress.decided);
                Some(reported.fold(self.log.decided(), Slot::min))
            }
            _ => self.acceptor.leader.map(|leader| leader.trimmed),
        };
        obsolete.unwrap_or_default()
    }

    pub(super) fn trim(&mut self) {
        let (obsolete, retained_bytes_max) = (self.obsolete(), self.settings.retained_bytes_max);
        let has_excess =
            |log: &Log| log.trimmed() < obsolete || log.closed_bytes() > retained_bytes_max;
        if !has_excess(&self.log) {
            return;
        }
        let claims = self.peers.values().filter_map(|peer| peer.claim);
        let limit = claims
            .map(|claim| claim.after)
            .fold(self.log.delivered(), Slot::min);
        while self.log.trimmed() < limit && has_excess(&self.log) {
            self.log.trim_one();
        }
    }

    pub(super) fn tick_retention(&mut self) {
        let stuck_ticks = self.delivery.stuck_ticks + 1;
        self.delivery.stuck_ticks = if self.is_backlog_full() {
            stuck_ticks
        } else {
            0
        };

        let (timing, tick, trimmed) = (self.timing, self.tick, self.log.trimmed());
        let held_up = self.is_log_at_limit() && trimmed < self.log.delivered();
        for (id, peer) in &mut self.peers {
            peer.request
                .take_if(|request| !timing.is_recent(Some(request.renewed), tick));
            peer.claim
                .take_if(|claim| !timing.is_recent(Some(claim.renewed), tick));
            let Some(claim) = &mut peer.claim else {
                continue;
            };
            if claim.after >= self.log.decided() && peer.request.is_none() {
                peer.drops = 0;
            }
            claim.stalled_ticks += u64::from(held_up && claim.after <= trimmed);
            // The patience doubles, so that a restore of any length fits in the end.
            if claim.stalled_ticks >= timing.laggard_ticks << peer.drops {
                tracing::warn!(peer = %id, "it is getting nowhere; going on without it");
                self.marks.hit(Mark::LaggardDropped);
                peer.claim = None;
                peer.drops = DOUBLINGS_MAX.min(peer.drops + 1);
            }
        }
        self.trim();
    }
}
