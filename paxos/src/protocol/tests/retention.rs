use super::snapshots::keeper;
use super::*;
use crate::protocol::catch_up::Retention;

/// Three entries are retained, and two more may be a backlog.
fn small(durability: Durability) -> Context {
    context(durability, |it| {
        (it.retained_bytes_max, it.backlog_bytes_max) = (300, 200)
    })
}

#[test]
fn a_replica_is_full_just_past_each_limit() {
    let is_full = |log: Log, snapshot_bytes, unsynced| {
        let mut cx = small(Durability::Disk);
        let keeper = keeper(&mut cx, 1, snapshot_bytes);
        (0..unsynced).for_each(|_| cx.journal.append(Slot(1), &entry(ballot(1, 1)), Slot(0)));
        Retention::default().is_full(&cx, &log, &keeper)
    };
    assert!(!is_full(log(5, 3), 0, 2) && !is_full(log(7, 7), 400, 0));
    assert!(is_full(log(5, 2), 0, 0) && is_full(log(0, 0), 0, 3));
    assert!(is_full(log(6, 6), 0, 0) && is_full(log(8, 8), 400, 0));
}

#[test]
fn the_log_is_trimmed_to_its_limit_but_for_pins_and_the_backlog() {
    let (mut cx, mut log, mut retention) =
        (small(Durability::Disk), log(10, 6), Retention::default());
    let trim = |retention: &Retention, cx: &Context, log: &mut Log| {
        retention.trim(cx, log, Slot(10));
        log.trimmed().0
    };
    retention.pin(&cx, &log, ReplicaId(1), Slot(0), 0);
    retention.pin(&cx, &log, ReplicaId(2), Slot(2), 0);
    retention.pin(&cx, &log, ReplicaId(3), Slot(4), 0);
    assert_eq!(trim(&retention, &cx, &mut log), 0);
    retention.unpin(ReplicaId(1));
    assert_eq!(trim(&retention, &cx, &mut log), 2);
    retention.pin(&cx, &log, ReplicaId(1), Slot(1), 0);
    retention.retain_peers(&alive(&cx, &[1, 3]));
    assert_eq!(trim(&retention, &cx, &mut log), 4);

    wait(&mut cx, ELECTION_TICKS);
    let keeper = keeper(&mut cx, 0, 0);
    retention.tick(&mut cx, &log, &keeper, |_| false);
    assert_eq!(trim(&retention, &cx, &mut log), 6);
    while log.deliver_next().is_some() {}
    assert_eq!(trim(&retention, &cx, &mut log), 7);
}

#[test]
fn in_memory_a_log_that_is_no_longer_short_keeps_only_what_a_member_lacks() {
    let cx = context(Durability::Memory, |it| it.retained_bytes_max = 32 * 300);
    let mut logs = [log(3, 3), log(4, 4)];
    for (learned, expected) in [(2, [0, 2]), (3, [0, 3])] {
        logs.iter_mut()
            .for_each(|log| Retention::default().trim(&cx, log, Slot(learned)));
        assert_eq!(logs.each_ref().map(|log| log.trimmed().0), expected);
    }
}

/// For how many ticks a peer's pin holds a new log of `len` entries, if for under 5,000.
fn held(retention: &mut Retention, len: u64, after: u64, progress: fn(u64) -> u64) -> Option<u64> {
    let (mut cx, mut log) = (small(Durability::Disk), log(len, len));
    let keeper = keeper(&mut cx, 0, 0);
    (1..5_000).find(|tick| {
        retention.pin(&cx, &log, ReplicaId(1), Slot(after), progress(*tick));
        retention.tick(&mut cx, &log, &keeper, |_| false);
        retention.trim(&cx, &mut log, Slot(0));
        log.trimmed() > Slot(after)
    })
}

#[test]
fn a_peer_that_holds_up_the_senders_without_progress_gets_ever_more_time() {
    let mut retention = Retention::default();
    assert_eq!(held(&mut retention, 5, 0, |_| 0), None, "nobody waits");
    assert_eq!(
        held(&mut retention, 6, 0, |tick| tick / 50),
        None,
        "it gets somewhere"
    );
    for factor in [1, 2, 4, 8, 16, 32, 64, 64] {
        assert_eq!(
            held(&mut retention, 6, 0, |_| 0),
            Some(factor * LAGGARD_TICKS)
        );
    }
    assert_eq!(held(&mut retention, 6, 6, |_| 1), None, "it has caught up");
    assert_eq!(held(&mut retention, 6, 0, |_| 0), Some(LAGGARD_TICKS));
}

#[test]
fn a_restarted_replica_keeps_its_log_and_takes_more_until_the_replay_is_delivered() {
    for (last, trimmed, is_full) in [(11, 0, false), (10, 7, true)] {
        let (mut cx, mut log) = (small(Durability::Disk), log(10, 10));
        let (keeper, mut retention) = (keeper(&mut cx, 0, 0), Retention::default());
        retention.keep_replay(Slot(last));
        assert_eq!(retention.is_full(&cx, &log, &keeper), is_full);
        retention.trim(&cx, &mut log, Slot(0));
        assert_eq!(log.trimmed(), Slot(trimmed));
    }
}
