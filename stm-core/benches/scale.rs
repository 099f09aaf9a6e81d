//! The writer's worst stalls, and memory, with ten million objects or as many as the argument says.
//!
//! `cargo bench -p htr-stm-core --bench scale [-- OBJECTS]`

use std::time::{Duration, Instant};

use fastrand::Rng;
use htr_stm_core::{Exclusive, RunId, Schema, Scratch, Writer};

const BATCH: u64 = 100;

fn main() {
    // `cargo test --benches` only checks that it runs.
    let measuring = std::env::args().any(|argument| argument == "--bench");
    let given = std::env::args().find_map(|argument| argument.parse().ok());
    let objects = given.unwrap_or(if measuring { 10_000_000 } else { 1000 });
    grow_and_shrink_a_map(objects);
    checkpoint_under_load(objects as usize);
}

struct Timed {
    writer: Writer,
    scratch: Scratch,
    worst: Duration,
    since: Instant,
}

impl Timed {
    fn new(schema: Schema) -> Self {
        let writer = schema.build().unwrap();
        Self {
            writer,
            scratch: Scratch::default(),
            worst: Duration::ZERO,
            since: Instant::now(),
        }
    }

    fn time<T>(&mut self, step: impl FnOnce(&mut Writer, &mut Scratch) -> T) -> T {
        let began = Instant::now();
        let result = step(&mut self.writer, &mut self.scratch);
        self.worst = self.worst.max(began.elapsed());
        result
    }

    fn commit(&mut self, body: impl FnOnce(&mut Exclusive<'_>)) {
        self.time(|writer, scratch| {
            let mut run = writer.begin(scratch, RunId(0));
            body(&mut run);
            run.commit().unwrap();
        });
    }

    fn collect(&mut self) {
        while self.time(|writer, _| writer.collect()) {}
    }

    fn report(&mut self, phase: &str) {
        let (took, worst) = (self.since.elapsed(), std::mem::take(&mut self.worst));
        println!(
            "{phase:<34} {took:>9.2?}   worst stall {worst:>9.2?}   resident {}",
            resident()
        );
        self.since = Instant::now();
    }
}

fn resident() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
    kib.map_or_else(|| "unknown".into(), |kib| format!("{} MiB", kib / 1024))
}

fn grow_and_shrink_a_map(keys: u64) {
    println!("a map of {keys} keys, {BATCH} to a commit");
    let mut schema = Schema::new();
    let map = schema.map::<u64, u64>("map");
    let mut timed = Timed::new(schema);
    let batches = || (0..keys / BATCH).map(|batch| batch * BATCH..(batch + 1) * BATCH);
    for batch in batches() {
        timed.commit(|run| batch.for_each(|key| map.insert(run, key, key)));
    }
    timed.report("insert all");
    for batch in batches() {
        timed.commit(|run| batch.for_each(|key| assert!(map.remove(run, &key))));
    }
    timed.collect();
    timed.report("remove all");
}

fn checkpoint_under_load(len: usize) {
    println!(
        "an array of {len} words, and a writer that commits 2 updates at a time without pause"
    );
    let mut schema = Schema::new();
    let array = schema.array("array", len, |index| Some(index as u32));
    let (mut timed, mut rng) = (Timed::new(schema), Rng::with_seed(1));
    let write = |checkpoint: htr_stm_core::Checkpoint| {
        let mut bytes = Vec::new();
        checkpoint.write_to(&mut bytes).unwrap();
        bytes
    };
    write(timed.time(|writer, _| writer.checkpoint()));
    timed.report("checkpoint with no commits");

    let checkpoint = timed.time(|writer, _| writer.checkpoint());
    let writing = std::thread::spawn(move || write(checkpoint));
    while !writing.is_finished() {
        timed.commit(|run| (0..2).for_each(|_| array.set(run, rng.usize(..len), None)));
    }
    timed.report(&format!("checkpoint over {} commits", timed.writer.clock()));
    timed.collect();
    timed.report("free what it held");
    let bytes = writing.join().unwrap();
    timed
        .time(|writer, _| writer.restore(&mut &bytes[..]))
        .unwrap();
    timed.report("restore");
}
