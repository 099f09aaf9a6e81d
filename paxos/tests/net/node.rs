//! Starting and stopping a replica, and the replicated log on its own.

use std::io::{Read, Write};
use std::time::Duration;

use htr_paxos::protocol::Event;
use htr_paxos::{
    BarrierId, Cluster, Config, Durability, Member, NetworkSettings, Node, ProposeError, ReplicaId,
    Role, Settings, Slot, StartError,
};

use crate::harness::{CHILDREN, DEADLINE, NAME, ONE, alone, listener, wait_for};

fn propose(node: &Node, value: Vec<u8>) -> Slot {
    let mut slot = None;
    wait_for("the proposal to be taken", || {
        slot = node.propose(value.clone()).ok();
        slot.is_some()
    });
    slot.unwrap()
}

fn start_error(config: Config) -> String {
    htr_paxos::start(config).unwrap_err().to_string()
}

#[test]
fn a_wrong_configuration_is_explained() {
    let plain = || alone(|cluster| cluster);
    assert!(start_error(plain().durability(Durability::Disk)).contains("needs a data folder"));
    assert!(start_error(plain().join(true)).contains("no cluster to join"));
    let stranger = Config::new(plain().cluster().clone(), ReplicaId(7));
    assert!(start_error(stranger).contains("has no replica 7"));
    let mut network = NetworkSettings::default();
    network.peer_timeout = Duration::ZERO;
    assert!(start_error(plain().network(network)).contains("`peer_timeout`"));
    let mut settings = Settings::default();
    settings.message_bytes_max = usize::MAX;
    assert!(start_error(plain().settings(settings)).contains("`message_bytes_max`"));
}

#[cfg(not(feature = "tls"))]
#[test]
fn a_cluster_with_tls_does_not_start_without_the_feature() {
    assert!(start_error(alone(|cluster| cluster.tls("certs"))).contains("cargo feature `tls`"));
}

#[test]
fn a_port_in_use_is_named() {
    let (_taken, address) = listener();
    let cluster = Cluster::new(NAME, [Member::new(ONE, &address)]).unwrap();
    let error = htr_paxos::start(Config::new(cluster, ONE).durability(Durability::Memory));
    assert!(matches!(error, Err(StartError::Listen { address: named, .. }) if named == address));
}

#[test]
fn dropping_the_events_stops_the_replica() {
    let (node, events) = htr_paxos::start(alone(|cluster| cluster)).unwrap();
    propose(&node, vec![1]);
    drop(events);
    wait_for("the stop", || {
        node.propose(vec![2]) == Err(ProposeError::NotLeader { leader: None })
    });
}

#[test]
fn only_the_leader_proposes_and_a_barrier_follows_what_was_decided() {
    let ports = [listener(), listener(), listener()];
    let members = (1..)
        .zip(&ports)
        .map(|(id, (_, address))| Member::new(ReplicaId(id), address));
    let cluster = Cluster::new(NAME, members).unwrap();
    let mut settings = Settings::default();
    settings.election_timeout = Duration::from_secs(3);
    let start = |(id, (listener, _))| {
        let config = Config::new(cluster.clone(), ReplicaId(id)).settings(settings.clone());
        htr_paxos::start(config.listener(listener).durability(Durability::Memory)).unwrap()
    };
    let mut replicas: Vec<_> = (1..).zip(ports).map(start).collect();
    wait_for("a leader and followers", || {
        replicas.sort_by_key(|(node, _)| node.status().role != Role::Leader);
        let roles = replicas.iter().map(|(node, _)| node.status().role);
        roles.eq([Role::Leader, Role::Follower, Role::Follower])
    });
    let [(leader, at_leader), (follower, at_follower), _] = &mut replicas[..] else {
        unreachable!()
    };
    assert!(matches!(
        follower.propose("no"),
        Err(ProposeError::NotLeader { .. })
    ));

    let slot = propose(leader, b"yes".into());
    let is_ours = |event| matches!(event, Some(Event::Decided { slot: s, value, .. }) if s == slot && value == "yes");
    assert!(is_ours(at_leader.recv_timeout(DEADLINE)));
    follower.barrier(BarrierId(1));
    assert!(is_ours(at_follower.recv_timeout(DEADLINE)));
    assert!(matches!(
        at_follower.recv_timeout(DEADLINE),
        Some(Event::Barrier(BarrierId(1)))
    ));
}

#[test]
fn a_restart_restores_the_snapshot_and_replays_the_rest() {
    let _no_children = CHILDREN.read();
    let dir = tempfile::tempdir().unwrap();
    let mut settings = Settings::default();
    settings.snapshot_interval_bytes = 4000;
    let start = || {
        let config = alone(|cluster| cluster)
            .durability(Durability::Disk)
            .data_dir(dir.path());
        htr_paxos::start(config.settings(settings.clone())).unwrap()
    };
    // The state is the first byte of each value. Returns whether it came from a snapshot.
    let apply = |node: &Node, event: Option<Event>, state: &mut Vec<u8>| {
        match event.expect("an event") {
            Event::Decided { value, .. } => state.push(value[0]),
            Event::TakeSnapshot(request) => {
                let mut writer = request.writer(&[]);
                node.snapshot_written(writer.write_all(state).and_then(|()| writer.finish()));
            }
            Event::Restore { mut reader, .. } => return reader.read_to_end(state).unwrap() > 0,
            other => panic!("unexpected {other:?}"),
        }
        false
    };

    let ((node, mut events), mut state) = (start(), Vec::new());
    for number in 0..30 {
        propose(&node, vec![number; 500]);
        while state.last() != Some(&number) {
            apply(&node, events.recv_timeout(DEADLINE), &mut state);
        }
    }
    assert!(
        node.control()
            .wait_until(DEADLINE, |status| status.snapshot.is_some())
    );
    drop((node, events));

    let ((node, mut events), mut recovered) = (start(), Vec::new());
    assert!(apply(&node, events.recv_timeout(DEADLINE), &mut recovered));
    while recovered.len() < state.len() {
        apply(&node, events.recv_timeout(DEADLINE), &mut recovered);
    }
    assert_eq!(recovered, state);
}
