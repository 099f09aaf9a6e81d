//! What one replica spends on a request, with no network.
#![allow(missing_docs)]

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use htr::{Array, Mode, Never, Oracle, Question, Replica, Service, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

const IN_FLIGHT: usize = 256;

/// Two reads and two writes.
#[derive(Serialize, Deserialize)]
struct Swap(usize);

impl Update<Array<u64>> for Swap {
    const NAME: &str = "swap";
    type Output = ();
    type Error = Never;

    fn run(&self, words: &Array<u64>, tx: &mut Tx) -> TxResult<()> {
        let (left, right) = (2 * self.0, 2 * self.0 + 1);
        let values = (words.get(tx, left)?, words.get(tx, right)?);
        words.set(tx, left, values.1);
        words.set(tx, right, values.0);
        Ok(())
    }
}

struct Always(Mode);

impl Oracle for Always {
    fn query(&self, _: &Question) -> Mode {
        self.0
    }
}

fn start(mode: Mode) -> Replica<Array<u64>> {
    let service = Service::new(|schema| schema.array("words", 2 * IN_FLIGHT, |i| i as u64));
    let builder = Replica::builder(service.update::<Swap>());
    builder
        .oracle(Always(mode))
        .local()
        .expect("a local replica starts")
}

fn requests(criterion: &mut Criterion) {
    let replica = start(Mode::Du);
    criterion.bench_function("read one word", |bencher| {
        bencher.iter(|| replica.read(|words, view| words.get(view, black_box(3))));
    });
    for mode in [Mode::Du, Mode::Sm] {
        let replica = start(mode);
        let mut group = criterion.benchmark_group(format!("update {mode}"));
        group.bench_function("one at a time", |bencher| {
            bencher.iter(|| replica.execute(Swap(0)).expect("it commits"));
        });
        group.throughput(Throughput::Elements(IN_FLIGHT as u64));
        group.bench_function("pipelined", |bencher| {
            bencher.iter(|| {
                let pending: Vec<_> = (0..IN_FLIGHT).map(|i| replica.submit(Swap(i))).collect();
                pending
                    .into_iter()
                    .rev()
                    .for_each(|it| it.wait().expect("it commits"));
            });
        });
    }
}

criterion_group!(benches, requests);
criterion_main!(benches);
