use std::time::Duration;

use super::*;
use crate::ChangeRefusal;
use crate::protocol::replication::Leader;

/// The leader of three, whose followers have answered its first heartbeat.
struct Leading {
    cx: Context,
    log: Log,
    peers: Peers,
    leader: Leader,
}

impl Leading {
    fn new(cx: Context) -> Leading {
        let mut leader = Leader::new(&cx, ballot(1, 0), Slot(0), 0);
        leader.refresh_followers(&cx, &voters(3));
        let mut it = Leading {
            peers: alive(&cx, &[1, 2]),
            cx,
            log: Log::default(),
            leader,
        };
        assert_eq!(it.flush(), "beat>1 beat>2");
        (1..3).for_each(|from| it.vote(from, 0));
        it
    }

    fn propose(&mut self, count: u64) {
        for _ in 0..count {
            let (slot, entry) = self.leader.propose(Kind::Value, "four".into());
            self.log.put(slot, entry);
        }
    }

    fn hear(&mut self, from: u64, ack: Ack) {
        self.leader
            .on_ack(&mut self.cx, who(from), &ack, self.log.decided());
    }

    fn vote(&mut self, from: u64, slot: u64) {
        self.hear(from, ack(ballot(1, 0), slot));
    }

    fn decide(&mut self) {
        self.log.decide_next();
        self.leader.on_decided(self.log.decided());
    }

    /// What is sent, with each entry as its slot.
    fn flush(&mut self) -> String {
        self.leader.replicate(&mut self.cx, &self.log, &self.peers);
        self.leader.flush_transfer(&mut self.cx, self.log.decided());
        let show = |(to, message)| match message {
            Message::Accept(Accept { kind: None, .. }) => format!("beat>{to}"),
            Message::Accept(accept) => format!("{}>{to}", accept.slot),
            other => format!("{}>{to}", name(&other)),
        };
        Vec::from_iter(sent(&mut self.cx).into_iter().map(show)).join(" ")
    }

    fn transfer(&mut self, to: u64) -> Result<(), ChangeRefusal> {
        self.leader
            .start_transfer(&mut self.cx, &voters(3), &self.peers, ReplicaId(to))
    }
}

#[test]
fn the_pipeline_is_bounded_in_bytes_and_in_slots() {
    for (bytes_max, expected) in [(599, 3), (600, 4), (usize::MAX, 4096)] {
        let mut it = Leading::new(context(Durability::Memory, |it| {
            it.pipeline_bytes_max = bytes_max
        }));
        it.propose(2);
        it.decide();
        it.decide();
        let has_room = |_: &u64| {
            it.leader
                .has_room(&it.cx, &it.log)
                .then(|| it.propose(1))
                .is_some()
        };
        assert_eq!((0..5_000).take_while(has_room).count(), expected);
    }
    let mut it = Leading::new(plain());
    it.propose(8_200);
    assert_eq!(it.flush().split(' ').count(), 2 * 8_192);
}

#[test]
fn a_follower_gets_a_window_of_entries_unless_it_is_full() {
    let mut it = Leading::new(context(Durability::Memory, |it| {
        it.pipeline_bytes_max = 200
    }));
    it.hear(
        2,
        Ack {
            full: true,
            ..ack(ballot(1, 0), 0)
        },
    );
    it.propose(9);
    assert_eq!(it.flush(), "1>1 2>1 3>1");
    it.vote(1, 2);
    assert_eq!(it.flush(), "4>1 5>1");
    it.vote(1, 7);
    assert_eq!(it.flush(), "8>1 9>1");
}

#[test]
fn the_stream_goes_back_once_for_each_loss() {
    let mut it = Leading::new(plain());
    it.propose(2);
    it.flush();
    let gap = |slot, rewinds| Ack {
        gap: Some(rewinds),
        ..ack(ballot(1, 0), slot)
    };
    for (ack, resent) in [
        (gap(1, 1), "2>1"),
        (gap(1, 1), ""),
        (gap(1, 2), "2>1"),
        (gap(2, 3), ""),
        (gap(1, 3), "2>1"),
    ] {
        it.hear(1, ack);
        assert_eq!(it.flush(), resent);
    }
    it.leader.on_disconnected(ReplicaId(2));
    it.propose(1);
    assert_eq!(it.flush(), "3>1");
    it.vote(2, 1);
    assert_eq!(it.flush(), "2>2 3>2");
}

#[test]
fn a_silent_follower_gets_only_heartbeats_and_does_not_count() {
    let mut it = Leading::new(plain());
    wait(&mut it.cx, 1);
    it.leader.hear_partial(&it.cx, ReplicaId(1));
    wait(&mut it.cx, ELECTION_TICKS - 1);
    it.leader.tick(&mut it.cx, Slot(0));
    it.leader.hear_partial(&it.cx, ReplicaId(2));
    it.propose(1);
    assert_eq!(it.flush(), "1>1 beat>2");
    assert_eq!(
        ticks_until(&mut it.cx, |cx| it.leader.has_lost_quorum(cx, &voters(3))),
        1
    );
}

#[test]
fn a_decision_goes_at_once_to_its_waiter_and_to_the_others_after_the_delay() {
    let mut it = Leading::new(context(Durability::Disk, |_| {}));
    it.leader.add_waiter(ReplicaId(2));
    it.propose(1);
    it.flush();
    assert_eq!(it.leader.send_at(), None);
    it.decide();
    assert_eq!(it.flush(), "beat>2");
    let due = Time::ZERO + Duration::from_millis(1);
    for (now, frames, next) in [
        (Time::from_nanos(999_999), "", Some(due)),
        (due, "beat>1", None),
    ] {
        it.cx.clock.set(now);
        assert_eq!((it.flush().as_str(), it.leader.send_at()), (frames, next));
    }
}

#[test]
fn in_memory_entries_gather_for_a_follower_outside_the_quorum() {
    let start = |durability, delay| {
        let mut it = Leading::new(context(durability, |it| {
            it.pipeline_bytes_max = 64 * 300;
            it.decision_delay = Duration::from_millis(delay);
        }));
        it.propose(1);
        it.flush();
        it.vote(1, 1);
        it.decide();
        it
    };
    let next = |it: &mut Leading| {
        it.propose(1);
        it.flush()
    };
    assert_eq!(next(&mut start(Durability::Disk, 1)), "2>1 2>2");
    assert_eq!(next(&mut start(Durability::Memory, 0)), "2>1 2>2");

    let mut it = start(Durability::Memory, 1);
    assert_eq!(
        [(); 4].map(|()| next(&mut it)),
        ["2>1", "3>1", "4>1 2>2 3>2 4>2", "5>1"]
    );
    it.cx.clock.set(it.leader.send_at().unwrap());
    assert_eq!(it.flush(), "5>2");
    it.leader.request_heartbeat(ReplicaId(2));
    assert_eq!(next(&mut it), "6>1 6>2");
    it.leader.add_waiter(ReplicaId(2));
    assert_eq!(next(&mut it), "7>1 7>2");
}

#[test]
fn a_follower_has_caught_up_with_what_was_decided_when_it_was_first_heard() {
    let mut it = Leading::new(plain());
    it.propose(5);
    let wiped = MemberIncarnation {
        incarnation: Incarnation(9),
        ..who(1)
    };
    let caught_up = [(0, 3), (2, 4), (3, 5)].map(|(received, decided)| {
        let answer = it.leader.on_ack(
            &mut it.cx,
            wiped,
            &ack(ballot(1, 0), received),
            Slot(decided),
        );
        answer.unwrap().has_caught_up
    });
    assert_eq!(caught_up, [false, false, true]);
}

#[test]
fn a_read_waits_for_one_round_of_heartbeats_that_began_after_it() {
    let mut it = Leading::new(plain());
    let read = |it: &mut Leading, token| {
        it.leader.on_read(ReplicaId(2), ReplicaId(2), token);
        it.leader.answer_reads(&mut it.cx, &voters(3), Slot(0));
        it.flush()
    };
    assert_eq!(
        [7, 7].map(|token| read(&mut it, token)),
        ["beat>1 beat>2", ""]
    );
    it.hear(
        1,
        Ack {
            round: 1,
            ..ack(ballot(1, 0), 0)
        },
    );
    assert_eq!(
        [7, 8].map(|token| read(&mut it, token)),
        ["ReadIndex>2", "beat>1 beat>2"]
    );
}

#[test]
fn a_read_waits_for_what_a_follower_may_have_decided_by_the_leaders_vote() {
    let mut it = Leading::new(plain());
    it.leader
        .announce_vote(&it.cx, &voters(3), &it.peers, Slot(0));
    it.propose(1);
    it.leader.on_read(ReplicaId(2), ReplicaId(2), 7);
    it.leader.answer_reads(&mut it.cx, &voters(3), Slot(0));
    it.propose(1);
    it.flush();
    it.hear(
        2,
        Ack {
            round: 1,
            ..ack(ballot(1, 0), 0)
        },
    );
    let answers = [0, 1].map(|decided| {
        it.leader
            .answer_reads(&mut it.cx, &voters(3), Slot(decided));
        it.flush()
    });
    assert_eq!(answers, ["", "ReadIndex>2"]);
}

#[test]
fn the_successor_answers_has_room_and_is_furthest_along() {
    let mut it = Leading::new(plain());
    it.propose(1);
    let successor = |it: &Leading| {
        it.leader
            .successor(&it.cx, &voters(3), &it.peers)
            .map(|id| id.0)
    };
    assert_eq!(successor(&it), Some(1));
    it.vote(2, 1);
    assert_eq!(successor(&it), Some(2));
    it.hear(
        2,
        Ack {
            full: true,
            ..ack(ballot(1, 0), 1)
        },
    );
    assert_eq!(successor(&it), Some(1));
    it.peers.on_disconnected(ReplicaId(1));
    assert_eq!(successor(&it), None);
    assert_eq!(it.transfer(1), Err(ChangeRefusal::CannotLead(ReplicaId(1))));
}

#[test]
fn a_transferee_is_asked_once_a_tick_when_it_has_the_whole_decided_log() {
    let mut it = Leading::new(context(Durability::Disk, |_| {}));
    it.propose(1);
    it.transfer(1).unwrap();
    it.transfer(2).unwrap();
    assert!(!it.leader.has_room(&it.cx, &it.log) && !it.leader.may_change_membership(Slot(0)));
    assert_eq!(it.flush(), "1>1 1>2");
    it.decide();
    assert_eq!(it.flush(), "");
    it.vote(2, 1);
    assert_eq!([it.flush(), it.flush()], ["TakeOver>2", ""]);
    it.leader.tick(&mut it.cx, Slot(0));
    assert_eq!(it.flush(), "beat>1 beat>2 TakeOver>2");
}

#[test]
fn a_follower_that_the_window_has_held_back_is_not_kept_waiting() {
    let mut it = Leading::new(context(Durability::Memory, |it| {
        it.pipeline_bytes_max = 64 * 300
    }));
    it.propose(194);
    assert!(it.flush().ends_with("193>2"));
    it.vote(1, 1);
    it.decide();
    it.vote(2, 1);
    assert_eq!(it.flush(), "194>1 194>2");
}

#[test]
fn an_acknowledgement_is_no_vote_for_what_is_proposed_later() {
    let mut it = Leading::new(plain());
    it.propose(1);
    it.vote(1, 5);
    it.propose(2);
    assert_eq!(it.leader.chosen(&it.cx, &voters(3), Slot(3)), Slot(1));
    assert_eq!(it.flush(), "2>1 3>1 1>2 2>2 3>2");
}
