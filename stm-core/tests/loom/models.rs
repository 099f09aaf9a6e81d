//! A reader or two against a writer that commits and frees as early as it may.

use loom::thread::{Builder, JoinHandle};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::engine::table::{hash_of, shard_of};
use crate::exclusive::Exclusive;
use crate::id::{Clock, RunId};
use crate::platform::UnsafeCell;
use crate::run::tx::Tx;
use crate::schema::Schema;
use crate::scratch::Scratch;
use crate::store::Store;
use crate::writer::Writer;

/// Loom's own stacks are too small for unoptimised code.
const STACK_WORDS: usize = 1 << 15;

/// A boxed number whose reads and whose freeing loom watches.
struct Watched(UnsafeCell<u64>);

// SAFETY: nothing writes to the cell but its destructor.
unsafe impl Sync for Watched {}

impl Watched {
    fn new(number: u64) -> Self {
        Self(UnsafeCell::new(number))
    }

    fn get(&self) -> u64 {
        // SAFETY: nothing writes to the cell but its destructor.
        self.0.with(|number| unsafe { *number })
    }
}

impl Serialize for Watched {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.get().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Watched {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        u64::deserialize(deserializer).map(Self::new)
    }
}

fn spawn(body: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    Builder::new().stack_size(STACK_WORDS).spawn(body).unwrap()
}

/// `LOOM_MAX_PREEMPTIONS` raises the bound, for a longer search.
fn check(preemptions: usize, model: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(move || spawn(model).join().unwrap());
}

fn forgetful() -> Schema {
    let mut schema = Schema::new();
    schema.horizon(1);
    schema
}

fn reader(writer: &Writer, body: impl FnOnce(&Store) + Send + 'static) -> JoinHandle<()> {
    let store = writer.store();
    spawn(move || body(&store))
}

fn commit_and_free(writer: &mut Writer, body: impl FnOnce(&mut Exclusive<'_>)) {
    let mut scratch = Scratch::default();
    let mut run = writer.begin(&mut scratch, RunId(0));
    body(&mut run);
    run.commit().unwrap();
    writer.collect();
}

/// Commits that are described beforehand, so that the writer takes no snapshot of its own.
struct Script(Vec<Vec<u8>>);

impl Script {
    /// Commit `n` is `body(n)`, counting from one.
    fn new<H: Copy>(
        commits: u64,
        declare: fn(&mut Schema) -> H,
        body: fn(H, &mut Tx<'_>, u64),
    ) -> Self {
        let mut schema = Schema::new();
        let handles = declare(&mut schema);
        let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
        let store = writer.store();
        let describe = |n| {
            let (mut tx, mut descriptor) = (store.begin(&mut scratch, RunId(0)), Vec::new());
            body(handles, &mut tx, n);
            tx.encode(&mut descriptor).unwrap();
            writer
                .certify(&descriptor)
                .unwrap()
                .unwrap()
                .apply()
                .unwrap();
            descriptor
        };
        Self((1..=commits).map(describe).collect())
    }

    fn play(&self, writer: &mut Writer) {
        for descriptor in &self.0 {
            writer
                .certify(descriptor)
                .unwrap()
                .unwrap()
                .apply()
                .unwrap();
            writer.collect();
        }
    }
}

#[test]
fn a_view_sees_all_of_a_commit_or_none() {
    check(2, || {
        // Elements 0 and 2 share a stripe.
        let declare = |schema: &mut Schema| schema.array("array", 3, |_| 0_u64);
        let script = Script::new(1, declare, |array, tx, n| {
            _ = [0, 2].map(|i| array.set(tx, i, n))
        });
        let mut schema = forgetful();
        let array = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            assert_eq!(
                [array.get(&view, 2), array.get(&view, 0)],
                [view.clock().0; 2]
            );
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn a_view_follows_no_link_to_a_freed_record() {
    check(2, || {
        let declare = |schema: &mut Schema| schema.array("var", 1, |_| 0_u64);
        let script = Script::new(3, declare, |var, tx, n| var.set(tx, 0, n));
        let mut schema = forgetful();
        let var = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            assert_eq!(var.get(&view, 0), view.clock().0);
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn a_boxed_value_outlives_its_readers() {
    check(3, || {
        let declare = |schema: &mut Schema| schema.array("var", 1, |_| Watched::new(0));
        let script = Script::new(2, declare, |var, tx, n| var.set(tx, 0, Watched::new(n)));
        let mut schema = forgetful();
        let var = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            assert_eq!(var.get_ref(&view, 0).get(), view.clock().0);
        });
        script.play(&mut writer);
        drop(writer);
        reader.join().unwrap();
    });
}

#[test]
fn an_optimistic_read_gives_its_snapshot_or_a_conflict() {
    check(2, || {
        let declare = |schema: &mut Schema| schema.array("array", 3, |_| Watched::new(0));
        let script = Script::new(2, declare, |array, tx, n| array.set(tx, 0, Watched::new(n)));
        let mut schema = forgetful();
        let array = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let mut scratch = Scratch::default();
            let tx = store.begin(&mut scratch, RunId(0));
            assert!(
                array.get_ref(&tx, 2).is_ok(),
                "it shares a stripe, but is never written"
            );
            match array.get_ref(&tx, 0) {
                Ok(value) => assert_eq!(value.get(), tx.clock().0),
                Err(_) => assert!(tx.clock() < Clock(2)),
            }
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn changed_since_touches_no_freed_record() {
    check(2, || {
        let declare = |schema: &mut Schema| schema.array("array", 3, |_| 0_u64);
        let script = Script::new(2, declare, |array, tx, n| array.set(tx, 0, n));
        let mut schema = forgetful();
        let array = declare(&mut schema);
        let (mut writer, mut scratch) = (schema.build().unwrap(), Scratch::default());
        let mut run = writer.begin(&mut scratch, RunId(0));
        array.get(&run, 2);
        let never_written = run.read_set().to_vec();
        drop(run);
        let reader = reader(&writer, move |store| {
            let changed = store.changed_since(Clock(0), &never_written);
            assert!(!changed || store.stats().horizon > Clock(0));
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

/// Keys of the first shard. It gets a fourth by a copy, which is made of pages.
fn key(n: usize) -> u64 {
    (0..)
        .filter(|&key| shard_of(hash_of(key)) == 0)
        .nth(n)
        .unwrap()
}

#[test]
fn a_map_read_survives_the_copying_of_its_shard() {
    check(2, || {
        let declare =
            |schema: &mut Schema| schema.map_with("map", || (0..3).map(|n| (key(n), 7_u64)));
        let script = Script::new(1, declare, |map, tx, _| map.insert(tx, key(3), 8));
        let mut schema = forgetful();
        let map = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            assert_eq!(
                map.get(&view, &key(3)),
                (view.clock() == Clock(1)).then_some(8)
            );
            assert_eq!(map.get(&view, &key(0)), Some(7));
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn a_map_read_survives_the_reuse_of_its_slot_and_of_its_cell() {
    check(2, || {
        let declare = |schema: &mut Schema| schema.map_with("map", || [(key(0), (0_u64, 0_u64))]);
        // The second commit puts its value where the first has freed one.
        let script = Script::new(2, declare, |map, tx, n| {
            map.remove(tx, &key(n as usize - 1)).unwrap();
            map.insert(tx, key(n as usize), (n, n));
        });
        let mut schema = forgetful();
        let map = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            let n = view.clock().0;
            let value = map.get_ref(&view, &key(n as usize));
            // A step at which the writer can go on, while the value is borrowed.
            store.clock();
            assert_eq!(value.as_deref(), Some(&(n, n)));
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn a_batched_read_keeps_the_pages_of_a_replaced_shard() {
    check(1, || {
        let declare =
            |schema: &mut Schema| schema.map_with("map", || (0..6).map(|n| (key(n), n as u64)));
        let script = Script::new(1, declare, |map, tx, _| map.insert(tx, key(6), 6));
        let mut schema = forgetful();
        let map = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            let values: Vec<_> = map.get_many(&view, [key(5), key(6)]).collect();
            assert_eq!(values, [Some(5), (view.clock() == Clock(1)).then_some(6)]);
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn iteration_brings_back_what_is_removed_under_it() {
    check(1, || {
        let declare = |schema: &mut Schema| schema.map_with("map", || [(key(0), Watched::new(0))]);
        let script = Script::new(1, declare, |map, tx, n| {
            map.remove(tx, &key(0)).unwrap();
            map.insert(tx, key(1), Watched::new(n));
        });
        let mut schema = forgetful();
        let map = declare(&mut schema);
        let mut writer = schema.build().unwrap();
        let reader = reader(&writer, move |store| {
            let view = store.view();
            let n = view.clock().0;
            let entries: Vec<_> = map
                .iter(&view)
                .map(|(key, value)| (*key, value.get()))
                .collect();
            assert_eq!(entries, [(key(n as usize), n)]);
        });
        script.play(&mut writer);
        reader.join().unwrap();
    });
}

#[test]
fn a_reader_that_adds_a_block_of_slots_is_seen() {
    check(3, || {
        let mut schema = forgetful();
        let var = schema.array("var", 1, |_| Watched::new(0));
        let mut writer = schema.build().unwrap();
        // The writer's own run competes for the only slot.
        let reader = reader(&writer, move |store| {
            let view = store.view();
            assert_eq!(var.get_ref(&view, 0).get(), view.clock().0);
        });
        commit_and_free(&mut writer, |run| var.set(run, 0, Watched::new(1)));
        reader.join().unwrap();
    });
}
