//! The processor time of a consensus round on all replicas together, without sockets or disks.

use std::hint::black_box;
use std::sync::Arc;

use bytes::Bytes;
use criterion::{BenchmarkId, Criterion, Throughput};
use htr_paxos::protocol::{Disk, Paxos, Protocol};
use htr_paxos::storage::MemFs;
use htr_paxos::{Durability, Member, ReplicaId, Settings, Time};

/// Founds a cluster that the first replica leads. Its clock never moves.
fn cluster(size: u64) -> Vec<Paxos> {
    let members: Vec<_> = (0..size).map(|id| Member::new(ReplicaId(id), "")).collect();
    let start = |member: &Member| {
        let (_, boot) = Disk::open(
            Arc::new(MemFs::new()),
            "bench",
            member.id,
            Durability::Memory,
        )
        .expect("memory opens");
        Paxos::new(
            Time::ZERO,
            member.id,
            members.clone(),
            Settings::default(),
            boot,
            member.id.0,
        )
    };
    let mut replicas: Vec<_> = members.iter().map(start).collect();
    (0..20).for_each(|_| _ = turn(&mut replicas));
    replicas
}

/// Gives each replica one turn, and returns how many values the leader has delivered.
fn turn(replicas: &mut [Paxos]) -> usize {
    let mut delivered = 0;
    for from in 0..replicas.len() {
        replicas[from].flush(Time::ZERO);
        while let Some(event) = replicas[from].poll_event() {
            black_box(event);
            delivered += usize::from(from == 0);
        }
        while let Some(transmit) = replicas[from].poll_transmit() {
            let frame = [transmit.head, transmit.body].concat().into();
            replicas[transmit.to.0 as usize]
                .handle_message(Time::ZERO, ReplicaId(from as u64), frame)
                .expect("a sound frame");
        }
    }
    delivered
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    let mut group = criterion.benchmark_group("round");
    let value = Bytes::from(vec![7; 64]);
    for (size, in_flight) in [(3, 1), (3, 64), (5, 1), (21, 1)] {
        let mut replicas = cluster(size);
        group.throughput(Throughput::Elements(in_flight as u64));
        group.bench_function(
            BenchmarkId::new(format!("{size} replicas"), in_flight),
            |bencher| {
                bencher.iter(|| {
                    for _ in 0..in_flight {
                        replicas[0]
                            .propose(value.clone())
                            .expect("the leader has room");
                    }
                    let mut delivered = 0;
                    while delivered < in_flight {
                        delivered += turn(&mut replicas);
                    }
                });
            },
        );
    }
    group.finish();
    criterion.final_summary();
}
