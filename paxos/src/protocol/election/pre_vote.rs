//! Asking whether a campaign would win, without raising any ballot.

use crate::protocol::context::{Context, Tick};
use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::protocol::message::Message;
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, ReplicaId, Slot};

#[derive(Debug)]
pub struct PreCandidate {
    nonce: u64,
    since: Tick,
    granted: Vec<MemberIncarnation>,
    /// The highest promise among those who have granted it.
    highest: Ballot,
}

impl PreCandidate {
    pub fn new(cx: &mut Context, promised: Ballot) -> PreCandidate {
        PreCandidate {
            nonce: cx.random.u64(..),
            since: cx.clock.tick(),
            granted: vec![cx.me()],
            highest: promised,
        }
    }

    pub fn ask(&self, cx: &mut Context, to: ReplicaId, decided: Slot) {
        let nonce = self.nonce;
        cx.outbox.send(to, &Message::PreVote { nonce, decided });
    }

    pub fn on_granted(
        &mut self,
        membership: &Membership,
        from: MemberIncarnation,
        nonce: u64,
        promised: Ballot,
    ) {
        if nonce == self.nonce && membership.is_voter(from) && !self.granted.contains(&from) {
            self.granted.push(from);
            self.highest = self.highest.max(promised);
        }
    }

    /// Once a majority has granted the pre-vote: the ballot that the campaign must exceed.
    pub fn outcome(&self, membership: &Membership) -> Option<Ballot> {
        let has_won = membership.has_quorum(|voter| self.granted.contains(&voter));
        has_won.then_some(self.highest)
    }

    /// Pre-votes go stale, and are then gathered anew.
    pub fn is_stale(&self, cx: &Context) -> bool {
        !cx.clock.is_recent(self.since)
    }
}

#[cfg(feature = "testing")]
impl PreCandidate {
    pub fn check_invariants(&self, membership: &Membership) -> Checked {
        let voters = membership.voters().filter(|it| self.granted.contains(it));
        ensure!(voters.count() == self.granted.len());
        Ok(())
    }
}
