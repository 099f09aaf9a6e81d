//! A short seeded run of each fuzz target.

use std::panic::catch_unwind;

use crate::hostile::TARGETS;
use crate::hostile::input::{change_piece, spoil};

/// Spends about so many bytes of input on each door.
const BUDGET_BYTES: usize = 60_000;
const ROUNDS_MAX: usize = 150;

fn run(target: &str) {
    let (_, doors) = TARGETS.iter().find(|(name, _)| *name == target).unwrap();
    for door in *doors {
        let (seeds, name) = ((door.seeds)(), door.name);
        let sample = [&seeds[0], &seeds[seeds.len() - 1]];
        assert!(sample.iter().all(|it| (door.check)(it)), "{name}: a seed");
        let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
        let mean_bytes = seeds.concat().len() / seeds.len();
        for round in 0..ROUNDS_MAX.min(BUDGET_BYTES / mean_bytes + 20) {
            let mut input = seeds[round % seeds.len()].clone();
            for _ in 0..random.u8(1..4) {
                input = change_piece(&input, &mut random.fork(), |it| spoil(it, &mut random));
            }
            let taken = catch_unwind(|| (door.check)(&input));
            refused += usize::from(!taken.unwrap_or_else(|_| panic!("{name}: round {round}")));
        }
        assert!(refused > 0, "{name}: nothing was refused");
    }
}

#[test]
fn spoilt_frames_and_messages_do_no_harm() {
    run("frames");
}

#[test]
fn spoilt_logs_do_no_harm() {
    run("log");
}

#[test]
fn spoilt_snapshots_and_backups_do_no_harm() {
    run("snapshots");
}

#[test]
fn spoilt_descriptors_do_no_harm() {
    run("descriptors");
}

#[test]
fn spoilt_catalogues_shapes_and_local_files_do_no_harm() {
    run("programs");
}

#[test]
fn spoilt_bytes_do_no_harm_to_the_sans_io_paxos() {
    run("sans_io");
}
