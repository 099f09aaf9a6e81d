use super::*;
use crate::protocol::catch_up::{Retention, is_full};

/// Three entries are retained, and two more may be a backlog.
fn small(durability: Durability) -> Context {
    context(durability, |it| {
        (it.retained_bytes_max, it.backlog_bytes_max) = (300, 200)
    })
}

#[test]
fn a_replica_is_full_just_past_each_limit() {
    let is_full = |log: Log, unsynced| {
        let mut cx = small(Durability::Disk);
        (0..unsynced).for_each(|_| cx.journal.append(Slot(1), &entry(ballot(1, 1)), Slot(0)));
        is_full(&cx, &log)
    };
    assert!(!is_full(log(5, 3), 2) && !is_full(log(70, 70), 0));
    assert!(is_full(log(5, 2), 0) && is_full(log(0, 0), 3));
}

#[test]
fn the_log_is_trimmed_to_its_limit_but_for_pins_and_the_backlog() {
    let (mut cx, mut log, mut retention) =
        (small(Durability::Disk), log(10, 6), Retention::default());
    let trim = |retention: &mut Retention, cx: &mut Context, log: &mut Log| {
        retention.trim(cx, log, Slot(10), 0);
        log.trimmed().0
    };
    retention.pin(&cx, &log, ReplicaId(1), Slot(0));
    retention.pin(&cx, &log, ReplicaId(2), Slot(2));
    retention.pin(&cx, &log, ReplicaId(3), Slot(4));
    assert_eq!(trim(&mut retention, &mut cx, &mut log), 0);
    retention.unpin(ReplicaId(1));
    assert_eq!(trim(&mut retention, &mut cx, &mut log), 2);
    retention.pin(&cx, &log, ReplicaId(1), Slot(1));
    retention.tick(&cx, &log, &alive(&cx, &[1, 3]));
    assert_eq!(trim(&mut retention, &mut cx, &mut log), 4);

    wait(&mut cx, ELECTION_TICKS);
    retention.tick(&cx, &log, &alive(&cx, &[1, 3]));
    assert_eq!(trim(&mut retention, &mut cx, &mut log), 6);
    while log.deliver_next().is_some() {}
    assert_eq!(trim(&mut retention, &mut cx, &mut log), 7);
}

#[test]
fn in_memory_a_log_that_is_no_longer_short_keeps_only_what_a_member_lacks() {
    let mut cx = context(Durability::Memory, |it| it.retained_bytes_max = 32 * 300);
    let mut logs = [log(3, 3), log(4, 4)];
    for (learned, expected) in [(2, [0, 2]), (3, [0, 3])] {
        logs.iter_mut()
            .for_each(|log| Retention::default().trim(&mut cx, log, Slot(learned), 0));
        assert_eq!(logs.each_ref().map(|log| log.trimmed().0), expected);
    }
}

#[test]
fn the_oldest_pin_goes_past_twice_the_backlog_or_the_snapshot() {
    for (len, snapshot_bytes, trimmed) in [
        (7, 0, 0),
        (8, 0, 2),
        (11, 400, 0),
        (12, 400, 2),
        (14, 400, 11),
    ] {
        let (mut cx, mut log) = (small(Durability::Disk), log(len, len));
        let mut retention = Retention::default();
        retention.pin(&cx, &log, ReplicaId(1), Slot(2));
        retention.pin(&cx, &log, ReplicaId(2), Slot(0));
        retention.trim(&mut cx, &mut log, Slot(0), snapshot_bytes);
        assert_eq!(log.trimmed(), Slot(trimmed), "of {len}");
    }
}

#[test]
fn after_each_drop_the_next_pin_has_twice_the_room_until_the_peer_has_caught_up() {
    let (mut cx, mut retention) = (small(Durability::Disk), Retention::default());
    let mut held = |reported| {
        let mut peers = alive(&cx, &[1]);
        peers.on_gossip(ReplicaId(1), gossip(reported, None));
        let is_dropped = |len: &u64| {
            let mut log = log(*len, *len);
            retention.pin(&cx, &log, ReplicaId(1), Slot(0));
            retention.trim(&mut cx, &mut log, Slot(0), 0);
            (log.trimmed() > Slot(0))
                .then(|| retention.tick(&cx, &log, &peers))
                .is_some()
        };
        (1..).find(is_dropped).unwrap() - 1
    };
    assert_eq!([0, 0, 0, 0, 99, 0].map(&mut held), [7, 11, 19, 35, 35, 7]);
}

#[test]
fn a_restarted_replica_keeps_its_log_until_the_replay_is_delivered() {
    for (last, trimmed) in [(11, 0), (10, 7)] {
        let (mut log, mut retention) = (log(10, 10), Retention::default());
        retention.keep_replay(Slot(last));
        retention.trim(&mut small(Durability::Disk), &mut log, Slot(0), 0);
        assert_eq!(log.trimmed(), Slot(trimmed));
    }
}

#[test]
fn a_durable_log_is_forgotten_only_as_far_as_a_snapshot_covers_it() {
    for (snapshot, trimmed) in [(0, 0), (1, 1), (2, 2), (3, 2)] {
        let (mut log, mut retention) = (log(3, 3), Retention::default());
        retention.forget_through(Slot(2));
        retention.note_snapshot(Slot(snapshot));
        retention.trim(&mut small(Durability::Disk), &mut log, Slot(0), 0);
        assert_eq!(log.trimmed(), Slot(trimmed));
    }
}
