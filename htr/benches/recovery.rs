//! Fail-over, rejoining, snapshots and restarts of real processes. It reads `/proc`, so it needs
//! Linux. Name `failover`, `rejoin`, `snapshot` or `restart` to run only that.

#[allow(dead_code, reason = "the process tests use the rest")]
#[path = "../tests/processes/rig/mod.rs"]
mod rig;

use std::fs;
use std::time::{Duration, Instant};

use htr::{Durability, Options};
use rig::ledger::Count;
use rig::load::Load;
use rig::replica::{Program, Setup};
use rig::{PATIENCE, Rig, eventually};
use rustix::process::Signal;

/// The table of the Complex scenario.
const KEYS: usize = 10_240_000;
const IN_FLIGHT: usize = 256;
const LOG_BYTES: usize = 16 << 20;

fn main() {
    rig::replica::run_if_asked();
    let names: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| !it.starts_with('-'))
        .collect();
    let wanted = |name| names.is_empty() || names.iter().any(|it| it == name);
    for durability in [Durability::Disk, Durability::Memory] {
        if wanted("failover") {
            failover(durability);
        }
        if wanted("rejoin") {
            rejoin(durability);
        }
    }
    if wanted("snapshot") {
        snapshot();
    }
    if wanted("restart") {
        [KEYS, 10 * KEYS].into_iter().for_each(restart);
    }
}

fn start(durability: Durability, keys: usize, ids: &[usize]) -> (Rig, Load) {
    let rig = Rig::on_loopback(Setup {
        durability,
        program: Program::Ledger,
        keys,
        log_bytes: LOG_BYTES,
    });
    let load = Load::start(&[rig.client(ids)], 0, IN_FLIGHT);
    load.await_commits(10_000);
    (rig, load)
}

fn is_writing_snapshot(rig: &Rig) -> bool {
    let threads =
        (0..3).flat_map(|id| fs::read_dir(format!("/proc/{}/task", rig.pid(id))).unwrap());
    let mut names = threads
        .flatten()
        .flat_map(|it| fs::read_to_string(it.path().join("comm")));
    names.any(|name| name.trim() == "htr-snapshot")
}

fn await_caught_up(rig: &Rig, id: usize) {
    let fresh = Options::new().timeout(PATIENCE).linearizable();
    rig.client(&[id]).with(fresh).execute(Count(0)).unwrap();
}

fn failover(durability: Durability) {
    let (mut rig, load) = start(durability, 1_000_000, &[0, 1, 2]);
    let mut gaps: Vec<_> = (0..15)
        .map(|_| {
            let leader = rig.leader();
            load.take_longest_gap();
            rig.end(&[leader], Signal::KILL);
            load.await_commits(4 * IN_FLIGHT as u64);
            let gap = load.take_longest_gap();
            rig.start(leader);
            rig.await_whole();
            load.await_commits(10_000);
            gap
        })
        .collect();
    load.finish();
    gaps.sort();
    println!(
        "failover, {durability}: a client's writes resume after kill -9 of the leader in {:.0?} \
         (median of 15), {:.0?} at worst",
        gaps[7], gaps[14]
    );
}

fn rejoin(durability: Durability) {
    let (mut rig, load) = start(durability, KEYS, &[0]);
    // Past the retained log, so that only a snapshot can bring the replica back.
    load.await_commits(500_000);
    rig.end(&[2], Signal::KILL);
    if durability == Durability::Disk {
        fs::remove_dir_all(rig.data(2)).unwrap();
    }
    let (began, before) = (Instant::now(), load.commits());
    rig.start(2);
    rig.await_whole();
    await_caught_up(&rig, 2);
    let (took, commits) = (began.elapsed(), load.commits() - before);
    println!(
        "rejoin, {durability}: a wiped replica votes and is current after {took:.2?}, beside \
         {:.0} commits/s; its peak memory is {:.0} MiB",
        commits as f64 / took.as_secs_f64(),
        rig.mebibytes(2, "VmHWM:")
    );
    load.finish();
}

fn snapshot() {
    let (rig, load) = start(Durability::Disk, KEYS, &[0]);
    let peak = |field| {
        (0..3)
            .map(|id| rig.mebibytes(id, field))
            .fold(0.0, f64::max)
    };
    for round in 1..=3 {
        load.take_longest_gap();
        let mut before = 0.0;
        eventually("a snapshot begins", || {
            let resident = peak("VmRSS:");
            let writing = is_writing_snapshot(&rig);
            before = if writing { before } else { resident };
            std::thread::sleep(Duration::from_millis(15));
            writing.then_some(())
        });
        // The capture came before the thread was seen, so count the time until then as well.
        let (began, until_seen) = (Instant::now(), load.take_longest_gap());
        eventually("it ends", || (!is_writing_snapshot(&rig)).then_some(()));
        let took = began.elapsed();
        load.await_commits(10_000);
        println!(
            "snapshot {round}: {took:.2?} on all replicas; longest gap between commits {:.1?} \
             during it, {until_seen:.1?} up to its start; memory {before:.0} MiB before, peak {:.0}",
            load.take_longest_gap(),
            peak("VmHWM:")
        );
    }
    load.finish();
}

fn restart(keys: usize) {
    let (mut rig, load) = start(Durability::Disk, keys, &[0]);
    eventually("a snapshot begins", || {
        is_writing_snapshot(&rig).then_some(())
    });
    load.finish();
    eventually("it ends", || (!is_writing_snapshot(&rig)).then_some(()));
    let follower = (rig.leader() + 1) % 3;
    rig.end(&[follower], Signal::KILL);
    let began = Instant::now();
    rig.start(follower);
    await_caught_up(&rig, follower);
    println!(
        "restart, {keys} keys: current after {:.2?}; memory {:.0} MiB, peak {:.0}",
        began.elapsed(),
        rig.mebibytes(follower, "VmRSS:"),
        rig.mebibytes(follower, "VmHWM:")
    );
}
