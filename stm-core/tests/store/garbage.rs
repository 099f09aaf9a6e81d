//! Damaged descriptors and checkpoints: an error or a usable store, never a panic or a big buffer.

use htr_stm_core::{Array, Map, Queue, Schema, Write, Writer};
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use crate::allocator::measure;
use crate::support::{checkpoint, collect_all, commit, describe};

/// Serde itself reserves up to a mebibyte for a sequence that claims to be long.
const PEAK_BYTES_MAX: i64 = 2 << 20;

struct Handles {
    array: Array<Vec<u32>>,
    texts: Map<String, Vec<u8>>,
    chars: Map<char, bool>,
    queue: Queue<()>,
}

impl Handles {
    fn exercise(&self, run: &mut impl Write) {
        self.array.iter(run).for_each(drop);
        self.array.set(run, 1, vec![1, 2]);
        self.texts.len(run);
        self.texts.remove(run, "a");
        self.texts.insert(run, "b".into(), vec![3]);
        self.chars.get(run, &'x');
        self.chars.insert(run, 'c', true);
        self.queue.len(run);
        self.queue.pop(run);
        self.queue.push(run, ());
    }

    /// Whatever was accepted can be read, written, checkpointed and restored.
    fn check(&self, writer: &mut Writer) {
        let store = writer.store();
        let view = store.view();
        commit(writer, |run| self.exercise(run));
        let items = self.texts.iter(&view).count() + self.chars.iter(&view).count();
        assert!(items + self.queue.iter(&view).count() < 100);
        drop(view);
        collect_all(writer);
        let bytes = checkpoint(writer);
        writer.restore(&mut &bytes[..]).unwrap();
        assert_eq!(checkpoint(writer), bytes);
    }
}

fn sample() -> (Writer, Handles) {
    let mut schema = Schema::new();
    schema.horizon(3);
    let handles = Handles {
        array: schema.array("a", 3, |_| vec![]),
        texts: schema.map("t"),
        chars: schema.map("c"),
        queue: schema.queue("q"),
    };
    let mut writer = schema.build().unwrap();
    commit(&mut writer, |run| handles.exercise(run));
    commit(&mut writer, |run| {
        handles.texts.insert(run, "a".into(), vec![])
    });
    (writer, handles)
}

#[derive(Clone, Debug)]
enum Damage {
    Byte(u8),
    Insert(Vec<u8>),
    Remove,
}

fn damages() -> impl Strategy<Value = Vec<(Index, Damage)>> {
    let huge = (1..10_usize).prop_map(|len| [vec![0xff; len], vec![1]].concat());
    let damage = prop_oneof![
        3 => (0..5_u8).prop_map(Damage::Byte),
        2 => any::<u8>().prop_map(Damage::Byte),
        1 => huge.prop_map(Damage::Insert),
        1 => prop::collection::vec(any::<u8>(), 1..20).prop_map(Damage::Insert),
        1 => Just(Damage::Remove),
    ];
    prop::collection::vec((any::<Index>(), damage), 1..3)
}

fn spoil(mut bytes: Vec<u8>, damages: Vec<(Index, Damage)>) -> Vec<u8> {
    for (index, damage) in damages {
        let at = index.index(bytes.len());
        match damage {
            Damage::Byte(byte) => bytes[at] = byte,
            Damage::Insert(more) => drop(bytes.splice(at..at, more)),
            Damage::Remove => drop(bytes.remove(at)),
        }
    }
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_descriptor_is_refused_whole_or_applied_whole(damages in damages()) {
        let (mut writer, handles) = sample();
        let descriptor = spoil(describe(&writer, |tx| handles.exercise(tx)), damages);
        let (before, mut applied) = (checkpoint(&writer), false);
        let usage = measure(|| {
            writer.prefetch(&descriptor);
            applied = matches!(writer.certify(&descriptor).map(|v| v.map(|ok| ok.apply())), Ok(Ok(Ok(_))));
        });
        prop_assert!(usage.peak_bytes < PEAK_BYTES_MAX);
        if applied {
            handles.check(&mut writer);
        } else {
            prop_assert_eq!(checkpoint(&writer), before);
        }
    }

    #[test]
    fn a_damaged_checkpoint_is_refused_or_gives_a_usable_store(damages in damages()) {
        let (mut writer, handles) = sample();
        let (before, mut restored) = (checkpoint(&writer), false);
        let bytes = spoil(before.clone(), damages);
        let usage = measure(|| restored = writer.restore(&mut &bytes[..]).is_ok());
        prop_assert!(usage.peak_bytes < PEAK_BYTES_MAX);
        if restored {
            handles.check(&mut writer);
        } else {
            prop_assert_eq!(checkpoint(&writer), before);
        }
    }
}

#[test]
fn bytes_cut_anywhere_are_refused() {
    let (mut writer, handles) = sample();
    let (bytes, descriptor) = (
        checkpoint(&writer),
        describe(&writer, |tx| handles.exercise(tx)),
    );
    assert!((0..bytes.len()).all(|len| writer.restore(&mut &bytes[..len]).is_err()));
    assert!((0..descriptor.len()).all(|len| writer.certify(&descriptor[..len]).is_err()));
}
