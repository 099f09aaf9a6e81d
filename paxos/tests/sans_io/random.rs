//! Faults and changes of membership, drawn from a seed.
//!
//! `HTR_TEST_SEEDS` takes a count, or a range such as `83..84` to replay a failure.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use htr_paxos::{Change, Durability, ReplicaId};

use crate::world::{World, member};

fn seeds() -> Range<u64> {
    let text = std::env::var("HTR_TEST_SEEDS").unwrap_or("12".into());
    let (first, end) = text.split_once("..").unwrap_or(("0", &text));
    first.parse().unwrap()..end.parse().unwrap()
}

/// Asks every replica, since only the leader agrees. Once the change is made, all refuse.
fn administer(world: &mut World, change: &Option<Change>) {
    for id in world.ids() {
        world.call(id, |it| change.clone().map(|change| it.administer(change)));
    }
}

fn inject_fault(world: &mut World) {
    let id = world.random.choice(world.ids()).unwrap();
    let has_logs = world.durability == Durability::Disk;
    match world.random.u32(..1000) {
        0..6 if has_logs => world.crash(id),
        6..10 if has_logs => world.ids().into_iter().for_each(|id| world.crash(id)),
        10..90 => world.start(id),
        90..94 => _ = world.isolated.insert(id),
        94..100 => world.isolated.clear(),
        100..104 => {
            let until = world.now + Duration::from_millis(world.random.u64(..1500));
            world
                .process(id)
                .into_iter()
                .for_each(|it| it.busy_until = until);
        }
        104..108 => _ = world.call(id, |it| it.request_snapshot()),
        108..111 => administer(world, &Some(Change::Transfer(id))),
        111..200 => world.read(id),
        _ => {}
    }
}

/// Ends all faults, and runs until a new value has reached every member.
fn converge(world: &mut World, change: &Option<Change>) {
    world.is_stormy = false;
    world.isolated.clear();
    world.ids().into_iter().for_each(|id| world.start(id));
    let before = world.decisions.len();
    for step in 0..10_000 {
        let is_pending =
            matches!(change, Some(Change::Remove(id)) if world.machines.contains_key(id));
        if world.decisions.len() > before && !is_pending && world.has_converged() {
            return;
        }
        if step % 20 == 0 {
            administer(world, change);
            world.propose();
        }
        world.step();
    }
    panic!("no convergence: {:#?}", Vec::from_iter(world.statuses()));
}

fn run(seed: u64) -> World {
    let durability = [Durability::Memory, Durability::Disk][usize::from(!seed.is_multiple_of(5))];
    let mut world = World::new(seed, 3 + seed % 3, durability);
    for round in 0..5 {
        let (some, new) = (
            world.random.choice(world.ids()).unwrap(),
            ReplicaId(10 + round),
        );
        let change = match world.random.u8(..4) {
            _ if round == 0 => None,
            0 => {
                world.install_joining(new);
                world.reached.insert("member added");
                Some(Change::Add(member(new)))
            }
            1 if world.machines.len() > 3 => Some(Change::Remove(some)),
            2 => {
                world.install_joining(some);
                world.reached.insert("log lost");
                None
            }
            _ => None,
        };
        world.is_stormy = true;
        for _ in 0..600 {
            inject_fault(&mut world);
            match world.random.u8(..100) {
                0 => administer(&mut world, &change),
                1..40 => world.propose(),
                _ => {}
            }
            world.step();
        }
        converge(&mut world, &change);
    }
    world
}

#[test]
fn replicas_agree_and_converge_whatever_is_lost_short_of_a_persisted_record() {
    let mut reached = BTreeSet::new();
    for seed in seeds() {
        println!("seed {seed}");
        reached.append(&mut run(seed).reached);
    }
    let all = [
        "barrier passed",
        "log lost",
        "log trimmed",
        "member added",
        "member removed",
        "snapshot from a peer",
        "snapshot from the log",
        "snapshot put off",
        "snapshot without a log",
        "write lost in a crash",
    ];
    if seeds().count() >= 12 {
        assert_eq!(reached, all.into());
    }
}

#[test]
fn a_seed_decides_the_whole_run() {
    let logs = |world: World| Vec::from_iter(world.machines.into_values().map(|it| it.log));
    assert!(logs(run(1)) == logs(run(1)));
}
