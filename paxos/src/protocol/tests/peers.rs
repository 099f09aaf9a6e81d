use super::*;
use crate::protocol::membership::MEMBERS_MAX;

#[test]
fn a_peer_is_alive_until_the_timeout_or_until_its_connection_closes() {
    let (mut cx, mut peers, id) = (plain(), Peers::new(), ReplicaId(1));
    assert!(peers.hear(&cx, id) && !peers.hear(&cx, id));
    wait(&mut cx, 5);
    assert!(peers.hear_partial(&cx, id));
    assert_eq!(
        ticks_until(&mut cx, |cx| !peers.is_alive(cx, id)),
        ELECTION_TICKS
    );
    assert!(peers.hear(&cx, id));
    peers.on_disconnected(id);
    assert!(!peers.hear_partial(&cx, id) && !peers.is_alive(&cx, id));
}

#[test]
fn strangers_are_bounded_and_forgotten() {
    let mut cx = plain();
    let mut peers = alive(&cx, &Vec::from_iter(1..500));
    peers.tick(&cx, &voters(3), true);
    assert_eq!(peers.ids().count(), 2 * MEMBERS_MAX);
    wait(&mut cx, ELECTION_TICKS);
    peers.tick(&cx, &voters(3), true);
    assert!(peers.ids().eq([1, 2].map(ReplicaId)));
    assert!(!peers.on_connected(ReplicaId(3)));
}

#[test]
fn the_driver_is_told_of_the_members_once_for_each_change() {
    let mut peers = Peers::new();
    assert!(peers.take_changed() && !peers.take_changed());
    peers.add_members(&plain(), &voters(3));
    assert!(peers.take_changed());
}

#[test]
fn gossip_goes_three_times_a_timeout_with_a_leader_and_at_every_tick_without() {
    for (has_leader, expected) in [(true, 12), (false, 4 * ELECTION_TICKS as usize)] {
        let (mut cx, mut peers) = (plain(), Peers::new());
        peers.take_gossip_due();
        let is_due = |_: &u64| {
            wait(&mut cx, 1);
            peers.tick(&cx, &voters(3), has_leader);
            peers.take_gossip_due()
        };
        assert_eq!((0..4 * ELECTION_TICKS).filter(is_due).count(), expected);
    }
}

#[test]
fn a_route_leads_to_the_latest_leader_and_changes_with_the_connection() {
    let cx = plain();
    let mut peers = alive(&cx, &[1, 2, 3, 4]);
    peers.on_gossip(ReplicaId(1), gossip(4, Some(ballot(2, 5))));
    peers.on_gossip(ReplicaId(2), gossip(5, Some(ballot(1, 5))));
    peers.on_gossip(ReplicaId(3), gossip(0, Some(ballot(3, 0))));
    peers.on_gossip(
        ReplicaId(4),
        Gossip {
            serves: false,
            ..gossip(6, Some(ballot(4, 5)))
        },
    );
    assert!(peers.ahead_of(&cx, Slot(4)).eq([ReplicaId(2)]));
    assert_eq!(peers.decided(), Slot(6));
    peers.note_decided(ReplicaId(1), Slot(7));
    assert_eq!(peers.decided(), Slot(7));

    let (relayed, direct) = (peers.relayed_route(&cx), peers.direct_route(ballot(1, 1)));
    assert_eq!(relayed.unwrap().via, ReplicaId(1));
    assert!(peers.on_connected(ReplicaId(1)));
    assert_ne!(peers.relayed_route(&cx), relayed);
    assert_ne!(peers.direct_route(ballot(1, 1)), direct);
}
