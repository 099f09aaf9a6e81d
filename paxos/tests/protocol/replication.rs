use htr_paxos::protocol::Protocol;
use htr_paxos::{Durability, ProposeError, ReplicaId, Settings};

use crate::harness::*;

#[test]
fn clusters_of_one_to_twenty_one_replicas_agree() {
    for size in [1, 2, 3, 4, 5, 21] {
        for mode in MODES {
            let mut cluster = cluster(size, mode, Settings::default());
            cluster.commit(5);
            cluster.assert_converges();
            assert_eq!(cluster.ledger.len(), 6);
            assert!(cluster.get(size - 1).app.replayed.is_empty());
        }
    }
}

#[test]
fn pipelined_values_are_decided_in_one_round_trip() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.commit(1);
    let numbers: Vec<u64> = (0..100).map(|_| cluster.offer(0).unwrap()).collect();
    let took = cluster.run_until(|it| it.ledger.len() == 101);
    assert_eq!(took, 2 * cluster.network.latency);
    assert_eq!(cluster.ledger[1..], numbers);
}

#[test]
fn decisions_ride_on_the_next_accept() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.commit(1);
    let before = cluster.network.frames;
    cluster.commit(100);
    assert_eq!(cluster.network.frames - before, 4 * 100);
}

#[test]
fn the_leader_writes_while_it_sends() {
    let mut cluster = plain(3);
    cluster.run_for(millis(10));
    cluster.offer(0);
    let took = cluster.run_until(|it| it.ledger.len() == 1);
    assert_eq!(
        took,
        2 * cluster.network.latency + millis(1),
        "one sync, not two in a row"
    );
}

#[test]
fn lost_entries_are_sent_again() {
    let mut cluster = plain(3);
    cluster.commit(1);
    cluster.network.isolate(0);
    let number = cluster.offer(0).unwrap();
    cluster.run_for(millis(5));
    cluster.network.heal();
    assert!(cluster.run_until(|it| it.ledger.contains(&number)) < millis(60));
    assert_eq!(cluster.status(0).leader_changes, 1);
}

#[test]
fn a_proposal_is_refused_with_its_cause() {
    let mut settings = tiny();
    settings.message_bytes_max = 100;
    let mut cluster = cluster(3, Durability::Memory, settings);
    let mut propose = |id, len| cluster.at(id).core.propose(vec![0; len].into());
    assert_eq!(
        propose(1, 8),
        Err(ProposeError::NotLeader {
            leader: Some(ReplicaId(0))
        })
    );
    assert_eq!(
        propose(0, 101),
        Err(ProposeError::TooLarge {
            len_bytes: 101,
            max_bytes: 100
        })
    );
    assert_eq!(
        (0..100).find_map(|_| propose(0, 100).err()),
        Some(ProposeError::Busy)
    );
}

#[test]
fn a_new_leader_keeps_what_a_majority_accepted() {
    let mut settings = Settings::default();
    settings.chunk_bytes_max = 500;
    let mut cluster = cluster(3, Durability::Memory, settings);
    cluster.commit(1);
    cluster.network.cut(0, 1);
    let numbers: Vec<u64> = (0..50).map(|_| cluster.offer(0).unwrap()).collect();
    cluster.run_until(|it| it.ledger.len() == 51);
    cluster.kill(0);
    assert_eq!(
        cluster.settle(),
        1,
        "the one that has accepted none of them"
    );
    cluster.assert_converges();
    assert_eq!(cluster.get(1).app.numbers[1..51], numbers);
    assert!(cluster.reached("promise continued in another frame") >= 10);
    assert!(cluster.network.frame_bytes_max < 600);
}

#[test]
fn a_new_leader_fills_gaps() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.commit(1);
    cluster.run_for(millis(5));
    cluster.network.isolate(0);
    let lost = cluster.offer(0).unwrap();
    cluster.run_for(millis(1));
    cluster.network.heal();
    let kept = cluster.offer(0).unwrap();
    cluster.run_for(cluster.network.latency);
    cluster.crash(0);
    cluster.assert_converges();
    assert_eq!(cluster.reached("gap filled with a no-op"), 1);
    assert!(cluster.ledger.contains(&kept) && !cluster.ledger.contains(&lost));
}

#[test]
fn followers_learn_the_leaders_network_load() {
    let mut cluster = plain(3);
    cluster.at(0).core.set_network_load(0.6);
    cluster.at(1).core.set_network_load(1.0);
    cluster.commit(1);
    assert_eq!(
        [0, 1, 2].map(|id| cluster.get(id).core.network_load()),
        [0.6, 1.0, 0.6]
    );
    cluster.network.isolate(2);
    cluster.run_for(seconds(1));
    assert_eq!(cluster.get(2).core.network_load(), 0.0);
}
