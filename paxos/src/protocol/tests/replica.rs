//! One replica, whose peers are played by the test.

use std::sync::Arc;

use super::*;
use crate::protocol::invariants::Phase;
use crate::protocol::message::{Envelope, Promise};
use crate::protocol::{Disk, Paxos, Protocol};
use crate::storage::MemFs;

/// Replica 0 of three, in `memory` mode.
pub struct Replica {
    pub paxos: Paxos,
    pub now: Time,
    pub membership: Membership,
}

impl Replica {
    pub fn new() -> Replica {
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
    pub fn follower() -> Replica {
        let mut it = Replica::new();
        assert_eq!(it.beat(), "Gossip>1 Gossip>2");
        it
    }

    /// It runs phase 1 of ballot 6.
    pub fn candidate() -> Replica {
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

    pub fn leader() -> Replica {
        let mut it = Replica::candidate();
        it.hear(1, it.promise(0));
        it.hear(1, Message::Ack(ack(it.paxos.leading().unwrap(), 0)));
        it
    }

    pub fn promise(&self, decided: u64) -> Message {
        let (ballot, decided) = (self.paxos.view().promised(), Slot(decided));
        Message::Promise(Promise {
            ballot,
            after: Slot(0),
            decided,
            entries: Vec::new(),
            more: false,
        })
    }

    pub fn phase(&self) -> Phase {
        self.paxos.view().phase()
    }

    pub fn flush(&mut self) -> Vec<(u64, Message)> {
        self.paxos.flush(self.now);
        std::iter::from_fn(|| self.paxos.poll_transmit())
            .map(decode)
            .collect()
    }

    pub fn receive(&mut self, from: MemberIncarnation, message: Message) -> bool {
        self.receive_with(from, message, b"")
    }

    pub fn receive_with(&mut self, from: MemberIncarnation, message: Message, body: &[u8]) -> bool {
        let envelope = Envelope {
            cluster: Some(ClusterId(1)),
            incarnation: from.incarnation,
        };
        let frame = [&postcard::to_stdvec(&(envelope, message)).unwrap(), body].concat();
        self.paxos
            .handle_message(self.now, from.id, frame.into())
            .is_ok()
    }

    pub fn hear(&mut self, from: u64, message: Message) -> String {
        assert!(self.receive(who(from), message));
        names(self.flush())
    }

    pub fn beat(&mut self) -> String {
        self.hear(1, Message::Accept(heartbeat(ballot(5, 1), 1)))
    }

    pub fn tick(&mut self) -> String {
        self.now = self.now + Settings::default().heartbeat;
        self.paxos.handle_timeout(self.now);
        names(self.flush())
    }

    pub fn ticks_until(&mut self, phase: Phase) -> usize {
        let waits = |_: &u64| (self.phase() != phase).then(|| self.tick()).is_some();
        (0..100).take_while(waits).count()
    }

    /// The answer to a pre-vote.
    pub fn is_asked(&mut self, from: u64, decided: u64) -> String {
        self.hear(
            from,
            Message::PreVote {
                nonce: 1,
                decided: Slot(decided),
            },
        )
    }

    pub fn without(&self, id: u64) -> Membership {
        let change = joined(self.membership.clone()).removal(ReplicaId(id), |_| true);
        Membership {
            slot: Slot(1),
            ..change.unwrap().next
        }
    }

    /// What it tells replica 2 when that connects.
    pub fn gossip(&mut self) -> Gossip {
        self.paxos.handle_connected(self.now, ReplicaId(2));
        match self.flush()[..] {
            [(2, Message::Gossip(gossip)), ..] => gossip,
            ref other => panic!("{other:?}"),
        }
    }
}
