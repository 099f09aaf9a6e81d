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
