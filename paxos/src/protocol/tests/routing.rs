//! How a replica answers its peers and its driver.

use super::replica::Replica;
use super::*;
use crate::disk::{DiskDone, Outcome};
use crate::protocol::invariants::Phase;
use crate::protocol::message::{Chunk, Fetch, Resume};
use crate::protocol::record::{self, Origin, SnapshotHead};
use crate::protocol::{Change, Protocol};
use crate::storage::Snapshots;
use crate::{BarrierId, Event, Role};

#[test]
fn a_candidate_fetches_what_a_voter_has_decided_and_counts_no_stranger() {
    let mut it = Replica::candidate();
    it.hear(7, it.promise(0));
    assert_eq!(it.hear(2, it.promise(3)), "Fetch>2");
    assert_eq!((it.phase(), it.paxos.status().lag), (Phase::Candidate, 3));
    assert!(it.tick().contains("Fetch>2"));
}

#[test]
fn gossip_says_where_the_replica_stands() {
    let cases = [
        (Replica::new(), false, false),
        (Replica::follower(), true, false),
        (Replica::candidate(), false, true),
        (Replica::leader(), true, true),
    ];
    for (mut it, is_in_step, contending) in cases {
        let gossip = it.gossip();
        assert_eq!(
            (gossip.leader.is_some(), gossip.contending, gossip.serves),
            (is_in_step, contending, true)
        );
        it.paxos.handle_disconnected(it.now, ReplicaId(2));
        assert!(!it.gossip().serves);
        assert_eq!(it.paxos.status().unreachable, [ReplicaId(2)]);
    }
}

#[test]
fn a_follower_relays_one_hop_and_a_leader_serves_only_members() {
    let forward = |origin| Message::Forward {
        origin: ReplicaId(origin),
        note: 0,
    };
    let mut it = Replica::follower();
    assert_eq!(
        [(2, 2), (2, 7), (1, 1)].map(|(from, origin)| it.hear(from, forward(origin))),
        ["Forward>1", "", ""]
    );
    let (origin, token, index) = (ReplicaId(2), 1, Slot(0));
    assert_eq!(it.hear(2, Message::Read { origin, token }), "Read>1");
    assert_eq!(
        it.hear(
            1,
            Message::ReadIndex {
                origin,
                token,
                index
            }
        ),
        "ReadIndex>2"
    );

    let mut it = Replica::leader();
    for (origin, is_member) in [(2, true), (7, false)] {
        it.hear(1, forward(origin));
        assert_eq!(it.paxos.take_forwarded().is_some(), is_member);
        let origin = ReplicaId(origin);
        assert_eq!(
            it.hear(1, Message::Read { origin, token }).is_empty(),
            !is_member
        );
    }
}

#[test]
fn a_removed_replica_gets_only_the_confirmation_of_its_removal() {
    let mut it = Replica::leader();
    it.paxos
        .administer(it.now, Change::Remove(ReplicaId(2)))
        .unwrap();
    it.flush();
    assert_eq!(it.hear(2, Message::Gossip(gossip(0, None))), "");
    it.hear(1, Message::Ack(ack(it.paxos.leading().unwrap(), 1)));
    assert_eq!(it.paxos.poll_peers(), Some(vec![member(1)]));
    assert_eq!(
        it.hear(2, Message::Gossip(gossip(0, None))),
        "ConfirmRemoval>2"
    );
    assert_eq!(
        it.hear(
            2,
            Message::Prepare {
                ballot: ballot(9, 2),
                after: Slot(0)
            }
        ),
        ""
    );
    let fetch = Fetch {
        request: 1,
        decided: Slot(0),
        delivered: Slot(0),
        resume: None,
        wanted: true,
    };
    assert_eq!(it.hear(2, Message::Fetch(fetch)), "");
    assert!(!it.gossip().serves);

    it.hear(
        1,
        Message::Reject {
            promised: ballot(9, 1),
        },
    );
    assert_eq!(it.is_asked(2, 1), "Gossip>2");
}

#[test]
fn a_removed_replica_stops_once_a_majority_of_the_rest_has_confirmed_it() {
    for mut it in [Replica::follower(), Replica::candidate(), Replica::leader()] {
        it.hear(1, Message::ConfirmRemoval(it.without(2)));
        assert_eq!(it.paxos.status().members.len(), 3);
        for phase in [Phase::Follower, Phase::Stopped] {
            let from = if phase == Phase::Stopped { 2 } else { 1 };
            it.hear(from, Message::ConfirmRemoval(it.without(0)));
            assert_eq!(it.phase(), phase);
        }
        assert!(matches!(it.paxos.poll_event(), Some(Event::Stopped(_))));
        it.paxos.barrier(BarrierId(1));
        assert!(it.paxos.poll_timeout() > it.now);
        assert_eq!(
            (it.paxos.leader(), it.beat(), it.tick()),
            (None, String::new(), String::new())
        );
    }
}

#[test]
fn new_work_asks_for_a_turn_and_shows_in_the_status() {
    let mut it = Replica::leader();
    let is_due = |it: &mut Replica| {
        let is_due = it.paxos.poll_timeout() == it.now;
        it.flush();
        is_due
    };
    assert!(!is_due(&mut it));
    it.paxos.barrier(BarrierId(1));
    assert!(is_due(&mut it));
    it.paxos.propose("four".into()).unwrap();
    assert!(is_due(&mut it));
    it.paxos.propose("more".into()).unwrap();
    it.flush();
    it.hear(1, Message::Ack(ack(it.paxos.leading().unwrap(), 1)));
    let status = it.paxos.status();
    assert_eq!(
        (status.role, status.lag, status.log_bytes),
        (Role::Leader, 1, 200)
    );
    assert_eq!(
        it.paxos.poll_timeout(),
        it.now + Settings::default().decision_delay
    );
    (0..3).for_each(|_| _ = it.tick());
    assert_eq!(it.paxos.ticks(), 3);
}

/// A leader that has proposed three values, decided two and delivered one.
fn busy_leader() -> Replica {
    let mut it = Replica::leader();
    (0..3).for_each(|_| _ = it.paxos.propose("four".into()).unwrap());
    it.flush();
    it.hear(1, Message::Ack(ack(it.paxos.leading().unwrap(), 2)));
    assert!(matches!(it.paxos.poll_event(), Some(Event::Decided { .. })));
    it
}

#[test]
fn an_event_asks_for_no_turn_unless_it_makes_room() {
    let it = busy_leader();
    assert!(it.paxos.poll_timeout() > it.now);
}

#[test]
fn a_snapshot_that_arrives_late_ends_a_leadership_only_if_it_is_ahead() {
    for (slot, is_restored, phase) in [
        (1, false, Phase::Leader),
        (2, true, Phase::Leader),
        (3, true, Phase::Follower),
    ] {
        let (mut it, store) = (busy_leader(), Snapshots::in_memory());
        let head = SnapshotHead {
            decided_ballot: ballot(5, 1),
            origin: Origin::Log(it.membership.clone()),
        };
        store
            .create(Slot(slot), record::encode(&head))
            .finish()
            .unwrap();
        let reader = Box::new(store.open(Slot(slot)).unwrap());
        it.paxos
            .handle_disk(it.now, DiskDone(Outcome::Received(Some(reader))));
        let restores = matches!(it.paxos.poll_event(), Some(Event::Restore { .. }));
        assert_eq!((restores, it.phase()), (is_restored, phase));
        assert_eq!(it.paxos.status().snapshot, Some(Slot(slot)));
    }
}

#[test]
fn only_a_snapshot_past_the_decided_slot_is_downloaded() {
    for (slot, is_stored) in [(1, false), (2, true)] {
        let mut it = Replica::follower();
        let (decided, trimmed) = (Slot(1), Slot(2));
        let accept = Accept {
            kind: Some(Kind::Noop),
            decided,
            trimmed,
            ..heartbeat(ballot(5, 1), 1)
        };
        it.receive(who(1), Message::Accept(accept));
        let [(1, Message::Fetch(Fetch { request, .. })), ..] = it.flush()[..] else {
            panic!()
        };
        let at = Resume {
            edition: 0,
            offset: 0,
        };
        let chunk = Chunk {
            request,
            slot: Slot(slot),
            len_bytes: 2,
            at,
        };
        it.receive_with(who(1), Message::Chunk(chunk), b"a");
        assert_eq!(it.paxos.poll_disk().is_some(), is_stored);
    }
}
