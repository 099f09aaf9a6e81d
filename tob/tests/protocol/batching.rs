use htr_paxos::testbed::value;
use htr_tob::{Durability, Packer, SendError, Seq, Settings};

use crate::harness::*;

#[test]
fn an_idle_cluster_delivers_without_a_timer() {
    for (id, hops) in [(0, 2), (1, 2)] {
        let mut group = Group::plain(3);
        group.send(id, 1);
        assert_eq!(group.await_own(id), hops * group.bed.network.latency);
        assert!(group.bed.run_until(|bed| bed.get(2).app.numbers.len() == 1) < millis(2));
    }
}

#[test]
fn one_message_in_flight_costs_no_needless_frame() {
    // Two accepts and one acknowledgement; a follower adds its forward, and decides by itself.
    // The follower outside the quorum acknowledges several entries at once.
    for (id, frames) in [(0, 3), (1, 4)] {
        let mut group = Group::plain(3);
        let before = group.bed.network.frames;
        for _ in 0..50 {
            group.send(id, 1);
            group.await_own(id);
        }
        let spent = group.bed.network.frames - before;
        let expected = 50 * frames - 5..=50 * frames + 25;
        assert!(expected.contains(&spent), "{spent} frames from {id}");
    }
}

#[test]
fn on_a_long_link_a_message_takes_one_round_trip_from_any_of_three_replicas() {
    for (mode, id) in [Durability::Disk, Durability::Memory]
        .into_iter()
        .flat_map(|it| [(it, 0), (it, 1)])
    {
        let mut group = Group::new(3, mode, Settings::default(), 1);
        group.bed.network.latency = millis(15);
        group.bed.run_for(millis(5000));
        // The second must not wait for the first.
        group.send(id, 1);
        group.bed.run_for(millis(5));
        group.send(id, 1);
        let took = group.await_own(id);
        assert!(
            (millis(30)..millis(35)).contains(&took),
            "{took:?} from {id}"
        );
    }
}

#[test]
fn a_batch_is_what_gathered_while_the_last_was_in_flight() {
    let mut group = Group::plain(3);
    for _ in 0..30 {
        group.send(1, 10);
        group.bed.run_for(group.bed.network.latency / 20);
    }
    group.assert_delivered_once();
    assert_eq!(
        (group.bed.ledger.len(), group.bed.status(0).decided.0),
        (300, 2)
    );
}

#[test]
fn a_full_queue_and_a_large_message_are_refused() {
    let mut settings = tiny();
    settings.message_bytes_max = 5_000;
    let mut group = Group::new(3, Durability::Memory, settings, 1);
    let too_large = SendError::TooLarge {
        len_bytes: 5_001,
        max_bytes: 5_000,
    };
    assert_eq!(group.bed.at(1).core.try_send(&[0; 5_001]), Err(too_large));
    assert_eq!(group.send(1, 100), 31);
    assert_eq!(group.bed.at(1).core.try_send(b""), Err(SendError::Full));
    group.assert_delivered_once();
    assert_eq!(group.bed.get(1).core.settled_bytes(), 31 * 65);

    // The largest message is past every other limit, and still gets through.
    group.bed.at(2).core.try_send(&value(7, 5_000)).unwrap();
    group
        .bed
        .run_until(|bed| bed.get(1).app.numbers.last() == Some(&7));
}

#[test]
fn packed_and_single_sends_share_one_order() {
    let mut group = Group::new(3, Durability::Memory, tiny(), 1);
    let core = &mut group.bed.at(1).core;
    for first in (0..20).step_by(4) {
        let mut packer = Packer::new();
        (first..first + 3).for_each(|number| packer.push(&value(number, 20)));
        assert_eq!(core.send_packed(packer), Seq(first));
        assert_eq!(core.send_packed(Packer::new()), Seq(first + 3));
        assert_eq!(core.try_send(&value(first + 3, 20)), Ok(Seq(first + 3)));
    }
    group.bed.run_until(|bed| bed.ledger.len() == 20);
    assert_eq!(group.bed.ledger, Vec::from_iter(0..20));
}

#[test]
fn messages_of_every_length_survive_packing() {
    let messages: Vec<_> = [0, 1, 254, 255, 256, 0, 70_000, 0]
        .map(|len| vec![255; len])
        .into();
    let mut packer = Packer::new();
    messages.iter().for_each(|message| packer.push(message));
    let len_bytes = packer.len_bytes();
    let packed = packer.take().freeze();
    assert_eq!(packed.iter().collect::<Vec<_>>(), messages);
    assert_eq!((packed.len(), packed.len_bytes()), (8, len_bytes));
    assert_eq!(packer.freeze().iter().count(), 0);
}
