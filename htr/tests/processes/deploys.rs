//! One service goes through three versions under load, and survives requests that poison it.

use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
use std::thread;

use htr::{Cause, Client, Durability, Error, Options, Slot};
use rustix::process::Signal;

use crate::rig::bank::{Balance, v1};
use crate::rig::replica::{Program, Setup};
use crate::rig::{PATIENCE, Rig, eventually};

const ACCOUNTS: usize = 6;
const ALL: [usize; 3] = [0, 1, 2];

fn rig(durability: Durability, program: Program) -> Rig {
    Rig::on_loopback(Setup {
        durability,
        program,
        keys: 0,
        log_bytes: 1 << 20,
    })
}

/// Keeps one deposit in flight for each account, from clients with the types of version 1, while
/// `deploy` runs. That is given a function which waits for more commits to every account.
fn under_load(rig: &mut Rig, deploy: impl FnOnce(&mut Rig, &dyn Fn())) {
    let (stop, balances) = (AtomicBool::new(false), [0; ACCOUNTS].map(AtomicI32::new));
    let clients = [[0, 1, 2], [1, 2, 0], [2, 0, 1]].map(|ids| rig.client::<v1::Bank>(&ids));
    thread::scope(|scope| {
        for ((account, balance), client) in (0..).zip(&balances).zip(clients.iter().cycle()) {
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(Relaxed) {
                    let answer = client.execute(v1::Deposit { account, cents: 1 });
                    assert_eq!(answer, Ok(balance.fetch_add(1, Relaxed) + 1));
                }
            });
        }
        let await_commits = || {
            for balance in &balances {
                let goal = balance.load(Relaxed) + 10;
                eventually("deposits go on", || {
                    (balance.load(Relaxed) >= goal).then_some(())
                });
            }
        };
        let deployed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            await_commits();
            deploy(rig, &await_commits);
            await_commits();
        }));
        stop.store(true, Relaxed);
        deployed.unwrap();
    });
    for id in ALL {
        for (account, balance) in (0..).zip(&balances) {
            assert_eq!(
                linearizable(rig, id).execute(Balance(account)),
                Ok(balance.load(Relaxed))
            );
        }
    }
}

fn linearizable(rig: &Rig, id: usize) -> Client<v1::Bank> {
    let client = rig.client(&[id]);
    client.with(Options::new().timeout(PATIENCE).linearizable())
}

fn roll(durability: Durability, signal: Signal) {
    under_load(
        &mut rig(durability, Program::Bank1),
        |rig, await_commits| {
            for (switches, program) in [(1, Program::Bank2), (2, Program::Bank3)] {
                rig.setup.program = program;
                for id in ALL {
                    rig.end_anyhow(&[id], signal);
                    rig.start(id);
                    rig.await_voter(id);
                    await_commits();
                    // The last replica with the old program holds the state until the switch.
                    if id == 1 && switches == 2 {
                        eventually("the switch", || {
                            (rig.admin().schema().ok()?.switches == switches).then_some(())
                        });
                    }
                }
                rig.await_switches(switches);
            }
        },
    );
}

pub fn a_rolling_deploy_of_three_versions_fails_no_request() {
    roll(Durability::Disk, Signal::TERM);
}

pub fn a_rolling_deploy_by_kill_fails_no_request() {
    roll(Durability::Disk, Signal::KILL);
}

pub fn a_rolling_deploy_in_memory_fails_no_request() {
    roll(Durability::Memory, Signal::KILL);
}

pub fn stopping_all_and_starting_all_under_load_fails_no_request() {
    under_load(
        &mut rig(Durability::Disk, Program::Bank1),
        |rig, await_commits| {
            let steps = [
                (1, Program::Bank2, Signal::KILL),
                (2, Program::Bank3, Signal::TERM),
            ];
            for (switches, program, signal) in steps {
                rig.end(&ALL, signal);
                rig.setup.program = program;
                ALL.into_iter().for_each(|id| rig.start(id));
                rig.await_switches(switches);
                await_commits();
            }
        },
    );
}

/// The slot that every member's status names for the poison, once they all do.
fn poisoned_slot(rig: &Rig, words: &str) -> Option<Slot> {
    let members = rig.admin().status().ok()?;
    let problems = members
        .iter()
        .map(|it| it.problem.as_deref().filter(|it| it.contains(words)));
    let problem = problems.collect::<Option<Vec<_>>>()?[0];
    let slot = problem
        .strip_prefix("transaction `poison` in slot ")?
        .split(' ')
        .next()?;
    slot.parse().ok().map(Slot)
}

fn poison(durability: Durability, poison: v1::Poison, words: &str) {
    let mut rig = rig(durability, Program::Bank1InSmMode);
    let client = rig.client::<v1::Bank>(&ALL);
    let deposit = || v1::Deposit {
        account: 0,
        cents: 1,
    };
    assert_eq!(client.execute(deposit()), Ok(1));
    assert!(rig.admin().skip(Slot(1)).is_err());
    let poisoned = client.submit(poison);
    let mut restarts = 0;
    let slot = eventually("every replica names it", || {
        for id in ALL {
            if rig.has_ended(id) {
                rig.start(id);
                restarts += 1;
            }
        }
        poisoned_slot(&rig, words)
    });
    assert!(restarts <= 9, "{restarts} crashes");
    let behind = client.submit(deposit());
    assert_eq!(rig.admin().skip(slot).unwrap(), "poison");
    assert_eq!(poisoned.wait(), Err(Error::NotApplied(Cause::Cancelled)));
    assert_eq!(behind.wait(), Ok(2));

    // Neither a restart nor a replica without state meets it again.
    rig.end(&[0], Signal::KILL);
    rig.start(0);
    rig.await_whole();
    rig.end(&[1], Signal::TERM);
    drop(std::fs::remove_dir_all(rig.data(1)));
    rig.start(1);
    for id in ALL {
        assert_eq!(linearizable(&rig, id).execute(Balance(0)), Ok(2));
    }
}

pub fn a_request_that_overflows_the_stack_is_held_back_and_skipped() {
    poison(Durability::Disk, v1::Poison::Overflow, "has killed");
}

pub fn a_request_that_hangs_is_named_and_skipped_without_a_restart() {
    poison(Durability::Disk, v1::Poison::Hang, "running");
}

pub fn a_request_that_hangs_is_skipped_in_memory_too() {
    poison(Durability::Memory, v1::Poison::Hang, "running");
}
