use super::*;
use crate::protocol::replication::Acceptor;

struct Follower {
    cx: Context,
    log: Log,
    acceptor: Acceptor,
}

impl Follower {
    fn new(durability: Durability) -> Follower {
        let acceptor = Acceptor::recovered(ballot(1, 1));
        Follower {
            cx: context(durability, |_| {}),
            log: Log::default(),
            acceptor,
        }
    }

    /// Takes a frame, and returns the acknowledgement that it causes.
    fn hear(&mut self, accept: Accept) -> Option<Ack> {
        self.acceptor
            .on_accept(&mut self.cx, &mut self.log, &accept, Bytes::new());
        self.flush()
    }

    fn flush(&mut self) -> Option<Ack> {
        self.acceptor.count_synced(&self.cx);
        self.acceptor
            .flush(&mut self.cx, &self.log, self.log.delivered(), false);
        match sent(&mut self.cx)[..] {
            [(1, Message::Ack(ack))] => Some(ack),
            _ => None,
        }
    }

    fn tick(&mut self) -> Vec<String> {
        self.acceptor
            .tick(&mut self.cx, &self.log, &joined(voters(3)));
        job_names(&mut self.cx)
    }
}

fn accept(slot: u64) -> Accept {
    Accept {
        kind: Some(Kind::Value),
        ..heartbeat(ballot(1, 1), slot)
    }
}

#[test]
fn an_acceptor_answers_a_new_vote_a_gap_or_a_request_and_nothing_else() {
    let mut it = Follower::new(Durability::Memory);
    let vote = |ack: Option<Ack>| ack.map(|ack| (ack.durable.0, ack.gap));
    assert_eq!(vote(it.hear(accept(1))), Some((1, None)));
    assert_eq!(vote(it.hear(accept(1))), None);
    assert_eq!(vote(it.hear(heartbeat(ballot(1, 1), 2))), None);
    assert_eq!(
        vote(it.hear(Accept {
            rewinds: 4,
            ..accept(3)
        })),
        Some((1, Some(4)))
    );
    assert_eq!(
        vote(it.hear(Accept {
            wants_ack: true,
            ..accept(1)
        })),
        Some((1, None))
    );
    assert_eq!(vote(it.hear(accept(2))), Some((3, None)));
}

#[test]
fn an_early_entry_is_written_once_and_only_within_reach() {
    let mut it = Follower::new(Durability::Disk);
    for (slot, writes) in [(1, 1), (2, 1), (2, 0), (1027, 0), (1026, 1), (1026, 0)] {
        it.hear(accept(slot));
        assert_eq!(jobs(&mut it.cx).len(), writes, "slot {slot}");
    }
}

#[test]
fn a_leader_is_followed_while_whole_or_partial_frames_come() {
    let mut it = Follower::new(Durability::Memory);
    it.hear(Accept {
        hears: false,
        ..accept(1)
    });
    assert!(!it.acceptor.is_linked() && !it.acceptor.is_in_step());
    for (trimmed, is_in_step) in [(1, true), (2, false)] {
        it.hear(Accept {
            trimmed: Slot(trimmed),
            ..accept(1)
        });
        assert_eq!(
            (it.acceptor.is_linked(), it.acceptor.is_in_step()),
            (true, is_in_step)
        );
    }
    wait(&mut it.cx, 1);
    let partial = [2, 1, 1].map(|from| it.acceptor.hear_partial(&it.cx, ReplicaId(from)));
    assert_eq!(partial, [false, true, false]);
    assert!(it.flush().is_some());
    let is_lost = |cx: &mut Context| {
        it.acceptor.tick(cx, &it.log, &joined(voters(3)));
        it.acceptor.followed().is_none()
    };
    assert_eq!(ticks_until(&mut it.cx, is_lost), ELECTION_TICKS);
}

#[test]
fn a_decision_is_written_by_itself_only_when_the_disk_is_idle() {
    let mut it = Follower::new(Durability::Disk);
    it.hear(accept(1));
    it.log.decide_next();
    assert_eq!(it.tick(), ["Append"]);
    assert!(it.tick().is_empty());
    sync(&mut it.cx);
    it.hear(accept(2));
    it.log.decide_next();
    sync(&mut it.cx);
    assert_eq!(it.tick(), ["Sync", "Append", "Sync"]);
    assert_eq!(it.tick(), ["SetState"]);
    sync(&mut it.cx);
    assert_eq!([it.tick(), it.tick()].concat(), ["Sync"]);
}
