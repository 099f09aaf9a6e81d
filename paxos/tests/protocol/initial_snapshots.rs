use std::io::{self, Read};

use htr_paxos::protocol::{InitialSnapshotError, write_initial_snapshot};
use htr_paxos::storage::Identity;
use htr_paxos::{Durability, ReplicaId, Settings, Time};

use crate::harness::*;

fn prepare(
    cluster: &mut Cluster,
    id: u64,
    number: u64,
    rest: impl Read,
) -> Result<(), InitialSnapshotError> {
    let (fs, identity) = (
        cluster.disk(id).mount(),
        Identity::new("test", ReplicaId(id)),
    );
    write_initial_snapshot(
        fs,
        identity,
        number,
        b"meta",
        &mut number.to_le_bytes().chain(rest),
    )
}

/// Starts a replica anew, with a first state that holds one number.
fn replace(cluster: &mut Cluster, id: u64, number: Option<u64>) {
    cluster.wipe(id);
    if let Some(number) = number {
        prepare(cluster, id, number, io::empty()).unwrap();
    }
    cluster.start(id);
}

fn restored_with(numbers: [Option<u64>; 3]) -> Cluster {
    let mut cluster = empty_cluster(3, Durability::Disk, Settings::default(), 1);
    (0..)
        .zip(numbers)
        .for_each(|(id, number)| replace(&mut cluster, id, number));
    cluster
}

#[test]
fn members_bootstrap_on_their_initial_snapshot_whenever_the_power_fails() {
    for steps in (0..120).step_by(3) {
        let mut cluster = restored_with([Some(7); 3]);
        (0..steps).for_each(|_| assert!(cluster.step(Time::NEVER)));
        (0..3).for_each(|id| cluster.crash(id));
        (0..3).for_each(|id| cluster.start(id));
        cluster.assert_converges();
        assert_eq!((cluster.ledger[0], cluster.ledger.len()), (7, 2));
    }
}

#[test]
fn members_with_different_initial_snapshots_form_no_cluster() {
    for numbers in [
        [None, Some(7), Some(7)],
        [Some(7), Some(7), None],
        [Some(7), Some(8), Some(7)],
    ] {
        let mut cluster = restored_with(numbers);
        cluster.run_for(seconds(3));
        assert!((0..3).all(|id| cluster.status(id).cluster.is_none()));
        assert!(cluster.ledger.is_empty());
    }
}

#[test]
fn a_replaced_member_of_a_running_cluster_recovers_whatever_its_initial_snapshot() {
    for first in [None, Some(7)] {
        let mut cluster = restored_with([first; 3]);
        for number in [None, Some(7), Some(8)] {
            cluster.commit(2);
            replace(&mut cluster, 2, number);
            cluster.assert_converges();
            cluster.crash(2);
            cluster.start(2);
            cluster.assert_converges();
        }
        assert_eq!(cluster.ledger.len(), 12 + first.iter().len());
    }
}

#[test]
fn a_folder_that_holds_data_is_refused_unchanged() {
    let mut cluster = plain(1);
    cluster.commit(1);
    cluster.crash(0);
    let disk = cluster.disk(0);
    for state in ["sound", "damaged", "set aside"] {
        if state == "damaged" {
            disk.overwrite(&disk.files().pop_first().unwrap().0, None);
        } else if state == "set aside" {
            cluster.start(0);
            cluster.crash(0);
        }
        let before = disk.files();
        assert!(matches!(
            prepare(&mut cluster, 0, 7, io::empty()),
            Err(InitialSnapshotError::NotEmpty(_))
        ));
        assert_eq!(disk.files(), before);
    }
}

#[test]
fn a_failed_copy_leaves_no_initial_snapshot() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }
    let mut cluster = empty_cluster(1, Durability::Disk, Settings::default(), 1);
    cluster.wipe(0);
    assert!(matches!(
        prepare(&mut cluster, 0, 7, Broken),
        Err(InitialSnapshotError::Copy(_))
    ));
    prepare(&mut cluster, 0, 8, io::empty()).unwrap();
    cluster.start(0);
    cluster.assert_converges();
    assert_eq!(cluster.ledger[0], 8);
}
