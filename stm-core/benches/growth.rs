//! Costs that must grow no faster than the job, each at one size and at ten times that.

#![allow(missing_docs)]

use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};
use htr_stm_core::{RunId, Schema, Scratch};

/// An array has at most this many stripes, by the low bits of the index.
const STRIPES: usize = 1 << 14;

/// `cargo test --benches` only checks that each benchmark runs.
fn sizes(size: usize) -> [usize; 2] {
    let measuring = std::env::args().any(|argument| argument == "--bench");
    if measuring {
        [size, 10 * size]
    } else {
        [1, 10]
    }
}

/// A run's reads all share a stripe with an element that later commits write again and again.
fn long_list(criterion: &mut Criterion) {
    for reads in sizes(2000) {
        let commits = 25 * reads;
        let mut schema = Schema::new();
        let array = schema.array("array", 101 * STRIPES, |_| 0_u64);
        let mut writer = schema.build().unwrap();
        let (store, mut scratches) = (writer.store(), <[Scratch; 2]>::default());
        let mut tx = store.begin(&mut scratches[0], RunId(0));
        (0..reads).for_each(|read| _ = array.get(&tx, (1 + read % 100) * STRIPES));
        let mut descriptor = Vec::new();
        tx.encode(&mut descriptor).unwrap();
        drop(tx);
        for commit in 0..commits {
            let mut run = writer.begin(&mut scratches[1], RunId(0));
            array.set(&mut run, 0, commit as u64);
            run.commit().unwrap();
        }
        let name = format!("certify {reads} reads against a list of {commits}");
        criterion.bench_function(&name, |bencher| {
            bencher.iter(|| assert!(writer.certify(&descriptor).unwrap().is_ok()));
        });
    }
}

fn open_views(criterion: &mut Criterion) {
    for views in sizes(4000) {
        let name = format!("open {views} views with a commit after each");
        criterion.bench_function(&name, |bencher| {
            bencher.iter(|| {
                let mut schema = Schema::new();
                let count = schema.var("count", 0);
                let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
                let (store, mut open) = (writer.store(), Vec::new());
                for number in 0..views {
                    open.push(store.view());
                    let mut run = writer.begin(&mut scratch, RunId(0));
                    count.set(&mut run, number);
                    run.commit().unwrap();
                }
            });
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(500));
    targets = long_list, open_views
}
criterion_main!(benches);
