use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use htr_paxos::protocol::{Change, Disk, Event, Paxos, Protocol};
use htr_paxos::storage::{Folder, Identity, MemFs, Recovered};
use htr_paxos::testbed::member;
use htr_paxos::{BarrierId, Durability, Fatal, ReplicaId, Settings, Slot, Time};
use proptest::prelude::*;
use proptest::sample::Index;

use crate::harness::*;

/// The frames of a run with a barrier, a snapshot transfer, a new leader and a removal.
static FRAMES: LazyLock<Vec<(ReplicaId, ReplicaId, Bytes)>> = LazyLock::new(|| {
    let mut cluster = empty_cluster(3, Durability::Memory, tiny(), 1);
    cluster.network.tap = Some(Vec::new());
    cluster.commit(30);
    cluster.at(1).core.barrier(BarrierId(1));
    cluster.start(2);
    cluster.settle();
    cluster.administer(0, Change::Remove(ReplicaId(0))).unwrap();
    cluster.run_until(|it| it.get(0).app.stopped.is_some());
    cluster.network.tap.unwrap()
});

/// Feeds frames to the cluster that they came from, at its start. Nothing may panic.
fn feed(frames: impl Iterator<Item = (ReplicaId, ReplicaId, Bytes)>) -> usize {
    let mut cluster = cluster(3, Durability::Memory, tiny());
    let mut now = cluster.now;
    let refuse = |(from, to, frame): (ReplicaId, ReplicaId, Bytes)| {
        let core = &mut cluster.at(to.0).core;
        let refused = core.handle_message(now, from, frame).is_err();
        now = now + millis(20);
        core.handle_timeout(now);
        core.flush(now);
        while core.poll_event().is_some() || core.poll_transmit().is_some() {}
        assert!(core.status().log_bytes < 1 << 24);
        usize::from(refused)
    };
    frames.map(refuse).sum()
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(128) })]

    #[test]
    fn garbage_is_refused(frames in prop::collection::vec(any::<[u8; 40]>(), 50)) {
        // A leading 0 would mark a hello, which needs no cluster id.
        let garbage = frames.iter().map(|it| [&[it[0].max(1)], &it[..]].concat().into());
        prop_assert_eq!(feed(garbage.map(|frame| (ReplicaId(1), ReplicaId(0), frame))), 50);
    }

    #[test]
    fn cut_and_altered_frames_never_panic(
        edits in prop::collection::vec(any::<(Index, Index, u8, u8)>(), 200),
    ) {
        feed(edits.into_iter().map(|(which, at, byte, how)| {
            let (from, to, frame) = which.get(&FRAMES).clone();
            let (mut bytes, at) = (frame.to_vec(), at.index(frame.len()));
            match how % 4 {
                0 => bytes.truncate(at),
                // The largest number that a field can hold.
                1 => drop(bytes.splice(at..=at, [0xff; 9].into_iter().chain([1]))),
                _ => bytes[at] = byte,
            }
            (from, to, bytes.into())
        }));
    }

    #[test]
    fn a_record_of_a_newer_version_stops_the_replica(version in 1u8.., rest: Vec<u8>) {
        let fs = Arc::new(MemFs::new());
        let (mut folder, _) = Folder::open(fs.clone(), Identity::new("test", ReplicaId(0))).unwrap();
        folder.set_state(&[&[version.min(127)], &rest[..]].concat());
        folder.append(Slot(1), &[&rest]);
        folder.sync().unwrap();
        drop(folder);
        let (_disk, boot) = Disk::open(fs, "test", ReplicaId(0), Durability::Disk).unwrap();
        let mut paxos = Paxos::new(Time::ZERO, ReplicaId(0), vec![member(0)], Settings::default(), boot, 1);
        paxos.flush(Time::ZERO);
        prop_assert!(matches!(paxos.poll_event(), Some(Event::Stopped(Fatal::Undecodable(_)))));
        prop_assert!(paxos.poll_disk().is_none() && paxos.poll_event().is_none());
    }
}

/// Whether the only replica of a cluster stops once `change` has been made to its folder.
fn stops_after(change: impl FnOnce(&mut Folder, Recovered)) -> bool {
    let mut cluster = cluster(1, Durability::Disk, tiny());
    cluster.commit(40);
    cluster.run_for(seconds(1));
    cluster.crash(0);
    let owner = Identity::new("test", ReplicaId(0));
    let (mut folder, found) = Folder::open(cluster.disk(0).mount(), owner).unwrap();
    change(&mut folder, found);
    folder.sync().unwrap();
    drop(folder);
    cluster.disk(0).kill();
    cluster.start(0);
    cluster.run_for(seconds(1));
    let stopped = cluster.get(0).app.stopped.clone();
    stopped.is_some_and(|reason| reason.contains("cannot decode"))
}

#[test]
fn impossible_records_under_right_checksums_stop_the_replica() {
    assert!(!stops_after(|_, _| {}));
    assert!(stops_after(|folder, found| {
        folder.append(Slot(1 << 17), &[&found.records[0].1]);
    }));
    assert!(stops_after(|folder, found| {
        let meta = found.snapshot.unwrap().meta;
        folder
            .snapshots()
            .create(Slot(u64::MAX), meta)
            .finish()
            .unwrap();
    }));
    assert!(stops_after(|folder, found| {
        // The only voter's incarnation is the last field but for the empty list of removed ids.
        let state = found.state.unwrap();
        let address = state.windows(5).position(|it| it == b":7000").unwrap();
        folder.set_state(&[&state[..address + 5], &[1, 0, 0]].concat());
    }));
}
