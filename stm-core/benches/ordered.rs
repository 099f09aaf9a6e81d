//! An ordered map beside std's `BTreeMap`, both filled with the same keys in random order, and
//! beside a `BTreeMap` that was built in one go, whose nodes are full and lie in order.

#![allow(missing_docs)]

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::Duration;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use fastrand::Rng;
use htr_stm_core::{RunId, Schema, Scratch, Value};

/// The lookups of one view, and the short scans.
const READS: usize = 100;
const SHORT_SCAN_ENTRIES: usize = 100;

/// `cargo test --benches` only checks that each benchmark runs.
fn len() -> u64 {
    let measuring = std::env::args().any(|argument| argument == "--bench");
    if measuring { 1_000_000 } else { 1000 }
}

/// `weigh` looks at a key, so that a scan cannot leave the keys out.
fn compare<K: Value + Ord + Clone>(
    criterion: &mut Criterion,
    name: &str,
    key: impl Fn(u64) -> K + Copy + Send + 'static,
    weigh: impl Fn(&K) -> u64,
) {
    let len = len();
    let entries = move || {
        let mut numbers = Vec::from_iter(0..len);
        Rng::with_seed(1).shuffle(&mut numbers);
        numbers.into_iter().map(move |n| (key(n), n))
    };
    let mut grown = BTreeMap::new();
    grown.extend(entries());
    let packed = BTreeMap::from_iter(entries());
    let baselines = [("std", &grown), ("packed std", &packed)];
    let mut schema = Schema::new();
    let map = schema.ordered_map_with("map", entries);
    let mut writer = schema.build().unwrap();
    let (store, mut rng) = (writer.store(), Rng::with_seed(2));

    let mut group = criterion.benchmark_group(format!("ordered/{name}"));
    group.throughput(Throughput::Elements(READS as u64));
    let mut bench = |name: &str, work: &mut dyn FnMut(&[K]) -> u64| {
        group.bench_function(name, |bencher| {
            let keys = || Vec::from_iter((0..READS).map(|_| key(rng.u64(..len))));
            bencher.iter_batched_ref(keys, |keys| work(keys), BatchSize::PerIteration);
        });
    };
    for (name, plain) in baselines {
        bench(&format!("get/{name}"), &mut |keys| {
            keys.iter().map(|key| plain[key]).sum()
        });
    }
    bench("get/view", &mut |keys| {
        let view = store.view();
        keys.iter().filter_map(|key| map.get(&view, key)).sum()
    });
    for (name, plain) in baselines {
        bench(&format!("short scan/{name}"), &mut |keys| {
            let scan = |from| plain.range::<K, _>(from..).take(SHORT_SCAN_ENTRIES);
            let weights = |from| scan(from).map(|(key, n)| weigh(key) + n).sum::<u64>();
            keys.iter().map(weights).sum()
        });
    }
    bench("short scan/view", &mut |keys| {
        let view = store.view();
        let scan = |from| map.range::<_, K>(&view, from..).take(SHORT_SCAN_ENTRIES);
        let weights = |from| scan(from).map(|(key, n)| weigh(&key) + *n).sum::<u64>();
        keys.iter().map(weights).sum()
    });
    group.throughput(Throughput::Elements(len));
    for (name, plain) in baselines {
        group.bench_function(format!("full scan/{name}"), |bencher| {
            let entries = || black_box(plain).iter();
            bencher.iter(|| entries().map(|(key, n)| weigh(key) + n).sum::<u64>());
        });
    }
    group.bench_function("full scan/view", |bencher| {
        let view = store.view();
        bencher.iter(|| {
            map.iter(&view)
                .map(|(key, n)| weigh(&key) + *n)
                .sum::<u64>()
        });
    });
    let mut scratch = Scratch::default();
    group.throughput(Throughput::Elements(1));
    group.bench_function("commit of one key", |bencher| {
        bencher.iter(|| {
            let mut run = writer.begin(&mut scratch, RunId(0));
            map.insert(&mut run, key(rng.u64(..len)), 0);
            run.commit().unwrap()
        });
    });
}

fn ordered_maps(criterion: &mut Criterion) {
    compare(criterion, "u64", |n| n, |&key| key);
    let tuple = |n| ((n % 10) as u32, (n / 10 % 10) as u32, n / 100);
    compare(criterion, "tuple", tuple, |key| {
        u64::from(key.0 + key.1) + key.2
    });
    let last_byte = |key: &String| key.bytes().last().map_or(0, u64::from);
    compare(
        criterion,
        "string",
        |n| format!("customer/{n:09}"),
        last_byte,
    );
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1));
    targets = ordered_maps
}
criterion_main!(benches);
