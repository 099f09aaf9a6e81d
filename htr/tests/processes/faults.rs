//! Signals and lost disks.

use std::fs;

use htr::{Durability, Options};
use rustix::process::Signal;

use crate::rig::ledger::{Append, Count, Entries, WRITERS};
use crate::rig::load::Load;
use crate::rig::replica::{Program, Setup};
use crate::rig::{PATIENCE, Rig};

/// Enough commits to pass a snapshot.
pub const STRETCH: u64 = 600;

pub fn setup(durability: Durability) -> Setup {
    Setup {
        durability,
        program: Program::Ledger,
        keys: 1000,
        log_bytes: 16 << 10,
    }
}

/// Each replica has a client of its own, which fails over to the others.
pub fn load(rig: &Rig) -> Load {
    let clients = [[0, 1, 2], [1, 2, 0], [2, 0, 1]].map(|ids| rig.client(&ids));
    let load = Load::start(&clients, WRITERS, 6);
    load.await_commits(STRETCH);
    load
}

/// Every replica holds the acknowledged appends, each once, in each writer's order, and all
/// replicas in the same order.
pub fn verify(rig: &Rig, load: Load) {
    let acknowledged = load.finish();
    let fresh = Options::new().timeout(PATIENCE).linearizable();
    let ledgers = [0, 1, 2].map(|id| rig.client(&[id]).with(fresh).execute(Entries).unwrap());
    assert!(
        ledgers[0] == ledgers[1] && ledgers[1] == ledgers[2],
        "the replicas differ"
    );
    for (writer, count) in acknowledged.into_iter().enumerate() {
        let own = ledgers[0].iter().filter(|entry| entry.0 == writer);
        assert!(own.map(|entry| entry.1).eq(1..=count), "writer {writer}");
    }
}

fn kill_one_at_a_time(durability: Durability) {
    let mut rig = Rig::on_loopback(setup(durability));
    let load = load(&rig);
    for distance_from_leader in [1, 0, 0] {
        let victim = (rig.leader() + distance_from_leader) % 3;
        rig.end(&[victim], Signal::KILL);
        load.await_commits(STRETCH);
        rig.start(victim);
        rig.await_whole();
    }
    verify(&rig, load);
}

pub fn killing_a_follower_or_the_leader_loses_nothing_in_memory() {
    kill_one_at_a_time(Durability::Memory);
}

pub fn killing_a_follower_or_the_leader_loses_nothing_on_disk() {
    kill_one_at_a_time(Durability::Disk);
}

pub fn killing_all_loses_nothing_on_disk() {
    let mut rig = Rig::on_loopback(setup(Durability::Disk));
    let load = load(&rig);
    for _ in 0..3 {
        rig.end(&[0, 1, 2], Signal::KILL);
        (0..3).for_each(|id| rig.start(id));
        load.await_commits(STRETCH);
    }
    verify(&rig, load);
}

pub fn a_wiped_or_damaged_replica_recovers_from_its_peers() {
    let mut rig = Rig::on_loopback(setup(Durability::Disk));
    let load = load(&rig);
    for wipe in [true, false] {
        let victim = rig.leader();
        rig.end(&[victim], Signal::KILL);
        for file in fs::read_dir(rig.data(victim)).unwrap() {
            let path = file.unwrap().path();
            let bytes = fs::read(&path).unwrap();
            match wipe {
                true => fs::remove_file(path).unwrap(),
                false => fs::write(path, &bytes[..bytes.len().min(60)]).unwrap(),
            }
        }
        rig.start(victim);
        rig.await_whole();
        load.await_commits(STRETCH);
    }
    verify(&rig, load);
}

pub fn a_rolling_restart_fails_no_request() {
    let mut rig = Rig::on_loopback(setup(Durability::Disk));
    let load = load(&rig);
    for id in 0..3 {
        rig.end(&[id], Signal::TERM);
        rig.start(id);
        rig.await_whole();
        load.await_commits(STRETCH);
    }
    verify(&rig, load);
}

pub fn a_paused_leader_serves_no_stale_read_and_loses_no_session() {
    let rig = Rig::on_loopback(setup(Durability::Memory));
    let old = rig.leader();
    let (loyal, other) = (rig.client(&[old]), rig.client(&[(old + 1) % 3]));
    assert_eq!(loyal.execute(Append(0)), Ok(1));
    rig.signal(old, Signal::STOP);
    assert_eq!(other.execute(Append(0)), Ok(2));
    let read = loyal
        .with(Options::new().timeout(PATIENCE).linearizable())
        .submit(Count(0));
    rig.signal(old, Signal::CONT);
    assert_eq!(read.wait(), Ok(2));
    assert_eq!(loyal.execute(Append(0)), Ok(3));
}
