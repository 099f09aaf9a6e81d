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
    // A follower's vote and the leader's are a majority, so the follower knows first.
    let took = [1, 0].map(|id| cluster.run_until(|it| it.get(id).app.numbers.len() == 101));
    assert_eq!(took, [cluster.network.latency; 2]);
    assert_eq!(cluster.ledger[1..], numbers);
}

#[test]
fn decisions_ride_on_the_next_accept() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.commit(1);
    let before = cluster.network.frames;
    cluster.commit(100);
    // An entry and its acknowledgement for each follower. One outside the quorum answers seldom.
    assert!((290..350).contains(&(cluster.network.frames - before)));
}

#[test]
fn a_follower_that_stalls_delays_one_decision_at_most() {
    let mut delays = Vec::new();
    for stalled in [1, 2] {
        let mut cluster = cluster(3, Durability::Memory, Settings::default());
        cluster.commit(3);
        cluster.run_for(millis(5));
        cluster.network.isolate(stalled);
        let round_trip = 2 * cluster.network.latency;
        let mut delay = || {
            let number = cluster.offer(0).unwrap();
            cluster.run_until(|it| it.get(0).app.numbers.contains(&number)) - round_trip
        };
        delays.push(delay());
        assert!((0..20).all(|_| delay().is_zero()));
    }
    delays.sort();
    assert_eq!(delays, [millis(0), Settings::default().decision_delay]);
}

#[test]
fn in_memory_the_log_is_kept_only_while_a_member_lacks_it() {
    let mut settings = Settings::default();
    settings.retained_bytes_max = 100_000;
    let mut cluster = cluster(3, Durability::Memory, settings);
    cluster.commit(200);
    assert!((0..3).all(|id| cluster.status(id).log_bytes < 10_000));
    cluster.network.isolate(2);
    cluster.commit(200);
    assert!((0..2).all(|id| cluster.status(id).log_bytes > 30_000));
    cluster.network.heal();
    cluster.assert_converges();
    assert_eq!(cluster.get(2).app.restores, 0);
}

#[test]
fn a_finished_catch_up_holds_nobody_up() {
    let mut cluster = cluster(3, Durability::Memory, tiny());
    cluster.network.cut(0, 2);
    cluster.run_for(seconds(2));
    cluster.commit(3);
    cluster.run_until(|it| it.get(2).app.numbers == it.ledger);
    cluster.network.heal();
    cluster.run_for(millis(200));
    let start = cluster.now;
    cluster.commit(150);
    assert!(cluster.now - start <= 200 * 2 * cluster.network.latency);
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
    let mut cluster = cluster(3, Durability::Disk, settings);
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
fn a_campaign_lasts_as_long_as_a_long_promise_keeps_coming() {
    let mut settings = Settings::default();
    settings.chunk_bytes_max = 1;
    let mut cluster = cluster(3, Durability::Disk, settings);
    cluster.commit(1);
    // Both followers accept all of these, and neither learns that they are decided.
    cluster.network.cut_one_way(1, 0);
    cluster.network.cut_one_way(2, 0);
    let numbers: Vec<u64> = (0..100).map(|_| cluster.offer(0).unwrap()).collect();
    cluster.run_for(millis(20));
    // At one entry for each round trip, a promise takes 8 s.
    cluster.network.latency = millis(40);
    cluster.kill(0);
    cluster.run_until(|it| it.ledger.len() == 101);
    assert_eq!(cluster.ledger[1..], numbers);
    assert!(cluster.reached("promise continued in another frame") >= 99);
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
