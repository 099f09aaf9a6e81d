//! Values that nest deeply, on the stack that a thread has by default.

use std::collections::BTreeMap;

use htr_stm_core::shape::{LEVELS_MAX, Resolver, Rules, TooDeep, check_depth, project};
use htr_stm_core::{RunId, Scratch, Shape, Value, Writer, dump};

use crate::agreement::assert_is_carried_over;
use crate::support::{checkpoint, commit, deliver, describe};
use crate::{assert_says, build, types};

types! {
    #[derive(Default)]
    struct Chain { next: Option<Box<Chain>>, n: u8 }
    struct Wider { n: u16, next: Option<Box<Wider>> }
    enum List { Nil, Cons(u8, Box<List>) }
    struct Tree(BTreeMap<u8, Tree>);
}

fn chain(links: u32) -> Chain {
    (1..links).fold(Chain::default(), |next, _| Chain {
        next: Some(Box::new(next)),
        n: 1,
    })
}

fn on_stack(mebibytes: usize, work: impl FnOnce() + Send + 'static) {
    let thread = std::thread::Builder::new().stack_size(mebibytes << 20);
    thread.spawn(work).unwrap().join().unwrap();
}

/// Takes the deepest value that `grow` can make through a typed and an untyped store.
fn store_deepest<T: Value>(first: fn() -> T, grow: fn(T) -> T) {
    let nested = |steps| (0..steps).fold(first(), |value, _| grow(value));
    let steps = Vec::from_iter(0..3 * LEVELS_MAX)
        .partition_point(|&steps| check_depth(&nested(steps)).is_ok());
    assert!(steps >= 1000, "{steps}");
    let (mut writer, queue) = build(|schema| schema.queue("q"));
    let mut untyped = Writer::untyped(writer.layout());
    untyped.restore(&mut &checkpoint(&writer)[..]).unwrap();
    let descriptor = describe(&writer, |tx| queue.push(tx, nested(steps as u32 - 1)));
    deliver(&mut writer, &descriptor).unwrap();
    deliver(&mut untyped, &descriptor).unwrap();
    assert_eq!(checkpoint(&untyped), checkpoint(&writer));
}

#[test]
fn the_deepest_chain_fits_a_default_stack() {
    assert_eq!(check_depth(&chain(LEVELS_MAX)), Ok(()));
    assert_eq!(check_depth(&chain(LEVELS_MAX + 1)), Err(TooDeep));
    on_stack(2, || {
        store_deepest(Chain::default, |next| Chain {
            next: Some(Box::new(next)),
            n: 1,
        })
    });
    on_stack(2, || {
        store_deepest(|| List::Nil, |rest| List::Cons(1, Box::new(rest)))
    });
}

#[test]
fn the_deepest_tree_of_maps_is_stored() {
    on_stack(8, || {
        store_deepest(|| Tree(BTreeMap::new()), |tree| Tree([(1, tree)].into()))
    });
}

#[test]
fn the_deepest_chain_is_resolved_projected_and_printed() {
    on_stack(8, || {
        let (old, new) = (Shape::of::<Chain>(), Shape::of::<Wider>());
        let bytes = postcard::to_stdvec(&chain(LEVELS_MAX)).unwrap();
        let wider: Wider = Resolver::new(&old, &new, Rules::Stored)
            .unwrap()
            .decode(&bytes)
            .unwrap();
        let mut projected = Vec::new();
        project(&wider, &new, &old, &mut projected).unwrap();
        assert_eq!(projected, bytes);
        old.write_json(&bytes, &mut Vec::new()).unwrap();
    });
}

#[test]
fn a_deeper_value_is_refused_in_both_modes_and_never_dropped() {
    on_stack(2, || {
        let (mut writer, (var, queue)) =
            build(|schema| (schema.var("a", chain(1)), schema.queue("b")));
        let (store, mut scratch, mut out) = (writer.store(), Scratch::default(), Vec::new());
        let mut tx = store.begin(&mut scratch, RunId(0));
        var.set(&mut tx, chain(200_000));
        queue.push(&mut tx, chain(200_000));
        let error = tx.encode(&mut out).unwrap_err();
        assert_says(&error, &["`a`", "more than 1024 levels"]);
        assert_eq!((tx.encode(&mut out), out.len()), (Err(error.clone()), 0));
        drop(tx);

        let mut run = writer.begin(&mut scratch, RunId(0));
        var.set(&mut run, chain(200_000));
        assert_eq!(run.commit(), Err(error));
    });
}

#[test]
fn an_old_log_is_replayed_without_the_limit() {
    on_stack(16, || {
        let (mut writer, var) = build(|schema| schema.var("v", chain(1)));
        writer.limit_depth(false);
        commit(&mut writer, |run| var.set(run, chain(3000)));
        writer.restore(&mut &checkpoint(&writer)[..]).unwrap();
        assert!(*var.get_ref(&writer.store().view()) == chain(3000));
    });
}

#[test]
fn types_of_one_shape_get_one_verdict() {
    types! {
        enum Nest<T> { End(T), In(Box<Nest<T>>) }
        enum Wrapped { End(u8), In(Link) }
        struct Link(Box<Wrapped>);
        struct Empty();
        enum Bare { A }
        enum Holding { A(()) }
    }
    struct Bytes;
    impl serde::Serialize for Bytes {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_bytes(&[1])
        }
    }
    fn deepest<T: serde::Serialize>(mut value: T, grow: fn(T) -> T) -> usize {
        let mut steps = 0;
        while check_depth(&value).is_ok() {
            (value, steps) = (grow(value), steps + 1);
        }
        steps
    }
    fn around<T: serde::Serialize>(end: T) -> usize {
        deepest(Nest::End(end), |inner| Nest::In(Box::new(inner)))
    }
    on_stack(8, || {
        let wrapped = deepest(Wrapped::End(0), |it| Wrapped::In(Link(Box::new(it))));
        assert_eq!(wrapped, around(0_u8));
        assert_eq!(around(Bytes), around(vec![1_u8]));
        assert_eq!(around(()), around(Empty()));
        assert_eq!(around(Bare::A), around(Holding::A(())));
    });
}

#[test]
fn newtypes_alone_cannot_nest_without_end() {
    struct Endless;
    impl serde::Serialize for Endless {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.serialize_newtype_struct("Endless", self)
        }
    }
    assert_eq!(check_depth(&Endless), Err(TooDeep));
    types! { struct Links(Option<Box<Links>>); }
    on_stack(2, || {
        store_deepest(|| Links(None), |next| Links(Some(Box::new(next))))
    });
}

#[test]
fn deeper_data_of_the_release_is_carried_over() {
    on_stack(256, || {
        assert_is_carried_over::<Chain, Wider>(chain(32_768))
    });
}

#[test]
fn deeper_data_is_dumped_on_a_default_stack_up_to_a_stated_limit() {
    let dumped = |links| {
        let (sender, receiver) = std::sync::mpsc::channel();
        on_stack(256, move || {
            let (writer, _) = build(|schema| schema.array("a", 1, move |_| chain(links)));
            let stored = (writer.layout().clone(), checkpoint(&writer));
            sender.send(stored).unwrap();
        });
        let (layout, bytes) = receiver.recv().unwrap();
        let restored = Writer::untyped(&layout).restore(&mut &bytes[..]);
        (
            restored,
            dump(&layout, &mut &bytes[..], None, &mut Vec::new()),
        )
    };
    assert!(matches!(dumped(32_768), (Ok(()), Ok(()))));
    let (restored, dumped) = dumped(32_769);
    assert_says(restored.unwrap_err(), &["more than 32768 levels"]);
    assert_says(dumped.unwrap_err(), &["more than 32768 levels"]);
}
