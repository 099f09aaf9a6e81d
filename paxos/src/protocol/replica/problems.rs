//! What is wrong, in an operator's words.

use std::time::Duration;

use super::Paxos;
use super::roles::RoleState;
use crate::problem::{Problem, ProblemKind};
use crate::types::{ReplicaId, Role};

const MIB: u64 = 1 << 20;

/// Such as `1.5 s`.
fn seconds(span: Duration) -> String {
    format!("{:.1} s", span.as_secs_f64())
}

impl Paxos {
    pub(super) fn report_problems(&self) -> Vec<Problem> {
        if self.delivery.is_stopped() {
            return Vec::new();
        }
        let own = [
            (ProblemKind::FolderLost, self.lost_folder()),
            (ProblemKind::LowSpace, self.low_space()),
            (ProblemKind::SlowDisk, self.slow_disk()),
            (ProblemKind::SlowProcessor, self.slow_processor()),
            (ProblemKind::SlowApplier, self.slow_applier()),
            (ProblemKind::Membership, self.missing_membership()),
            (ProblemKind::Recovering, self.missing_vote()),
            (ProblemKind::NoLeader, self.missing_leader()),
            (ProblemKind::Lag, self.lag()),
        ];
        let own = own
            .into_iter()
            .filter_map(|(kind, message)| Some(Problem::new(self.cx.id(), kind, message?)));
        let peers = self.members.latest().others(self.cx.id());
        own.chain(peers.flat_map(|id| self.peer_problems(id)))
            .collect()
    }

    fn lost_folder(&self) -> Option<String> {
        let loss = self.cx.folder.loss.as_ref()?;
        Some(format!(
            "{loss}, so the replica no longer votes. If the other replicas are sound, restart it. If \
             their folders are gone too, keep it running, and save its state with `htrctl backup \
             FILE --from {}`",
            self.cx.id()
        ))
    }

    fn low_space(&self) -> Option<String> {
        let capacity_bytes = self.cx.folder.capacity_bytes?;
        let effect = match self.health.conditions.is_short_of_space {
            _ if !self.snapshots.is_short_of_space(&self.cx) => return None,
            true => "No majority has room, so writes are refused unless they delete something",
            false => "It will fall behind once the disk is full",
        };
        Some(format!(
            "its disk is short of space: the data folder can take {} MiB, and needs more than twice \
             its snapshot of {} MiB and its log. {effect}. Free space, or delete data",
            capacity_bytes / MIB,
            self.snapshots.last_len_bytes() / MIB
        ))
    }

    fn slow_disk(&self) -> Option<String> {
        let (cx, timing) = (&self.cx, self.cx.clock.timing());
        let what = match (cx.sync_wait_ticks(), self.health.slow_sync(cx)) {
            _ if cx.folder.loss.is_some() => return None,
            (ticks, _) if ticks >= timing.election_ticks => {
                format!(
                    "has not finished a sync for {}",
                    seconds(timing.span(ticks))
                )
            }
            (_, Some(took)) => format!("has just taken {} for a sync", seconds(took)),
            _ if self.health.is_overloaded()
                && self.health.backlog.ticks(cx) < cx.sync_wait_ticks() =>
            {
                "does not keep up with the log".to_owned()
            }
            _ => return None,
        };
        Some(format!(
            "its disk {what}, and the replica's votes wait for it. Check the disk and what else uses it"
        ))
    }

    fn slow_processor(&self) -> Option<String> {
        let lateness = self.cx.clock.lateness();
        (lateness > self.cx.clock.timing().period / 2).then(|| {
            format!(
                "its process waits for a processor: timers fire {} ms late. Check its CPU limit and \
                 what else runs on the machine",
                lateness.as_millis()
            )
        })
    }

    fn slow_applier(&self) -> Option<String> {
        let (ticks, timing) = (self.health.backlog.ticks(&self.cx), self.cx.clock.timing());
        (ticks >= timing.laggard_ticks).then(|| {
            format!(
                "decided entries have waited {} to be applied. Look for a slow transaction, a slow \
                 disk or too little processor time",
                seconds(timing.span(ticks))
            )
        })
    }

    fn missing_membership(&self) -> Option<String> {
        let (id, membership) = (self.cx.id(), self.members.latest());
        if !self.members.has_joined() {
            let advice = "it belongs to no cluster yet: no peer that it reaches has state, and a first \
                member is absent, set up otherwise or has damaged files. Start every replica of the \
                cluster file, and read their logs";
            Some(advice.to_owned())
        } else if membership.is_removed(id) {
            Some(
                "it was removed from the cluster, and stops once a majority has confirmed that"
                    .to_owned(),
            )
        } else {
            let address = self
                .members
                .configured()
                .iter()
                .find(|it| it.id == id)
                .map_or("ADDRESS", |it| &it.address);
            (!membership.contains(id)).then(|| {
                format!("it is not a member of the cluster. Run `htrctl member add {id} {address}`")
            })
        }
    }

    fn missing_vote(&self) -> Option<String> {
        let advice = "it has no vote until it has caught up and a majority of the others has admitted \
            it. Until then it counts as failed, so stop no other replica";
        (self.is_member() && self.public_role() == Role::Recovering).then(|| advice.to_owned())
    }

    fn missing_leader(&self) -> Option<String> {
        if !self.is_member() || self.leader().is_some() {
            return None;
        }
        let voters = self.members.latest().voters();
        let heard = voters
            .clone()
            .filter(|it| self.peers.is_alive(&self.cx, it.id));
        Some(format!(
            "it knows of no leader, and hears {} of the {} voters. Commits wait until a majority \
             is running, in reach and able to sync",
            heard.count(),
            voters.count()
        ))
    }

    fn lag(&self) -> Option<String> {
        let (ticks, timing) = (self.health.lag.ticks(&self.cx), self.cx.clock.timing());
        let outlook = match self.fetcher.transfer() {
            _ if ticks < timing.laggard_ticks || !self.is_member() => return None,
            None => {
                "Its reads are stale. It catches up by itself once it is faster than the writes"
                    .to_owned()
            }
            Some((arrived, len, 0)) => {
                format!(
                    "It is fetching a snapshot, and has {} of {} MiB",
                    arrived / MIB,
                    len / MIB
                )
            }
            Some((.., earlier)) => format!(
                "It has begun {} snapshots, and the log has outrun each. It will not catch up until \
                 it is faster or the writes are fewer",
                earlier + 1
            ),
        };
        Some(format!(
            "it is {} behind the decisions. {outlook}",
            seconds(timing.span(ticks))
        ))
    }

    fn peer_problems(&self, id: ReplicaId) -> impl Iterator<Item = Problem> {
        let (cx, me, timing) = (&self.cx, self.cx.id(), self.cx.clock.timing());
        let silence = (self.is_member() && !self.peers.is_alive(cx, id)).then(|| {
            format!("replica {me} does not hear it. Check that it runs, and the link between them")
        });
        // Only the leader sends enough to fill a link, so both ends would name each other.
        let leader = match &self.role {
            RoleState::Leader(leader) => Some(leader),
            _ => None,
        };
        let round_trips = leader.and(self.peers.round_trips(cx, id));
        let round_trip = round_trips.and_then(|it| it.present(cx));
        let slow_link = round_trip.filter(|it| *it >= timing.span(timing.stall_ticks)).map(|it| {
            format!(
                "a round trip to it from the leader takes {}. Its link is too thin for the writes, \
                 or its process gets too little processor time",
                seconds(it)
            )
        });
        let lag = leader.filter(|it| it.laggards(cx).any(|laggard| laggard == id)).map(|_| {
            format!(
                "it is more than {} behind the leader, which no longer waits for it. Its reads are \
                 stale. It catches up by itself once it is faster than the writes",
                seconds(timing.span(timing.laggard_ticks))
            )
        });
        let found = [
            (ProblemKind::Unreachable, silence),
            (ProblemKind::SlowLink, slow_link),
            (ProblemKind::Lag, lag),
        ];
        found
            .into_iter()
            .filter_map(move |(kind, message)| Some(Problem::new(id, kind, message?)))
    }

    fn is_member(&self) -> bool {
        self.members.has_joined() && self.members.latest().contains(self.cx.id())
    }
}
