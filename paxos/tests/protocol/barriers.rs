use htr_paxos::{BarrierId, Durability, Settings};

use crate::harness::*;

#[test]
fn a_barrier_follows_everything_decided_and_writes_nothing() {
    for id in 0..3 {
        let mut cluster = plain(3);
        cluster.commit(5);
        let decided = cluster.status(0).decided;
        (1..=3).for_each(|barrier| cluster.at(id).core.barrier(BarrierId(barrier)));
        let took = cluster.run_until(|it| it.get(id).app.barrier.is_some());
        assert_eq!(cluster.get(id).app.barrier, Some((BarrierId(3), 5)));
        assert!(took <= 4 * cluster.network.latency);
        cluster.run_for(seconds(1));
        assert_eq!(cluster.status(0).decided, decided);
    }
}

#[test]
fn a_leader_that_was_paused_serves_no_stale_read() {
    let mut cluster = plain(3);
    cluster.at(0).paused = true;
    cluster.network.isolate(0);
    cluster.commit(5);
    cluster.at(0).paused = false;
    cluster.at(0).core.barrier(BarrierId(1));
    assert!(cluster.get(0).core.leading().is_some());
    cluster.run_for(seconds(2));
    assert_eq!(cluster.get(0).app.barrier, None);
    cluster.network.heal();
    cluster.run_until(|it| it.get(0).app.barrier.is_some());
    assert_eq!(cluster.get(0).app.barrier, Some((BarrierId(1), 5)));
}

#[test]
fn a_barrier_waits_for_the_take_over() {
    let mut cluster = plain(3);
    cluster.commit(1);
    cluster.kill(0);
    cluster.at(1).core.barrier(BarrierId(1));
    cluster.run_until(|it| it.get(1).app.barrier.is_some());
    assert_eq!(cluster.get(1).app.barrier, Some((BarrierId(1), 1)));
    assert_eq!(cluster.reached("accepted value proposed again"), 1);
}

#[test]
fn a_follower_cut_off_from_the_leader_reads_through_a_peer() {
    let mut cluster = cluster(3, Durability::Memory, Settings::default());
    cluster.network.cut(0, 2);
    cluster.commit(4);
    cluster.at(2).core.barrier(BarrierId(1));
    cluster.run_until(|it| it.get(2).app.barrier.is_some());
    assert_eq!(cluster.get(2).app.barrier, Some((BarrierId(1), 4)));
}
