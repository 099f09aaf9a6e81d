//! When a replica changes its role, and when it helps another to.

use super::replica::Replica;
use super::*;
use crate::protocol::Protocol;
use crate::protocol::invariants::Phase;

#[test]
fn a_pre_vote_is_refused_while_a_leader_is_at_work_or_to_one_that_is_behind() {
    assert_eq!(Replica::new().is_asked(2, 0), "PreVoteGranted>2");
    for mut it in [Replica::follower(), Replica::candidate(), Replica::leader()] {
        assert_eq!(it.is_asked(2, 0), "Gossip>2");
    }
    let mut it = Replica::follower();
    let accept = Accept {
        kind: Some(Kind::Noop),
        decided: Slot(1),
        ..heartbeat(ballot(5, 1), 1)
    };
    it.hear(1, Message::Accept(accept));
    assert_eq!(
        [0, 1].map(|decided| it.is_asked(1, decided)),
        ["Gossip>1", "PreVoteGranted>1"]
    );
    it.paxos.handle_disconnected(it.now, ReplicaId(1));
    assert!(it.is_asked(2, 1).starts_with("PreVoteGranted>2"));
}

#[test]
fn evidence_that_the_leader_is_gone_shortens_the_timeout() {
    let wait_after = |from: MemberIncarnation, round, contending| {
        let mut it = Replica::follower();
        let promised = ballot(round, 1);
        it.receive(
            from,
            Message::Gossip(Gossip {
                promised,
                contending,
                ..gossip(0, None)
            }),
        );
        it.ticks_until(Phase::PreCandidate)
            .min(ELECTION_TICKS as usize)
    };
    let wiped = MemberIncarnation {
        incarnation: Incarnation(9),
        ..who(1)
    };
    assert_eq!(
        [wait_after(who(1), 5, false), wait_after(wiped, 0, false)],
        [2, 2]
    );
    let unmoved = [
        wait_after(who(1), 5, true),
        wait_after(who(1), 4, false),
        wait_after(who(2), 5, false),
    ];
    assert_eq!(unmoved, [12; 3]);

    for (closed, phase) in [(1, Phase::PreCandidate), (2, Phase::Follower)] {
        let mut it = Replica::follower();
        it.paxos.handle_disconnected(it.now, ReplicaId(closed));
        it.flush();
        assert_eq!(it.phase(), phase);
    }
}

#[test]
fn questions_are_repeated_at_each_tick_and_to_a_peer_that_connects() {
    let mut asking = Replica::new();
    assert_eq!(asking.ticks_until(Phase::PreCandidate), 4);
    for (mut it, name) in [
        (asking, "PreVote"),
        (Replica::candidate(), "Prepare"),
        (Replica::leader(), "Accept"),
    ] {
        assert!(it.tick().starts_with(&format!("{name}>1 {name}>2")));
        it.paxos.handle_connected(it.now, ReplicaId(2));
        assert_eq!(names(it.flush()), format!("Gossip>2 {name}>2"));
    }
}

#[test]
fn a_pre_vote_starts_afresh_and_a_campaign_ends_after_the_timeout() {
    let mut it = Replica::new();
    it.ticks_until(Phase::PreCandidate);
    let mut nonces = Vec::from_iter((0..20).map(|_| {
        it.tick();
        it.paxos.handle_connected(it.now, ReplicaId(2));
        format!("{:?}", it.flush()[1])
    }));
    nonces.dedup();
    assert_eq!(nonces.len(), 2);
    assert_eq!(Replica::candidate().ticks_until(Phase::Follower), 12);
    assert_eq!(Replica::leader().ticks_until(Phase::Follower), 12);
}

#[test]
fn a_rejection_ends_a_campaign_and_makes_a_leader_ask_again() {
    let cases = [
        (Replica::follower(), Phase::Follower, 5),
        (Replica::candidate(), Phase::Follower, 7),
        (Replica::leader(), Phase::PreCandidate, 7),
    ];
    for (mut it, phase, round) in cases {
        let (before, promised) = (it.phase(), it.paxos.view().promised());
        assert_eq!(it.hear(2, Message::Reject { promised }), "");
        assert_eq!(it.phase(), before);
        let told = it
            .hear(
                2,
                Message::Reject {
                    promised: ballot(7, 2),
                },
            )
            .contains("Gossip>1");
        assert_eq!(
            (it.phase(), it.paxos.view().promised().round, told),
            (phase, round, round == 7)
        );
    }
}

#[test]
fn only_the_holder_of_a_ballot_uses_it_and_only_the_present_leader_hands_over() {
    let mut it = Replica::follower();
    let take_over = |round| Message::TakeOver {
        ballot: ballot(round, 1),
        decided: Slot(0),
    };
    assert!(!it.receive(who(2), take_over(5)));
    assert!(!it.receive(who(0), Message::Gossip(gossip(0, None))));
    assert_eq!(it.hear(1, take_over(4)), "");
    assert_eq!(
        it.hear(
            2,
            Message::Prepare {
                ballot: ballot(4, 2),
                after: Slot(0)
            }
        ),
        "Reject>2"
    );
    assert_eq!(it.beat(), "");
}
