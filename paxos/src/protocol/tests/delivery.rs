use super::*;
use crate::protocol::delivery::Delivery;
use crate::{BarrierId, Event};

#[test]
fn a_question_is_repeated_after_two_ticks_or_on_a_new_route() {
    let (mut cx, mut delivery) = (plain(), Delivery::default());
    let route = |leader| Some(Peers::new().direct_route(ballot(1, leader)));
    let (_, token) = delivery.ask_for_index(&mut cx, route(1)).unwrap();
    assert_eq!(
        ticks_until(&mut cx, |cx| delivery.ask_for_index(cx, route(1)).is_some()),
        2
    );
    assert_eq!(
        delivery.ask_for_index(&mut cx, route(2)),
        route(2).zip(Some(token))
    );

    for (token, is_needed) in [(!token, true), (token, false)] {
        delivery.on_read_index(&mut cx, token, Slot(3));
        assert_eq!(delivery.needs_index(), is_needed);
    }
    let replayed = [3, 4].map(|slot| {
        let event = delivery.deliver(Slot(slot), &entry(ballot(1, 1)));
        matches!(event, Some(Event::Decided { replayed: true, .. }))
    });
    assert_eq!(replayed, [true, false]);
}

#[test]
fn barriers_that_wait_for_a_slow_application_are_bounded() {
    let (mut cx, mut delivery) = (plain(), Delivery::default());
    let route = Some(Peers::new().direct_route(ballot(1, 1)));
    for id in 1..=100 {
        delivery.request_barrier(BarrierId(id));
        let (_, token) = delivery.ask_for_index(&mut cx, route).unwrap();
        delivery.on_read_index(&mut cx, token, Slot(id));
    }
    let passed = [0, 2, 2, 99, 100].map(|slot| {
        delivery
            .take_passed_barrier(&mut cx, Slot(slot))
            .map(|id| id.0)
    });
    assert_eq!(passed, [None, Some(2), None, Some(63), Some(100)]);
}

#[test]
fn an_application_is_stuck_when_it_takes_nothing_from_a_full_backlog() {
    let (cx, mut delivery) = (plain(), Delivery::default());
    let ticks_until_stuck = |delivery: &mut Delivery| {
        (1..100).find(|_| {
            delivery.tick(true);
            delivery.is_application_stuck(&cx)
        })
    };
    assert_eq!(ticks_until_stuck(&mut delivery), Some(LAGGARD_TICKS));
    delivery.tick(false);
    assert_eq!(ticks_until_stuck(&mut delivery), Some(LAGGARD_TICKS));
    delivery.deliver(Slot(1), &entry(ballot(1, 1)));
    assert!(!delivery.is_application_stuck(&cx));
}
