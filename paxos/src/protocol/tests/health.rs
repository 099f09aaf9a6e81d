use super::*;
use crate::protocol::health::Health;

/// The ticks until a replica that is full at 4 ticks of each `period` reports it, if it does.
fn reported_after(period: u64) -> Option<u64> {
    let (cx, mut health) = (plain(), Health::default());
    (0..10_000)
        .position(|tick| health.tick(&cx, tick % period < 4))
        .map(|it| it as u64 + 1)
}

#[test]
fn a_replica_that_is_full_for_more_than_a_tenth_of_the_time_is_overloaded() {
    assert_eq!([4, 20, 40].map(reported_after), [Some(8), Some(44), None]);
    assert!(reported_after(39).is_some());
}

#[test]
fn a_slow_disk_counts_once_half_the_backlog_waits_for_it() {
    let is_reported = |entries, is_slow| {
        let mut cx = context(Durability::Disk, |it| it.backlog_bytes_max = 400);
        let mut health = Health::default();
        (0..entries).for_each(|_| cx.journal.append(Slot(1), &entry(ballot(1, 1)), Slot(0)));
        cx.journal.end_group(cx.clock.tick());
        wait(&mut cx, if is_slow { 2 } else { 1 });
        (0..100).any(|_| health.tick(&cx, false))
    };
    assert!(is_reported(3, true));
    assert!(!is_reported(2, true) && !is_reported(3, false));
}
