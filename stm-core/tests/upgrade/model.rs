//! An old program, a new one that follows it, and a store with no program, given the same commits.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use fastrand::Rng;
use htr_stm_core::{
    Array, DescriptorError, EncodeError, Fit, Heap, Map, Queue, RunId, Scratch, Tx, Var, Write,
    Writer,
};

use crate::support::{checkpoint, commit, deliver, describe};
use crate::{assert_says, build, types};

types! {
    struct OldItem { count: u32, state: OldState, tags: BTreeMap<u8, String> }
    enum OldState { Idle, Busy(i16) }
    struct NewItem { state: NewState, #[serde(default)] extra: u8, tags: BTreeMap<u16, String>, #[serde(alias = "count")] total: u64 }
    enum NewState { Lost, Busy(i64), Idle }
    struct Wrapped(i64);
}

/// The same rules in both programs, so that one text serves as either's code.
macro_rules! program {
    ($name:ident, $item:ident, $state:ident, $key:ty, $number:ty, $count:ident, $wrap:expr; $($extra:ident)?) => {
        struct $name {
            var: Var<$item>,
            array: Array<$number>,
            direct: Map<$key, $item>,
            hashed: Map<(String, u8), $item>,
            same: Map<String, Vec<u8>>,
            heap: Heap<$item>,
            queue: Queue<$item>,
            $($extra: Var<u8>,)?
        }

        impl $name {
            fn item(n: u8) -> $item {
                $item {
                    $count: (u32::from(n) << 20).into(),
                    state: if n % 2 == 0 { $state::Idle } else { $state::Busy((-i16::from(n)).into()) },
                    tags: (0..n % 3).map(|tag| (tag.into(), "x".repeat(n.into()))).collect(),
                    $($extra: 0,)?
                }
            }

            fn start() -> (Writer, Self) {
                build(|schema| {
                    schema.horizon(40);
                    Self {
                        $($extra: schema.var("b-new", 9),)?
                        var: schema.var("var", $item { $($extra: 5,)? ..Self::item(1) }),
                        array: schema.array("array", 4, |_| $wrap(0)),
                        direct: schema.map("direct"),
                        hashed: schema.map("hashed"),
                        same: schema.map("same"),
                        heap: schema.heap("heap"),
                        queue: schema.queue("queue"),
                    }
                })
            }

            fn run(&self, run: &mut impl Write, seed: u64) {
                let mut rng = Rng::with_seed(seed);
                $(self.$extra.get(run);)?
                for _ in 0..rng.u8(1..4) {
                    let (key, n) = (rng.u8(..4), rng.u8(..12));
                    match rng.u8(..11) {
                        0 => self.var.set(run, Self::item(n)),
                        1 => _ = self.array.update(run, key.into(), |_| $wrap((-i32::from(n)).into())),
                        2 => self.direct.insert(run, (-i32::from(key)).into(), Self::item(n)),
                        3 => _ = self.direct.remove(run, &(-i32::from(key)).into()),
                        4 => self.hashed.insert(run, ("k".into(), key), Self::item(n)),
                        5 => _ = self.hashed.remove(run, &("k".into(), key)),
                        6 => self.same.insert(run, key.to_string(), vec![n; n.into()]),
                        7 => _ = self.heap.create(run, Self::item(n)),
                        8 => self.queue.push(run, Self::item(n)),
                        9 => _ = self.queue.pop(run),
                        _ => _ = self.hashed.len(run),
                    }
                }
            }
        }
    };
}

program!(Old, OldItem, OldState, i32, i32, count, std::convert::identity;);
program!(New, NewItem, NewState, i64, Wrapped, total, Wrapped; extra);

fn describe_for(writer: &Writer, body: impl FnOnce(&mut Tx<'_>)) -> Result<Vec<u8>, EncodeError> {
    let (store, mut scratch, mut out) = (writer.store(), Scratch::default(), Vec::new());
    let mut tx = store.begin(&mut scratch, RunId(0));
    body(&mut tx);
    let encoded = tx.encode_for(&writer.adapter().unwrap(), &mut out);
    assert!(encoded.is_ok() || out.is_empty());
    encoded.map(|()| out)
}

fn following(old: &Writer) -> (Writer, New) {
    let (mut writer, program) = New::start();
    assert_eq!(writer.compare(old.layout()), Ok(Fit::Everyday));
    writer.follow(old.layout()).unwrap();
    (writer, program)
}

fn switch(writer: &mut Writer) {
    writer.switch(&writer.layout().clone()).unwrap();
    assert!(writer.adapter().is_none());
}

#[test]
fn all_three_agree_on_verdicts_digests_and_checkpoints() {
    let mut verdicts = [0; 2];
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let (mut old, old_program) = Old::start();
        let (mut new, new_program) = following(&old);
        let mut untyped = Writer::untyped(old.layout());
        untyped.restore(&mut &checkpoint(&old)[..]).unwrap();
        let mut pending = Vec::new();
        for _ in 0..200 {
            let seed = rng.u64(..);
            let descriptor = describe(&old, |tx| old_program.run(tx, seed));
            assert_eq!(
                describe_for(&new, |tx| new_program.run(tx, seed)),
                Ok(descriptor.clone())
            );
            match rng.u8(..20) {
                0 => {
                    let bytes = checkpoint(&old);
                    for writer in [&mut new, &mut untyped] {
                        assert_eq!(checkpoint(writer), bytes);
                        writer.restore(&mut &bytes[..]).unwrap();
                    }
                }
                1..5 => {
                    commit(&mut old, |run| old_program.run(run, seed));
                    commit(&mut new, |run| new_program.run(run, seed));
                    deliver(&mut untyped, &descriptor).unwrap();
                }
                5..13 => pending.push(descriptor),
                _ if pending.is_empty() => {}
                _ => {
                    let descriptor = pending.swap_remove(rng.usize(..pending.len()));
                    let verdict = deliver(&mut old, &descriptor);
                    assert_eq!(deliver(&mut new, &descriptor), verdict);
                    assert_eq!(deliver(&mut untyped, &descriptor), verdict);
                    verdicts[usize::from(verdict.is_ok())] += 1;
                }
            }
            assert_eq!([new.digest(), untyped.digest()], [old.digest(); 2]);
        }

        // One that joined late holds the same, before the switch and after it.
        let (mut late, _) = following(&old);
        late.restore(&mut &checkpoint(&untyped)[..]).unwrap();
        switch(&mut new);
        switch(&mut late);
        assert_ne!(new.digest(), old.digest());
        assert_eq!(checkpoint(&late), checkpoint(&new));
    }
    assert!(verdicts.iter().all(|&count| count > 100), "{verdicts:?}");
}

#[test]
fn a_write_that_would_lose_anything_needs_the_switch() {
    let (mut writer, new) = following(&Old::start().0);
    let item = New::item(0);
    let extended = NewItem {
        extra: 1,
        ..item.clone()
    };
    let lost = NewItem {
        state: NewState::Lost,
        ..item.clone()
    };
    for (error, reason) in [
        (
            describe_for(&writer, |tx| new.queue.push(tx, extended.clone())),
            "a new field",
        ),
        (
            describe_for(&writer, |tx| new.var.set(tx, lost.clone())),
            "`Lost`",
        ),
        (
            describe_for(&writer, |tx| new.array.set(tx, 0, Wrapped(1 << 40))),
            "does not fit i32",
        ),
        (
            describe_for(&writer, |tx| new.direct.insert(tx, 1 << 31, item.clone())),
            "key",
        ),
        (
            describe_for(&writer, |tx| new.extra.set(tx, 1)),
            "collection is new",
        ),
    ] {
        let error = error.unwrap_err();
        assert!(error.needs_switch());
        assert_says(error, &[reason]);
    }

    // An exclusive run stands for the old program's, which knows nothing of the additions.
    commit(&mut writer, |run| {
        new.var.set(run, extended.clone());
        new.extra.set(run, 1);
    });
    let held = |writer: &Writer| {
        (
            new.var.get(&writer.store().view()),
            new.extra.get(&writer.store().view()),
        )
    };
    assert_eq!(held(&writer), (item, 9));
    let mut scratch = Scratch::default();
    let mut run = writer.begin(&mut scratch, RunId(0));
    new.var.set(&mut run, lost);
    assert!(run.commit().unwrap_err().needs_switch());

    switch(&mut writer);
    commit(&mut writer, |run| new.var.set(run, extended.clone()));
    assert_eq!(held(&writer), (extended, 9));
    assert_says(
        writer.switch(Old::start().0.layout()).unwrap_err(),
        &["cannot switch"],
    );
}

types! {
    struct First { a: u8 }
    struct Second { a: u8, #[serde(default)] b: u8 }
    struct Third { #[serde(default)] c: u8, #[serde(default)] b: u16, a: u8 }
}

#[test]
fn a_later_program_makes_the_same_switch() {
    let (first, _) = build(|schema| schema.var("v", First { a: 1 }));
    let (mut second, _) =
        build(|schema| [("v", 1), ("w", 2)].map(|(name, a)| schema.var(name, Second { a, b: 3 })));
    let (mut third, [v, w]) = build(|schema| {
        [("v", 1), ("w", 2)].map(|(name, a)| schema.var(name, Third { a, b: 3, c: 4 }))
    });
    let middle = second.layout().clone();
    for writer in [&mut second, &mut third] {
        writer.follow(first.layout()).unwrap();
        writer.switch(&middle).unwrap();
    }
    assert_eq!(checkpoint(&third), checkpoint(&second));
    let held = |writer: &Writer| [v, w].map(|var| var.get(&writer.store().view()));
    let expected = [Third { a: 1, b: 0, c: 0 }, Third { a: 2, b: 3, c: 0 }];
    assert_eq!(held(&third), expected);
    third
        .restore(&mut &checkpoint(&build(|schema| schema.var("v", Second { a: 1, b: 0 })).0)[..])
        .unwrap();
    assert_eq!(
        held(&third),
        expected,
        "a collection that the checkpoint lacks"
    );
}

#[test]
fn a_default_that_differs_between_replicas_shows_at_the_switch() {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    fn next() -> u8 {
        NEXT.load(Relaxed)
    }
    types! { struct Stamped { a: u8, #[serde(default = "next")] stamp: u8 } }
    let (old, _) = build(|schema| schema.var("v", First { a: 1 }));
    let digests = [1, 1, 2].map(|stamp| {
        NEXT.store(stamp, Relaxed);
        let (mut new, _) = build(|schema| schema.var("v", Stamped { a: 1, stamp: 0 }));
        new.follow(old.layout()).unwrap();
        switch(&mut new);
        new.digest()
    });
    assert!(digests[0] == digests[1] && digests[1] != digests[2]);
}

#[test]
fn a_store_that_cannot_know_the_initial_contents_waits_for_a_checkpoint() {
    let (old, var) = build(|schema| schema.var("v", OldState::Idle));
    let (mut new, _) = build(|schema| schema.var("v", NewState::Lost));
    new.follow(old.layout()).unwrap();
    let descriptor = describe(&old, |tx| var.set(tx, OldState::Busy(1)));
    for mut writer in [new, Writer::untyped(old.layout())] {
        assert!(writer.needs_checkpoint());
        assert_eq!(
            writer.certify(&descriptor).err(),
            Some(DescriptorError::NeedsCheckpoint)
        );
        assert!(writer.checkpoint().write_to(&mut Vec::new()).is_err());
        writer.restore(&mut &checkpoint(&old)[..]).unwrap();
        assert!(deliver(&mut writer, &descriptor).is_ok());
    }
    let error = Writer::untyped(old.layout()).restore(&mut &checkpoint(&build(|_| ()).0)[..]);
    assert_says(error.unwrap_err(), &["`v`", "initial contents are unknown"]);
}
