//! What each member has recently announced about its program, and whether a switch can begin.
//!
//! This is local knowledge, not replicated state. It decides only what this replica proposes.

use std::collections::BTreeMap;
use std::time::Duration;

use htr_tob::{Member, ReplicaId, Time};

use crate::format::catalogue::CatalogueId;
use crate::format::upgrade::{Need, Position, Stance, StuckAt};

pub(super) const POLL_GAP: Duration = Duration::from_secs(1);
/// A member that has missed a poll or two no longer counts.
const STANCE_LIFETIME: Duration = Duration::from_millis(2500);

#[derive(Default)]
pub(super) struct Survey(BTreeMap<ReplicaId, (Stance, Time)>);

/// The stances of the present members; `None` for one that is silent.
pub(super) struct Tally(Vec<(Member, Option<Stance>)>);

impl Survey {
    pub(super) fn hear(&mut self, from: ReplicaId, stance: Stance, now: Time) {
        self.0.insert(from, (stance, now));
    }

    pub(super) fn forget(&mut self, restarted: ReplicaId) {
        self.0.remove(&restarted);
    }

    pub(super) fn tally(&self, members: Vec<Member>, now: Time) -> Tally {
        let with_stance = |member: Member| {
            let heard = self.0.get(&member.id);
            let recent = heard.filter(|(_, then)| now - *then < STANCE_LIFETIME);
            (member, recent.map(|(stance, _)| *stance))
        };
        Tally(members.into_iter().map(with_stance).collect())
    }
}

impl Tally {
    fn stances(&self) -> impl Iterator<Item = &Stance> {
        self.0.iter().filter_map(|(_, stance)| stance.as_ref())
    }

    pub(super) fn has_member(&self, id: ReplicaId) -> bool {
        self.0.iter().any(|(member, _)| member.id == id)
    }

    /// Whether every member has answered, and `holds` for each.
    pub(super) fn all(&self, holds: impl Fn(&Stance) -> bool) -> bool {
        let holds = |(_, stance): &(Member, Option<Stance>)| stance.as_ref().is_some_and(&holds);
        !self.0.is_empty() && self.0.iter().all(holds)
    }

    /// The catalogue that a majority of the voters want.
    pub(super) fn majority(&self) -> Option<CatalogueId> {
        let votes = || self.0.iter().filter(|(member, _)| member.voter);
        self.stances().map(|it| it.target).find(|&target| {
            let wants = |it: &&(Member, Option<Stance>)| it.1.is_some_and(|it| it.target == target);
            2 * votes().filter(wants).count() > votes().count()
        })
    }

    /// Whether some member that wants `target` has this need.
    pub(super) fn needs(&self, target: CatalogueId, need: Need) -> bool {
        (self.stances()).any(|it| it.target == target && it.need == need)
    }

    /// After all members have stopped cleanly, the log may end in requests that were still on
    /// their way. If no member can run the first of them and none has ever acknowledged it, the
    /// cluster may go on without them. This is that request.
    pub(super) fn voidable_tail(&self) -> Option<Position> {
        let stuck_at = |it: &Stance| it.stuck.and_then(|StuckAt(at)| at);
        let tail = self.stances().filter_map(stuck_at).max()?;
        let is_clear = |it: &Stance| it.stopped_after.is_some_and(|last| last < tail);
        (self.all(|it| it.stuck.is_some() && is_clear(it))).then_some(tail)
    }
}
