use bytes::Bytes;
use htr_paxos::{ReplicaId, Role};
use htr_tob::protocol::Protocol;
use htr_tob::{Durability, Settings};

use crate::harness::*;

#[test]
fn killing_the_leader_under_load_loses_doubles_and_reorders_nothing() {
    let mut dropped = 0;
    for mode in MODES {
        for steps in 0..40 {
            let mut group = Group::new(3, mode, tiny(), steps);
            for _ in 0..steps {
                (0..3).for_each(|id| _ = group.send(id, 2));
                group.bed.run_for(group.bed.network.latency / 2);
            }
            group.bed.kill(0);
            (1..3).for_each(|id| _ = group.send(id, 5));
            group.assert_delivered_once();
            dropped += group.reached("duplicate or stray batch dropped");
        }
    }
    assert!(dropped > 0);
}

#[test]
fn a_lost_forward_is_sent_again() {
    let mut group = Group::plain(3);
    group.bed.network.cut(0, 1);
    group.send(1, 3);
    group.bed.run_for(millis(1));
    group.bed.network.heal();
    assert!(group.await_own(1) < millis(250));
    group.assert_delivered_once();
}

#[test]
fn a_follower_cut_off_from_the_leader_broadcasts_through_a_peer() {
    for cuts in [&[(0, 2)][..], &[(2, 0)], &[(0, 2), (2, 0)]] {
        let mut group = Group::plain(3);
        cuts.iter()
            .for_each(|(from, to)| group.bed.network.cut_one_way(*from, *to));
        group.send(2, 3);
        assert!(group.await_own(2) < millis(1_000));
        group.bed.run_for(millis(1_000));
        group.send(2, 3);
        assert!(group.await_own(2) <= 6 * group.bed.network.latency);
        group.assert_delivered_once();
        assert_eq!(group.bed.leader(), Some(0));
    }
}

#[test]
fn a_restarted_process_is_a_new_sender() {
    for (mode, settings) in MODES
        .into_iter()
        .flat_map(|it| [(it, tiny()), (it, Settings::default())])
    {
        let mut group = Group::new(3, mode, settings, 1);
        for _ in 0..10 {
            group.restart(1);
            group.send(1, 10);
            group.await_own(1);
        }
        group.assert_delivered_once();
        assert_eq!(group.bed.ledger.len(), 100);
        let app = &group.bed.get(1).app;
        assert!(group.bed.ledger[..90].ends_with(&app.replayed));
        assert_eq!(app.replayed.len() == 90, app.restores == 0);
    }
}

#[test]
fn late_batches_of_a_dead_process_do_not_displace_its_successor() {
    let mut group = Group::new(3, Durability::Disk, Settings::default(), 1);
    group.bed.network.tap = Some(Vec::new());
    group.bed.network.isolate(1);
    group.send(1, 5);
    group.bed.run_for(millis(1));
    let late = group.bed.network.tap.take().unwrap();
    group.bed.network.heal();
    group.restart(1);
    group.send(1, 2);
    group.await_own(1);
    for (from, _, frame) in late.into_iter().filter(|(_, to, _)| *to == ReplicaId(0)) {
        let now = group.bed.now;
        group
            .bed
            .at(0)
            .core
            .handle_message(now, from, frame)
            .unwrap();
    }
    group.bed.run_for(millis(10));
    group.send(1, 2);
    group.assert_delivered_once();
    assert_eq!(group.bed.ledger.len(), 4);
    assert_eq!(group.reached("duplicate or stray batch dropped"), 3);
}

/// The batches that replica 1 forwards to replica 0 during `act`.
fn forwards(group: &mut Group, act: impl FnOnce(&mut Group)) -> Vec<Bytes> {
    group.bed.network.tap = Some(Vec::new());
    act(group);
    group.bed.run_for(millis(5));
    let tap = group.bed.network.tap.take().unwrap().into_iter();
    // Only a frame with a message in it is so long.
    tap.filter(|(from, to, frame)| (from.0, to.0) == (1, 0) && frame.len() > 100)
        .map(|(.., frame)| frame)
        .collect()
}

#[test]
fn a_batch_from_before_its_sender_renumbered_does_not_let_a_dead_process_back_in() {
    let mut group = Group::new(3, Durability::Disk, Settings::default(), 1);
    group.send(1, 1);
    group.await_own(1);
    group.restart(1);
    group.bed.run_for(millis(300));
    let dead = forwards(&mut group, |it| _ = it.send(1, 1));
    group.await_own(1);

    // The third process sends two batches before it has replayed its predecessors' rows.
    group.restart(1);
    group.bed.at(1).app_hung = true;
    group.bed.run_for(millis(300));
    group.bed.network.cut_one_way(1, 0);
    let early = forwards(&mut group, |it| {
        it.send(1, 1);
        it.bed.run_for(millis(1));
        it.send(1, 1);
    });
    let renumbered = forwards(&mut group, |it| it.bed.at(1).app_hung = false);
    assert_eq!((dead.len(), early.len(), renumbered.len()), (1, 2, 2));

    for frame in [&renumbered[0], &dead[0], &early[0], &early[1], &dead[0]] {
        let (now, frame) = (group.bed.now, frame.clone());
        let leader = &mut group.bed.at(0).core;
        leader.handle_message(now, ReplicaId(1), frame).unwrap();
        group.bed.run_for(millis(10));
    }
    group.bed.network.heal();
    group.send(1, 1);
    group.assert_delivered_once();
}

#[test]
fn a_snapshot_that_overtakes_own_messages_says_which() {
    let mut group = Group::new(3, Durability::Memory, tiny(), 1);
    group.send(2, 4);
    group.bed.run_for(group.bed.network.latency / 2);
    group.bed.network.isolate(2);
    group.bed.run_for(millis(1_000));
    group.send(2, 3);
    for _ in 0..40 {
        group.send(0, 4);
        group.await_own(0);
    }
    group.bed.network.heal();
    group.bed.run_until(|bed| bed.get(2).app.restores == 1);
    assert_eq!(group.reached("own messages overtaken by a snapshot"), 1);
    group.assert_delivered_once();
    assert_eq!(group.bed.status(2).role, Role::Follower);
}
