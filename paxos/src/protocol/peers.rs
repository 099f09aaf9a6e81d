//! Every replica tells every other where it stands. From that gossip each knows who is alive, who
//! is ahead, and who can still reach the leader.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::{Context, Tick};
use super::health::RoundTrips;
use super::membership::{MEMBERS_MAX, MemberIncarnation, Membership};
use super::message::{Gossip, Vitals, Witnessed};
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{Ballot, Incarnation, ReplicaId, Slot};

/// The way to the leader. Whenever it changes, what was sent along it may be lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub(super) ballot: Ballot,
    pub(super) via: ReplicaId,
    connection: u64,
}

#[derive(Debug, Default)]
struct Peer {
    heard: Option<Tick>,
    /// How often its connection was opened.
    connections: u64,
    gossip: Gossip,
    vitals: Vitals,
    round_trips: RoundTrips,
    /// The most that its data folder is known to have held.
    witnessed: Option<Witnessed>,
    /// This incarnation of it has confirmed that it will remember our removal.
    confirmed_removal: Option<Incarnation>,
}

/// The other members, and the strangers that were heard lately.
#[derive(Debug)]
pub struct Peers {
    table: BTreeMap<ReplicaId, Peer>,
    /// The driver has not been told the present members.
    changed: bool,
    gossip_due: bool,
}

impl Peers {
    pub fn new() -> Peers {
        Peers {
            table: BTreeMap::new(),
            changed: true,
            gossip_due: true,
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = ReplicaId> {
        self.table.keys().copied()
    }

    pub fn contains(&self, id: ReplicaId) -> bool {
        self.table.contains_key(&id)
    }

    pub fn is_alive(&self, cx: &Context, id: ReplicaId) -> bool {
        id == cx.id() || self.alive(cx, id).is_some()
    }

    /// The peers that we hear and that hear us.
    fn reachable(&self, cx: &Context) -> impl Iterator<Item = (ReplicaId, &Peer)> {
        let peers = self.table.iter().map(|(id, peer)| (*id, peer));
        peers.filter(|(_, peer)| peer.gossip.serves && cx.clock.is_recent(peer.heard))
    }

    pub fn serves(&self, cx: &Context, id: ReplicaId) -> bool {
        self.reachable(cx).any(|(it, _)| it == id)
    }

    /// The reachable peers that know decisions past `decided`.
    pub fn ahead_of(&self, cx: &Context, decided: Slot) -> impl Iterator<Item = ReplicaId> {
        let ahead = self
            .reachable(cx)
            .filter(move |(_, peer)| peer.gossip.decided > decided);
        ahead.map(|(id, _)| id)
    }

    /// Whether every peer that is alive has reported this slot as decided.
    pub fn have_all_decided(&self, cx: &Context, slot: Slot) -> bool {
        let mut alive = self
            .table
            .values()
            .filter(|it| cx.clock.is_recent(it.heard));
        alive.all(|it| it.gossip.decided >= slot)
    }

    /// The highest slot that any peer has reported as decided.
    pub fn decided(&self) -> Slot {
        let reported = self.table.values().map(|peer| peer.gossip.decided);
        reported.max().unwrap_or_default()
    }

    /// The way straight to the leader of `ballot`, which may be this replica.
    pub fn direct_route(&self, ballot: Ballot) -> Route {
        let via = ballot.leader;
        let connection = self.table.get(&via).map_or(0, |peer| peer.connections);
        Route {
            ballot,
            via,
            connection,
        }
    }

    /// A way through a peer that is in step with the latest leader.
    pub fn relayed_route(&self, cx: &Context) -> Option<Route> {
        let routes = self.reachable(cx).filter_map(|(via, peer)| {
            let ballot = peer
                .gossip
                .leader
                .filter(|ballot| ballot.leader != cx.id())?;
            Some(Route {
                ballot,
                via,
                connection: peer.connections,
            })
        });
        routes.max_by_key(|route| route.ballot)
    }

    pub fn add_members(&mut self, cx: &Context, membership: &Membership) {
        for id in membership.others(cx.id()) {
            self.table.entry(id).or_default();
        }
        self.changed = true;
    }

    /// Whether the members may have changed since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Notes a sign of life, and returns whether it ends a silence.
    ///
    /// A stranger may be a member of which we have not heard yet.
    pub fn hear(&mut self, cx: &Context, id: ReplicaId) -> bool {
        if self.table.len() < 2 * MEMBERS_MAX {
            self.table.entry(id).or_default();
        }
        let peer = self.table.get_mut(&id);
        peer.is_some_and(|peer| {
            let was_silent = !cx.clock.is_recent(peer.heard.replace(cx.clock.tick()));
            if was_silent {
                peer.round_trips.forget_probe();
            }
            was_silent
        })
    }

    /// Notes part of a frame, if a whole one came before it. Returns whether one did.
    pub fn hear_partial(&mut self, cx: &Context, id: ReplicaId) -> bool {
        let heard = self.table.get_mut(&id).and_then(|peer| peer.heard.as_mut());
        heard.map(|heard| *heard = cx.clock.tick()).is_some()
    }

    /// Returns whether the peer is known.
    pub fn on_connected(&mut self, id: ReplicaId) -> bool {
        self.table
            .get_mut(&id)
            .map(|peer| peer.connections += 1)
            .is_some()
    }

    pub fn on_disconnected(&mut self, id: ReplicaId) {
        self.update(id, |peer| {
            (peer.heard, peer.round_trips) = (None, RoundTrips::default());
        });
    }

    pub fn on_vitals(&mut self, from: MemberIncarnation, vitals: &Vitals) {
        self.update(from.id, |peer| {
            peer.vitals.clone_from(vitals);
            // A process that started with less than we know of must go on hearing of that.
            let is_outdated = |known: Witnessed| {
                let is_successor = known.process != vitals.process;
                known.incarnation != from.incarnation
                    || if is_successor {
                        vitals.found
                    } else {
                        vitals.synced
                    }
                    .covers(known.synced)
            };
            if peer.witnessed.is_none_or(is_outdated) {
                peer.witnessed = Some(Witnessed {
                    incarnation: from.incarnation,
                    process: vitals.process,
                    synced: vitals.synced,
                });
            }
        });
    }

    pub fn witnessed(&self, id: ReplicaId) -> Option<Witnessed> {
        self.table.get(&id)?.witnessed
    }

    /// The vitals of a peer that is alive.
    pub fn vitals(&self, cx: &Context, id: ReplicaId) -> Option<&Vitals> {
        self.alive(cx, id).map(|peer| &peer.vitals)
    }

    /// The round trips to a peer that is alive.
    pub fn round_trips(&self, cx: &Context, id: ReplicaId) -> Option<&RoundTrips> {
        self.alive(cx, id).map(|peer| &peer.round_trips)
    }

    pub fn on_probe(&mut self, cx: &Context, id: ReplicaId) {
        self.update(id, |peer| peer.round_trips.on_probe(cx));
    }

    pub fn on_echo(&mut self, cx: &Context, id: ReplicaId, round_trip: Duration) {
        self.update(id, |peer| peer.round_trips.on_echo(cx, round_trip));
    }

    /// Whether something has come from a peer since the tick before the last.
    pub fn is_streaming(&self, cx: &Context, id: ReplicaId) -> bool {
        let heard = self.table.get(&id).and_then(|peer| peer.heard);
        heard.is_some_and(|heard| cx.clock.ticks_since(heard) <= 2)
    }

    /// The round trip within which this replica could gather a majority, if it can. `measure`
    /// gives the round trip to each other voter that is to count.
    pub fn majority_round_trip(
        &self,
        cx: &Context,
        membership: &Membership,
        measure: impl Fn(ReplicaId, &RoundTrips) -> Option<Duration>,
    ) -> Option<Duration> {
        let to = |voter: MemberIncarnation| match voter == cx.me() {
            true => Some(Duration::ZERO),
            false => measure(voter.id, self.round_trips(cx, voter.id)?),
        };
        let mut round_trips = Vec::from_iter(membership.voters().filter_map(to));
        round_trips.sort_unstable();
        round_trips.get(membership.majority() - 1).copied()
    }

    fn alive(&self, cx: &Context, id: ReplicaId) -> Option<&Peer> {
        self.table
            .get(&id)
            .filter(|peer| cx.clock.is_recent(peer.heard))
    }

    pub fn on_gossip(&mut self, id: ReplicaId, gossip: Gossip) {
        self.update(id, |peer| peer.gossip = gossip);
    }

    pub fn note_decided(&mut self, id: ReplicaId, decided: Slot) {
        self.update(id, |peer| {
            peer.gossip.decided = peer.gossip.decided.max(decided)
        });
    }

    pub fn note_confirmed_removal(&mut self, from: MemberIncarnation) {
        self.update(from.id, |peer| {
            peer.confirmed_removal = Some(from.incarnation)
        });
    }

    pub fn has_confirmed_removal(&self, who: MemberIncarnation) -> bool {
        let peer = self.table.get(&who.id);
        peer.is_some_and(|peer| peer.confirmed_removal == Some(who.incarnation))
    }

    fn update(&mut self, id: ReplicaId, edit: impl FnOnce(&mut Peer)) {
        if let Some(peer) = self.table.get_mut(&id) {
            edit(peer);
        }
    }

    /// Forgets silent strangers. Gossip goes out at every tick while there is no leader.
    pub fn tick(&mut self, cx: &Context, membership: &Membership, has_leader: bool) {
        let clock = &cx.clock;
        self.table
            .retain(|id, peer| membership.contains(*id) || clock.is_recent(peer.heard));
        // The probes shift, or they might always meet a throttled peer while it runs.
        let (tick, period) = (clock.tick().0, clock.timing().gossip_ticks);
        self.gossip_due |= !has_leader || tick % period == tick / period % period;
    }

    /// Has the next flush tell every peer where this replica stands.
    pub fn request_gossip(&mut self) {
        self.gossip_due = true;
    }

    pub fn take_gossip_due(&mut self) -> bool {
        std::mem::take(&mut self.gossip_due)
    }
}

#[cfg(feature = "testing")]
impl Peers {
    pub fn check_invariants(&self, cx: &Context, membership: &Membership) -> Checked {
        ensure!(membership.others(cx.id()).all(|id| self.contains(id)));
        ensure!(!self.contains(cx.id()));
        Ok(())
    }
}
