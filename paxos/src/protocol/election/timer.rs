//! When to start an election, and when to refuse another replica's.

use crate::protocol::context::{Context, Tick};
use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::protocol::peers::Peers;
use crate::types::Ballot;

#[derive(Debug, Default)]
pub struct ElectionTimer {
    /// When to ask for pre-votes, unless a leader is heard first.
    deadline: Tick,
    /// Added to the timeout, so that replicas seldom ask together.
    jitter_ticks: u64,
    /// When the holder of the promised ballot was last heard, leading or in phase 1.
    leader_contact: Option<Tick>,
    last_leader: Ballot,
    leader_changes: u64,
}

impl ElectionTimer {
    pub fn is_due(&self, cx: &Context) -> bool {
        cx.clock.tick() >= self.deadline
    }

    pub fn leader_contact(&self) -> Option<Tick> {
        self.leader_contact
    }

    pub fn leader_changes(&self) -> u64 {
        self.leader_changes
    }

    /// Starts the whole timeout again.
    pub fn reset(&mut self, cx: &Context) {
        self.deadline = cx.clock.tick() + cx.clock.timing().election_ticks + self.jitter_ticks;
    }

    /// Runs out soon. Voters take turns in the order of their ids.
    pub fn expire_within(
        &mut self,
        cx: &Context,
        membership: &Membership,
        peers: &Peers,
        ticks: u64,
    ) {
        let ahead = |voter: &MemberIncarnation| voter.id < cx.id() && peers.is_alive(cx, voter.id);
        let turn = membership.voters().filter(ahead).count().min(3) as u64;
        let alone = membership.majority() == 1;
        self.deadline = cx.clock.tick() + if alone { 0 } else { ticks + 2 * turn };
    }

    /// A higher ballot has our promise, and its holder has not been heard yet.
    pub fn on_new_ballot(&mut self, cx: &mut Context) {
        self.leader_contact = None;
        self.jitter_ticks = cx.random.u64(0..=cx.clock.timing().election_ticks / 4);
    }

    /// The holder of the promised ballot is at work, so nobody else gets a pre-vote for a while.
    pub fn on_leader_contact(&mut self, cx: &Context) {
        self.leader_contact = Some(cx.clock.tick());
        self.reset(cx);
    }

    pub fn on_leader_lost(&mut self) {
        self.leader_contact = None;
    }

    /// The holder of `ballot` is known to have won.
    pub fn note_leader(&mut self, cx: &Context, ballot: Ballot) {
        if ballot > self.last_leader {
            tracing::info!(id = %cx.id(), leader = %ballot.leader, %ballot, "new leader");
            self.last_leader = ballot;
            self.leader_changes += 1;
        }
    }
}
