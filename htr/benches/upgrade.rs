//! Rolling deploys of real processes under load: how long commits pause, and how much memory a
//! migration takes. It reads `/proc`, so it needs Linux. Its arguments are numbers of accounts.

#[allow(dead_code, reason = "the process tests use the rest")]
#[path = "../tests/processes/rig/mod.rs"]
mod rig;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use htr::Durability;
use rig::bank::v1;
use rig::replica::{Program, Setup};
use rig::{Rig, eventually};
use rustix::process::Signal;

fn main() {
    rig::replica::run_if_asked();
    let mut sizes: Vec<usize> = std::env::args().flat_map(|it| it.parse()).collect();
    if sizes.is_empty() {
        sizes = vec![1_000_000, 10_000_000];
    }
    for keys in sizes {
        let mut rig = Rig::on_loopback(Setup {
            durability: Durability::Disk,
            program: Program::Bank1,
            keys,
            log_bytes: 64 << 20,
        });
        rig.admin().snapshot().unwrap();
        for (switches, what, program) in [
            (1, "everyday", Program::Bank2),
            (2, "migration", Program::Bank3),
        ] {
            let before = rig.mebibytes(0, "VmRSS:");
            rig.setup.program = program;
            let pause = longest_pause(&mut rig, switches);
            let most = |field| {
                [0, 1]
                    .map(|id| rig.mebibytes(id, field))
                    .into_iter()
                    .fold(0.0, f64::max)
            };
            println!(
                "{what}, {keys} accounts: longest pause {pause:.2?}; memory {before:.0} MiB before, \
                 peak {:.0}, {:.0} after",
                most("VmHWM:"),
                most("VmRSS:")
            );
        }
    }
}

/// Replaces each replica in turn, while a client makes one deposit after another.
fn longest_pause(rig: &mut Rig, switches: u64) -> Duration {
    let (client, stop) = (rig.client::<v1::Bank>(&[2, 1, 0]), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut longest = Duration::ZERO;
            while !stop.load(Relaxed) {
                let began = Instant::now();
                client
                    .execute(v1::Deposit {
                        account: 0,
                        cents: 1,
                    })
                    .unwrap();
                longest = longest.max(began.elapsed());
            }
            longest
        });
        for id in 0..3 {
            rig.end_anyhow(&[id], Signal::TERM);
            rig.start(id);
            rig.await_voter(id);
            let problem = || {
                rig.admin()
                    .status()
                    .ok()
                    .map(|mut it| it.remove(id).problem)
            };
            eventually("it has read its folder", || {
                problem()?
                    .is_none_or(|it| it.contains("majority"))
                    .then_some(())
            });
            if id == 1 && switches == 2 {
                eventually("the switch", || problem()?.is_none().then_some(()));
            }
        }
        rig.await_switches(switches);
        stop.store(true, Relaxed);
        load.join().unwrap()
    })
}
