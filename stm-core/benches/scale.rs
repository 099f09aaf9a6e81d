//! The writer's worst stalls, a migration, and memory, with ten million objects or as many as
//! the argument says.
//!
//! `cargo bench -p htr-stm-core --bench scale [-- [migrate] [OBJECTS]]`

use std::time::{Duration, Instant};

use fastrand::Rng;
use htr_stm_core::{Exclusive, RunId, Schema, Scratch, Writer};
use serde::{Deserialize, Serialize};

const BATCH: u64 = 100;

fn main() {
    // `cargo test --benches` only checks that it runs.
    let measuring = std::env::args().any(|argument| argument == "--bench");
    let given = std::env::args().find_map(|argument| argument.parse().ok());
    let objects = given.unwrap_or(if measuring { 10_000_000 } else { 1000 });
    // First, so that no memory is left over from the others.
    migrate_a_map(objects / 10);
    migrate_a_map(objects);
    if std::env::args().any(|argument| argument == "migrate") {
        return;
    }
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
            memory("VmRSS:")
        );
        self.since = Instant::now();
    }
}

fn memory(field: &str) -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix(field));
    let kib = field.and_then(|field| field.split_whitespace().next()?.parse::<u64>().ok());
    kib.map_or_else(|| "unknown".into(), |kib| format!("{} MiB", kib / 1024))
}

#[derive(Serialize, Deserialize)]
struct OldAccount {
    owner: String,
    cents: i64,
}

#[derive(Serialize, Deserialize)]
struct Account {
    owner: String,
    mills: i64,
    frozen: bool,
}

/// Streams a checkpoint of `from` into `read`, as a replica does, with no copy in memory.
fn stream<T>(from: &Writer, read: impl FnOnce(&mut dyn std::io::Read) -> T) -> T {
    let (reader, mut writer) = std::io::pipe().unwrap();
    let checkpoint = from.checkpoint();
    std::thread::scope(|scope| {
        scope.spawn(move || checkpoint.write_to(&mut writer).unwrap());
        read(&mut std::io::BufReader::new(reader))
    })
}

/// Holds the old entries in an untyped store and then migrates them, as a new program does.
fn migrate_a_map(keys: u64) {
    println!("a migration of a map of {keys} accounts");
    let account = |key| OldAccount {
        owner: format!("owner-{key}"),
        cents: key as i64,
    };
    let mut schema = Schema::new();
    schema.map_with("accounts", move || {
        (0..keys).map(move |key| (key, account(key)))
    });
    let mut old = Timed::new(schema);
    println!(
        "{:<34} resident {}",
        "the old program's store",
        memory("VmRSS:")
    );
    let stored = old.writer.layout().clone();
    let mut untyped = Writer::untyped(&stored);
    stream(&old.writer, |input| untyped.restore(input)).unwrap();
    old.report("restore with no types");
    drop(old);

    let mut schema = Schema::new();
    schema.map::<u64, Account>("accounts");
    schema.migrate("accounts", 2, |old: OldAccount| Account {
        owner: old.owner,
        mills: old.cents * 10,
        frozen: false,
    });
    // Linux then measures the peak anew.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
    let mut new = Timed::new(schema);
    new.time(|writer, _| {
        let migrated = stream(&untyped, |input| writer.migrated(&stored, input));
        writer.install(migrated.unwrap());
    });
    new.report("migrate");
    println!(
        "{:<34} resident {}",
        "the peak while migrating",
        memory("VmHWM:")
    );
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
