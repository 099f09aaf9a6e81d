use std::time::Duration;

use htr_paxos::testbed::over_seeds;
use htr_tob::{Durability, Role};

use crate::harness::*;

fn disturb(group: &mut Group, mode: Durability, size: u64) {
    let bed = &mut group.bed;
    let (id, other) = (bed.random.u64(..size), bed.random.u64(..size));
    match bed.random.u8(..8) {
        0 => bed.network.cut_one_way(id, other),
        1 => bed.network.isolate(bed.leader().unwrap_or(id)),
        2 if mode == Durability::Disk => group.restart(id),
        3 if (0..size).all(|id| bed.status(id).role != Role::Recovering) => {
            bed.wipe(id);
            group.restart(id);
        }
        4 => bed.at(id).event_delay = Duration::from_micros(other * 500),
        _ => bed.network.heal(),
    }
}

fn run(seed: u64) -> usize {
    let (mode, size) = (MODES[(seed % 2) as usize], 3 + seed / 2 % 2 * 2);
    let mut group = Group::new(size, mode, tiny(), seed);
    group.bed.network.chaos = [0.0, 0.02, 0.15][(seed / 4 % 3) as usize];
    for step in 0..200 {
        let random = &mut group.bed.random;
        let (id, count, scale) = (random.u64(..size), random.usize(..12), random.u32(7..19));
        let pause = Duration::from_micros(random.u64(..1 << scale));
        group.send(id, count);
        group.bed.run_for(pause);
        if step % 5 == 0 {
            disturb(&mut group, mode, size);
        }
    }
    group.bed.network.heal();
    group.bed.network.chaos = 0.0;
    group.bed.run_for(millis(5_000));
    group.assert_delivered_once();
    group.bed.ledger.len()
}

#[test]
fn random_faults_deliver_each_message_once_in_sender_order() {
    let delivered = over_seeds(36, run);
    assert!(
        delivered.iter().sum::<usize>() > 200 * delivered.len(),
        "the runs did some work"
    );
}
