//! Changes of membership and leadership through a replica's handle.

use std::thread;
use std::time::Duration;

use htr_tob::{
    Broadcast, Change, ChangeError, ChangeRefusal, Cluster, Control, Durability, Inline, Member,
    ReplicaId, Role,
};

use crate::harness::{DEADLINE, Group, Note, Port, member, wait_for};

/// Asks whoever leads, again while the answer is only "not now" or "not me".
fn at_leader(
    group: &Group,
    change: impl Fn(&Control) -> Result<(), ChangeError>,
) -> Result<(), ChangeError> {
    use ChangeRefusal::{Busy, NotLeader};
    let mut result = Ok(());
    wait_for("a leader's verdict", || {
        result = change(group[group.leader()].sender.control());
        !matches!(result, Err(ChangeError::Refused(Busy | NotLeader { .. })))
    });
    result
}

#[test]
fn a_replica_joins_and_the_leader_is_removed() {
    let mut group = Group::plan(3, Durability::Disk).with_short_log();
    group.start_all();
    group[0].send(0, 2000, 100);
    group.agree_on([(0, 2000)]);

    group.ports.push(Port::reserve());
    let newcomer = member(3, &group.ports[3]);
    at_leader(&group, |control| {
        control.add_member(newcomer.clone(), DEADLINE)
    })
    .unwrap();
    let members = group.cluster.members().iter().cloned().chain([newcomer]);
    group.cluster = Cluster::new("demo", members).unwrap();
    group.start_with(3, |config| config.join(true));
    wait_for("the promotion", || group[3].role() == Role::Follower);

    let old = group.leader();
    at_leader(&group, |control| {
        control.remove_member(ReplicaId(old as u64), DEADLINE)
    })
    .unwrap();
    wait_for("its stop", || group[old].state.lock().stopped.is_some());
    assert!(
        group[old]
            .state
            .lock()
            .stopped
            .as_ref()
            .unwrap()
            .contains("removed")
    );
    group.halt(old);
    group.halt((old + 1) % 3);
    group[3].send(1, 100, 100);
    group.agree_on([(0, 2000), (1, 100)]);
}

#[test]
fn a_change_that_cannot_be_made_is_refused_with_the_reason() {
    let (group, port) = (Group::running(3, Durability::Memory), Port::reserve());
    let add = |member: Member| at_leader(&group, |c| c.add_member(member.clone(), DEADLINE));
    assert_eq!(
        add(member(1, &port)),
        Err(ChangeRefusal::IdInUse(ReplicaId(1)).into())
    );
    assert!(matches!(
        add(Member::new(ReplicaId(5), "no port")),
        Err(ChangeError::Address(_))
    ));
    let removal = at_leader(&group, |control| {
        control.remove_member(ReplicaId(5), DEADLINE)
    });
    assert_eq!(removal, Err(ChangeRefusal::NotMember(ReplicaId(5)).into()));

    group[0].sender.shutdown();
    let stopped = group[0]
        .sender
        .control()
        .remove_member(ReplicaId(1), DEADLINE);
    assert_eq!(stopped, Err(ChangeError::Stopped));
}

/// A group in which no election comes by itself while a test waits.
fn calm_group() -> Group {
    let mut group = Group::plan(3, Durability::Memory);
    group.settings.election_timeout = DEADLINE;
    group.start_all();
    group[0].send(0, 100, 8);
    group.agree_on([(0, 100)]);
    group
}

#[test]
fn leadership_is_transferred_to_the_replica_named() {
    let group = calm_group();
    let heir = (group.leader() + 1) % 3;
    at_leader(&group, |c| {
        c.transfer_leadership(ReplicaId(heir as u64), DEADLINE)
    })
    .unwrap();
    assert_eq!(group.leader(), heir);
}

#[test]
fn a_leader_that_shuts_down_hands_over_first() {
    let mut group = calm_group();
    let old = group.leader();
    group[old].sender.shutdown();
    // Its last view of the cluster already shows the heir.
    let heir = group[old].sender.status().leader.unwrap().0 as usize;
    assert_ne!(heir, old);
    group.halt(old);
    assert_eq!(group.leader(), heir);
}

#[test]
fn a_transfer_that_is_given_up_for_a_slow_successor_is_asked_for_again() {
    let mut group = Group::plan(3, Durability::Memory);
    let mut slow = Inline::start(group.config(0)).unwrap();
    (1..3).for_each(|id| group.start(id));
    let turn = |slow: &mut Inline| {
        slow.turn(Duration::from_millis(1));
        while slow.try_recv().is_some() {}
    };
    let mut sent = 0;
    let mut commit = || {
        let note = Note {
            stream: 0,
            number: sent,
        };
        group[1].sender.send(&note.encode(8)).unwrap();
        sent += 1;
        group.agree_on([(0, sent)]);
    };
    wait_for("a transfer that was begun", || {
        let mut leader = None;
        wait_for("another leader", || {
            turn(&mut slow);
            let _ = slow.administer(Change::Transfer(ReplicaId(1)));
            leader = (1..3).find(|&id| group[id].role() == Role::Leader);
            leader.is_some() && slow.status().role == Role::Follower
        });
        // The successor stands still from here, and so lacks this message.
        commit();
        let control = group[leader.unwrap()].sender.control().clone();
        let transfer = thread::spawn(move || control.transfer_leadership(ReplicaId(0), DEADLINE));
        let is_missed = |id: usize| group[id].sender.status().unreachable == [ReplicaId(0)];
        wait_for("its silence to be noticed", || (1..3).all(is_missed));
        // Nothing is decided until the hand-over has been given up.
        commit();
        while !transfer.is_finished() {
            turn(&mut slow);
        }
        match transfer.join().unwrap() {
            Err(ChangeError::Refused(_)) => false,
            begun => begun.map(|()| true).unwrap(),
        }
    });
}
