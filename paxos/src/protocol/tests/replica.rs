//! How one replica answers its peers and its driver.

use std::sync::Arc;

use super::*;
use crate::protocol::invariants::Phase;
use crate::protocol::message::{Envelope, Fetch, Promise};
use crate::protocol::{Change, Disk, Paxos, Protocol};
use crate::storage::MemFs;
use crate::{BarrierId, Event, Role};

/// Replica 0 of three, in `memory` mode.
struct Replica {
    paxos: Paxos,
    now: Time,
    membership: Membership,
}

impl Replica {
    fn new() -> Replica {
        let (id, now) = (ReplicaId(0), Time::ZERO);
        let (_, boot) = Disk::open(Arc::new(MemFs::new()), "test", id, Durability::Memory).unwrap();
        let members = Vec::from_iter((0..3).map(member));
        let paxos = Paxos::new(now, id, members, Settings::default(), boot, 1);
        let mut membership = voters(3);
        membership.members[0].voting = Some(paxos.view().me.incarnation);
        let mut it = Replica {
            paxos,
            now,
            membership: membership.clone(),
        };
        let Some((_, Message::Hello(hello))) = it.flush().pop() else {
            panic!()
        };
        it.paxos.handle_connected(now, ReplicaId(1));
        assert_eq!(names(it.flush()), "Hello>1 Hello>2");
        assert_eq!(it.hear(1, Message::Gossip(gossip(0, None))), "Hello>1");
        assert_eq!(
            it.hear(
                1,
                Message::Welcome {
                    nonce: !hello.nonce,
                    membership: voters(3)
                }
            ),
            ""
        );
        it.hear(
            1,
            Message::Welcome {
                nonce: hello.nonce,
                membership,
            },
        );
        (1..3).for_each(|from| _ = it.hear(from, Message::Gossip(gossip(0, None))));
        it
    }

    /// It follows replica 1 under ballot 5.
    fn follower() -> Replica {
        let mut it = Replica::new();
        assert_eq!(it.beat(), "Gossip>1 Gossip>2");
        it
    }

    /// It runs phase 1 of ballot 6.
    fn candidate() -> Replica {
        let mut it = Replica::follower();
        it.hear(
            1,
            Message::TakeOver {
                ballot: ballot(5, 1),
                decided: Slot(0),
            },
        );
        assert_eq!(it.phase(), Phase::Candidate);
        it
    }

    fn leader() -> Replica {
        let mut it = Replica::candidate();
        it.hear(1, it.promise(0));
        it.hear(1, Message::Ack(ack(it.paxos.leading().unwrap(), 0)));
        it
    }

    fn promise(&self, decided: u64) -> Message {
        let (ballot, decided) = (self.paxos.view().promised(), Slot(decided));
        Message::Promise(Promise {
            ballot,
            after: Slot(0),
            decided,
            entries: Vec::new(),
            more: false,
        })
    }

    fn phase(&self) -> Phase {
        self.paxos.view().phase()
    }

    fn flush(&mut self) -> Vec<(u64, Message)> {
        self.paxos.flush(self.now);
        std::iter::from_fn(|| self.paxos.poll_transmit())
            .map(decode)
            .collect()
    }

    fn receive(&mut self, from: MemberIncarnation, message: Message) -> bool {
        let envelope = Envelope {
            cluster: Some(ClusterId(1)),
            incarnation: from.incarnation,
        };
        let frame = postcard::to_stdvec(&(envelope, message)).unwrap();
        self.paxos
            .handle_message(self.now, from.id, frame.into())
            .is_ok()
    }

    fn hear(&mut self, from: u64, message: Message) -> String {
        assert!(self.receive(who(from), message));
        names(self.flush())
    }

    fn beat(&mut self) -> String {
        self.hear(1, Message::Accept(heartbeat(ballot(5, 1), 1)))
    }

    fn tick(&mut self) -> String {
        self.now = self.now + Settings::default().heartbeat;
        self.paxos.handle_timeout(self.now);
        names(self.flush())
    }

    fn ticks_until(&mut self, phase: Phase) -> usize {
        let waits = |_: &u64| (self.phase() != phase).then(|| self.tick()).is_some();
        (0..100).take_while(waits).count()
    }

    /// The answer to a pre-vote.
    fn is_asked(&mut self, from: u64, decided: u64) -> String {
        self.hear(
            from,
            Message::PreVote {
                nonce: 1,
                decided: Slot(decided),
            },
        )
    }

    fn without(&self, id: u64) -> Membership {
        let change = joined(self.membership.clone()).removal(ReplicaId(id), |_| true);
        Membership {
            slot: Slot(1),
            ..change.unwrap().next
        }
    }

    /// What it tells replica 2 when that connects.
    fn gossip(&mut self) -> Gossip {
        self.paxos.handle_connected(self.now, ReplicaId(2));
        match self.flush()[..] {
            [(2, Message::Gossip(gossip)), ..] => gossip,
            ref other => panic!("{other:?}"),
        }
    }
}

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
