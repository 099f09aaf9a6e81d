//! The cost of single operations, beside plain collections where there is one to compare.

#![allow(missing_docs)]

use std::collections::HashMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, Throughput, criterion_group, criterion_main};
use fastrand::Rng;
use htr_stm_core::{Array, RunId, Schema, Scratch, Writer};

type Table = Array<Option<u32>>;
type Group<'a> = BenchmarkGroup<'a, WallTime>;

/// The table sizes and the run lengths of the paper's benchmark.
const SIZES: [usize; 2] = [600_000, 10_240_000];
const QUERY_READS: usize = 2500;
const UPDATE_READS: usize = 300;
const UPDATE_WRITES: usize = 5;

/// `cargo test --benches` only checks that each benchmark runs.
fn sizes() -> Vec<usize> {
    let measuring = std::env::args().any(|argument| argument == "--bench");
    if measuring {
        SIZES.into()
    } else {
        vec![10_000]
    }
}

fn initial(index: usize) -> Option<u32> {
    Some(index as u32)
}

fn table(len: usize) -> (Writer, Table) {
    let mut schema = Schema::new();
    let table = schema.array("table", len, initial);
    (schema.build().unwrap(), table)
}

fn total(values: impl Iterator<Item = Option<u32>>) -> u32 {
    values.fold(0, |sum, value| sum.wrapping_add(value.unwrap_or(0)))
}

/// Times `read` on fresh random indexes, so that the caches are no warmer than in real use.
fn bench_reads(
    group: &mut Group<'_>,
    name: &str,
    len: usize,
    mut read: impl FnMut(&[usize]) -> u32,
) {
    let (mut rng, mut indexes) = (Rng::with_seed(1), vec![0; QUERY_READS]);
    group.throughput(Throughput::Elements(QUERY_READS as u64));
    group.bench_function(name, |bencher| {
        bencher.iter_custom(|runs| {
            let run = |_| {
                indexes.fill_with(|| rng.usize(..len));
                let began = Instant::now();
                black_box(read(&indexes));
                began.elapsed()
            };
            (0..runs).map(run).sum()
        });
    });
}

fn disturb(writer: &mut Writer, table: Table, commits: usize) {
    let (mut rng, mut scratch) = (Rng::with_seed(2), Scratch::default());
    for _ in 0..commits {
        let mut run = writer.begin(&mut scratch, RunId(0));
        (0..UPDATE_WRITES).for_each(|_| table.set(&mut run, rng.usize(..table.len()), None));
        run.commit().unwrap();
    }
}

fn array_reads(criterion: &mut Criterion) {
    for len in sizes() {
        let group = &mut criterion.benchmark_group(format!("read/{len}"));
        let plain: Vec<_> = (0..len).map(initial).collect();
        bench_reads(group, "plain", len, |at| {
            total(at.iter().map(|&i| plain[i]))
        });
        let (mut writer, table) = table(len);
        let (store, mut scratch) = (writer.store(), Scratch::default());
        bench_reads(group, "view", len, |at| {
            let view = store.view();
            total(at.iter().map(|&i| table.get(&view, i)))
        });
        bench_reads(group, "view batched", len, |at| {
            total(table.get_many(&store.view(), at.iter().copied()))
        });
        bench_reads(group, "tx", len, |at| {
            let tx = store.begin(&mut scratch, RunId(0));
            total(at.iter().map(|&i| table.get(&tx, i).unwrap()))
        });
        bench_reads(group, "tx batched", len, |at| {
            total(
                table
                    .get_many(&store.begin(&mut scratch, RunId(0)), at.iter().copied())
                    .map(Result::unwrap),
            )
        });
        let view = store.view();
        disturb(&mut writer, table, 10);
        bench_reads(group, "view 10 commits behind", len, |at| {
            total(at.iter().map(|&i| table.get(&view, i)))
        });
    }
}

fn map_reads(criterion: &mut Criterion) {
    for len in [1000].into_iter().chain(sizes()) {
        let group = &mut criterion.benchmark_group(format!("map read/{len}"));
        let entries = move || (0..len).map(|key| (key, key as u32));
        let plain: HashMap<_, _> = entries().collect();
        bench_reads(group, "std", len, |at| {
            total(at.iter().map(|key| plain.get(key).copied()))
        });
        let mut schema = Schema::new();
        let map = schema.map_with("map", entries);
        let store = schema.build().unwrap().store();
        bench_reads(group, "view", len, |at| {
            let view = store.view();
            total(at.iter().map(|key| map.get(&view, key)))
        });
        bench_reads(group, "view batched", len, |at| {
            total(map.get_many(&store.view(), at))
        });
    }
}

/// Reads one half of the table and writes the other, so that runs clash in stripes and never
/// conflict. Returns how long the encoding took.
fn describe(
    writer: &Writer,
    table: Table,
    rng: &mut Rng,
    scratch: &mut Scratch,
    out: &mut Vec<u8>,
) -> Duration {
    let store = writer.store();
    let mut tx = store.begin(scratch, RunId(0));
    for _ in 0..UPDATE_READS {
        table.get(&tx, rng.usize(..table.len() / 2)).unwrap();
    }
    (0..UPDATE_WRITES)
        .for_each(|_| table.set(&mut tx, rng.usize(table.len() / 2..table.len()), None));
    out.clear();
    let began = Instant::now();
    tx.encode(out).unwrap();
    began.elapsed()
}

fn descriptors(criterion: &mut Criterion) {
    let (mut writer, table) = table(sizes()[0]);
    let (mut rng, mut scratch) = (Rng::with_seed(3), Scratch::default());
    let mut describe =
        |writer: &Writer, out: &mut Vec<u8>| describe(writer, table, &mut rng, &mut scratch, out);
    let (mut group, mut bytes) = (criterion.benchmark_group("descriptor"), Vec::new());

    group.throughput(Throughput::Elements(UPDATE_READS as u64));
    group.bench_function("encode", |bencher| {
        bencher.iter_custom(|runs| (0..runs).map(|_| describe(&writer, &mut bytes)).sum());
    });
    for behind in [1, 100, 1000] {
        // Many descriptors, or the branch predictor would learn the one.
        let mut waiting = vec![Vec::new(); 1000];
        waiting
            .iter_mut()
            .for_each(|out| _ = describe(&writer, out));
        for _ in 0..behind {
            describe(&writer, &mut bytes);
            writer.certify(&bytes).unwrap().unwrap().apply().unwrap();
        }
        let mut waiting = waiting.iter().cycle();
        group.bench_function(
            format!("decode and certify, {behind} commits behind"),
            |bencher| {
                bencher.iter(|| assert!(writer.certify(waiting.next().unwrap()).unwrap().is_ok()));
            },
        );
    }

    group.throughput(Throughput::Elements(UPDATE_WRITES as u64));
    group.bench_function("decode and apply", |bencher| {
        let mut apply = |_| {
            describe(&writer, &mut bytes);
            let certified = writer.certify(&bytes).unwrap().unwrap();
            let began = Instant::now();
            certified.apply().unwrap();
            began.elapsed()
        };
        bencher.iter_custom(|runs| (0..runs).map(&mut apply).sum());
    });
}

fn small_runs(criterion: &mut Criterion) {
    let (mut writer, table) = table(sizes()[0]);
    let (store, mut rng, mut scratch) = (writer.store(), Rng::with_seed(4), Scratch::default());
    let mut group = criterion.benchmark_group("run");
    group.bench_function("empty view", |bencher| {
        bencher.iter(|| store.view().clock())
    });
    group.bench_function("exclusive, 2 reads and 2 writes", |bencher| {
        bencher.iter(|| {
            let mut run = writer.begin(&mut scratch, RunId(0));
            (0..2).for_each(|_| {
                table.update(&mut run, rng.usize(..table.len()), |old| old.xor(Some(1)))
            });
            run.commit().unwrap()
        });
    });
}

fn tiny_stores(criterion: &mut Criterion) {
    for (name, maps) in [("array", 0), ("array and map", 1)] {
        let mut bytes = Vec::new();
        criterion.bench_function(
            &format!("build, checkpoint and restore/{name}"),
            |bencher| {
                bencher.iter(|| {
                    let mut schema = Schema::new();
                    schema.array("table", 8, initial);
                    (0..maps).for_each(|_| _ = schema.map_with("map", || [(1, 2), (3, 4)]));
                    let mut writer = schema.build().unwrap();
                    bytes.clear();
                    writer.checkpoint().write_to(&mut bytes).unwrap();
                    writer.restore(&mut &bytes[..]).unwrap();
                });
            },
        );
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = array_reads, map_reads, descriptors, small_runs, tiny_stores
}
criterion_main!(benches);
