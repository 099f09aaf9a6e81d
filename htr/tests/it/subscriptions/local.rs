//! Subscribers in a replica's own process, step by step.

use std::sync::Arc;

use htr::{
    Array, Cause, Clock, Error, Heap, Link, Map, Mode, Options, Query, Queue, Replica, Service,
    Subscription, Tx, TxResult, Var, View,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Counted, GAP, Text, add, builder, rest, take_runs};
use crate::lab::{Site, result, trio};
use crate::shop::{Add, MODES, Note, Shop, Stock};

fn sites(mode: Mode) -> [Site<Shop>; 3] {
    trio(|_| builder(mode, |_| {})).1
}

fn subscribe<S: Send + Sync + 'static, Q: Query<S>>(
    site: &Site<S>,
    query: Q,
) -> Subscription<Q::Output> {
    let subscription = site.replica.subscribe(query);
    site.settle();
    subscription
}

#[track_caller]
fn refusal<O: htr::Data + std::fmt::Debug>(subscription: &mut Subscription<O>) -> Cause {
    match subscription.take_ready() {
        Some(Err(Error::NotApplied(cause))) => cause,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_query_runs_again_only_for_what_it_read_and_reports_only_a_new_result() {
    for mode in MODES {
        let [a, b, _] = sites(mode);
        let mut tens = subscribe(&a, Counted(0));
        assert_eq!((tens.take_ready(), take_runs()), (Some(Ok(0)), 1));
        add(&a, 1, 50);
        assert_eq!((tens.take_ready(), take_runs()), (None, 0));
        add(&a, 0, 1);
        assert_eq!((tens.take_ready(), take_runs()), (None, 1));
        b.settle();
        add(&b, 0, 20);
        rest(&a);
        assert_eq!((tens.take_ready(), take_runs()), (Some(Ok(2)), 1));
        assert_eq!(tens.clock(), Clock(3));
    }
}

#[test]
fn equal_subscriptions_share_a_run_and_the_last_to_leave_ends_it() {
    let [a, ..] = sites(Mode::Du);
    let mut all = Vec::from_iter((0..100).map(|_| subscribe(&a, Counted(0))));
    take_runs();
    add(&a, 0, 30);
    assert_eq!((take_runs(), a.replica.stats().subscriptions), (1, 100));
    assert!(all.iter_mut().all(|it| it.take_ready() == Some(Ok(3))));
    all.drain(..99).for_each(drop);
    add(&a, 0, 10);
    assert_eq!(take_runs(), 0, "so large a group rests for ten gaps");
    a.wait(6 * GAP);
    a.settle();
    assert_eq!((all[0].take_ready(), take_runs()), (Some(Ok(4)), 1));
    drop(all);
    add(&a, 0, 10);
    assert_eq!((take_runs(), a.replica.stats().subscriptions), (0, 0));
}

#[test]
fn a_slow_reader_gets_the_latest_result_and_never_the_same_twice() {
    let [a, ..] = sites(Mode::Sm);
    let mut stock = subscribe(&a, Stock(0));
    (0..5).for_each(|_| add(&a, 0, 1));
    assert_eq!(
        (stock.take_ready(), stock.take_ready()),
        (Some(Ok(5)), None)
    );
    add(&a, 0, 1);
    add(&a, 0, -1);
    assert_eq!(stock.take_ready(), None);
}

#[test]
fn commits_within_the_gap_share_one_run() {
    let [a, ..] = sites(Mode::Sm);
    let mut tens = subscribe(&a, Counted(0));
    take_runs();
    for _ in 0..5 {
        let pending = a.replica.submit(Add(0, 10));
        a.settle();
        result(pending).unwrap();
    }
    assert_eq!((tens.take_ready(), take_runs()), (Some(Ok(1)), 1));
    a.wait(GAP);
    a.settle();
    assert_eq!((tens.take_ready(), take_runs()), (Some(Ok(5)), 1));
}

#[test]
fn a_newcomer_that_saw_a_passing_state_hears_of_its_end() {
    let [a, ..] = sites(Mode::Sm);
    let mut first = subscribe(&a, Stock(0));
    let commit = |amount| (a.replica.submit(Add(0, amount)), a.settle());
    drop((commit(1), commit(1)));
    let mut second = subscribe(&a, Stock(0));
    assert_eq!(first.take_ready(), Some(Ok(1)));
    assert_eq!(second.take_ready(), Some(Ok(2)));
    drop(commit(-1));
    rest(&a);
    assert_eq!(
        (first.take_ready(), second.take_ready()),
        (None, Some(Ok(1)))
    );
}

#[test]
fn more_queries_than_may_run_at_once_all_get_their_turn() {
    #[derive(Serialize, Deserialize)]
    struct Plus(i64);
    impl Query<Shop> for Plus {
        const NAME: &str = "plus";
        type Output = i64;
        fn run(&self, shop: &Shop, view: &mut View) -> i64 {
            shop.stock.get(view, 0) + self.0
        }
    }
    let (_, [a, b, _]) = trio(|_| builder(Mode::Sm, |it| it.requests_max = 20));
    let mut all = Vec::from_iter((0..200).map(|it| subscribe(&a, Plus(it))));
    add(&b, 0, 7);
    while a.deliver() {}
    assert_eq!(a.replica.stats().queued, 16);
    // The first has a run in the queue, and the last has none yet.
    drop((all.remove(0), all.pop()));
    a.settle();
    assert!(
        (8..)
            .zip(&mut all)
            .all(|(sum, it)| it.take_ready() == Some(Ok(sum)))
    );
    assert_eq!(a.replica.stats().unfinished, 0);
}

#[test]
fn a_commit_or_a_snapshot_in_the_middle_of_a_run_is_not_missed() {
    type Hook = Box<dyn FnOnce() + Send>;
    struct State(Var<u64>, Arc<Mutex<Option<Hook>>>);
    #[derive(Serialize, Deserialize)]
    struct Interrupted;
    impl Query<State> for Interrupted {
        const NAME: &str = "interrupted";
        type Output = (u64, u64);
        fn run(&self, State(count, hook): &State, view: &mut View) -> (u64, u64) {
            let (before, hook) = (count.get(view), hook.lock().take());
            hook.into_iter().for_each(|it| it());
            (before, count.get(view))
        }
    }
    for by_snapshot in [false, true] {
        let hook = Arc::<Mutex<Option<Hook>>>::default();
        let service = || Service::new(|it| State(it.var("count", 0), Arc::clone(&hook)));
        let [a, b, _] = trio(|_| Replica::builder(service())).1.map(Arc::new);
        let set = |value| {
            let set = move |it: &State, tx: &mut Tx| -> TxResult<()> {
                it.0.set(tx, value);
                Ok(())
            };
            let pending = b.replica.submit_fn(set);
            b.settle();
            result(pending).unwrap();
        };
        let interrupt = || {
            let (a, b) = (Arc::clone(&a), Arc::clone(&b));
            *hook.lock() = Some(Box::new(move || match by_snapshot {
                true => a.install_from(&b),
                false => while a.deliver() {},
            }));
        };
        let mut counts = a.replica.subscribe(Interrupted);
        set(1);
        interrupt();
        assert!(a.step());
        assert_eq!(counts.take_ready(), Some(Ok((0, 0))));
        set(2);
        interrupt();
        assert!(a.step());
        assert_eq!(counts.take_ready(), Some(Ok((1, 1))));
        rest(&a);
        assert_eq!(counts.take_ready(), Some(Ok((2, 2))));
    }
}

#[test]
fn a_subscription_outlives_the_install_of_a_snapshot() {
    let [a, b, _] = sites(Mode::Du);
    let mut stock = subscribe(&a, Stock(0));
    add(&b, 0, 4);
    a.install_from(&b);
    rest(&a);
    assert_eq!(stock.take_ready(), Some(Ok(4)));
    add(&a, 0, 1);
    assert_eq!(stock.take_ready(), Some(Ok(5)));
}

struct Mixed {
    words: Array<u64>,
    names: Map<String, u64>,
    jobs: Queue<u64>,
    heap: Heap<u64>,
    root: Var<Option<Link<u64>>>,
}

/// One way of reading each collection. The last reads more objects than are listed.
#[derive(Serialize, Deserialize)]
struct Look(u8);

impl Query<Mixed> for Look {
    const NAME: &str = "look";
    type Output = u64;

    fn run(&self, it: &Mixed, view: &mut View) -> u64 {
        match self.0 {
            0 => it.words.get_many(view, [1, 2]).sum(),
            1 => it.words.iter(view).take(3).sum(),
            2 => it.names.get(view, "a").unwrap_or(0),
            3 => it.names.iter(view).map(|(_, value)| *value).sum(),
            4 => it.names.len(view) as u64,
            5 => it.jobs.get(view, 0).unwrap_or(0),
            6 => it.jobs.iter(view).map(|job| *job).sum(),
            7 => (it.root.get(view)).map_or(0, |link| it.heap.get(view, link).unwrap()),
            _ => it.words.iter(view).sum(),
        }
    }
}

#[test]
fn every_kind_of_read_is_watched() {
    let service = || {
        Service::new(|schema| Mixed {
            words: schema.array("words", 5000, |_| 0),
            names: schema.map("names"),
            jobs: schema.queue("jobs"),
            heap: schema.heap("heap"),
            root: schema.var("root", None),
        })
    };
    let (_, [a, ..]) = trio(|_| Replica::builder(service()));
    let mut all = Vec::from_iter((0..9).map(|it| subscribe(&a, Look(it))));
    assert!(all.iter_mut().all(|it| it.take_ready() == Some(Ok(0))));
    let mut check = |write: fn(&Mixed, &mut Tx), expected: &[(usize, u64)]| {
        let pending = a.replica.submit_fn(move |it, tx| -> TxResult<()> {
            write(it, tx);
            Ok(())
        });
        rest(&a);
        result(pending).unwrap();
        let news = all.iter_mut().enumerate();
        let news = news.filter_map(|(index, it)| Some((index, it.take_ready()?.unwrap())));
        assert_eq!(Vec::from_iter(news), expected);
    };
    check(|it, tx| it.words.set(tx, 2, 3), &[(0, 3), (1, 3), (8, 3)]);
    check(|it, tx| it.words.set(tx, 4999, 1), &[(8, 4)]);
    check(
        |it, tx| it.names.insert(tx, "a".into(), 5),
        &[(2, 5), (3, 5), (4, 1)],
    );
    check(
        |it, tx| it.names.insert(tx, "a".into(), 6),
        &[(2, 6), (3, 6)],
    );
    check(|it, tx| it.jobs.push(tx, 7), &[(5, 7), (6, 7)]);
    check(|it, tx| it.jobs.push(tx, 8), &[(6, 15)]);
    check(
        |it, tx| assert_eq!(it.jobs.pop(tx), Ok(Some(7))),
        &[(5, 8), (6, 8)],
    );
    let create = |it: &Mixed, tx: &mut Tx| {
        let link = it.heap.create(tx, 9);
        it.root.set(tx, Some(link));
    };
    check(create, &[(7, 9)]);
    let replace = |it: &Mixed, tx: &mut Tx| {
        let link = it.root.get(tx).unwrap().unwrap();
        it.heap.set(tx, link, 10).unwrap();
    };
    check(replace, &[(7, 10)]);
}

#[test]
fn the_options_hold_for_the_first_result() {
    let [a, b, _] = sites(Mode::Du);
    add(&b, 0, 1);
    let fresh = [
        Options::new().after(Clock(1)),
        Options::new().linearizable(),
    ];
    let mut fresh = fresh.map(|it| a.replica.with(it).subscribe(Stock(0)));
    let ahead = a.replica.with(Options::new().after(Clock(9)).timeout(GAP));
    let mut late = ahead.subscribe(Stock(0));
    a.work();
    assert!(fresh.iter_mut().all(|it| it.take_ready().is_none()));
    rest(&a);
    assert!(fresh.iter_mut().all(|it| it.take_ready() == Some(Ok(1))));
    assert_eq!(refusal(&mut late), Cause::TimedOut);

    let abandoned = a
        .replica
        .with(Options::new().after(Clock(9)))
        .subscribe(Stock(0));
    drop((abandoned, a.replica.subscribe(Stock(1))));
    rest(&a);
    let stats = a.replica.stats();
    assert_eq!((stats.unfinished, stats.subscriptions), (0, 2));
}

#[test]
fn a_subscription_past_the_count_is_refused_until_one_ends() {
    let (_, [a, ..]) = trio(|_| builder(Mode::Du, |it| it.subscriptions_max = 2));
    let [first, _second, mut third] = [0, 0, 0].map(|it| subscribe(&a, Stock(it)));
    let subscriptions_max = 2;
    assert_eq!(
        refusal(&mut third),
        Cause::TooManySubscriptions { subscriptions_max }
    );
    drop(first);
    assert_eq!(subscribe(&a, Stock(1)).take_ready(), Some(Ok(0)));
}

#[test]
fn a_result_that_outgrows_a_limit_ends_its_subscriptions_alone() {
    let limits: [fn(&mut htr::Limits); 2] = [
        |it| it.subscription_bytes_max = 1000,
        |it| it.result_bytes_max = 1000,
    ];
    for limit in limits {
        let (_, [a, ..]) = trio(|_| builder(Mode::Du, limit));
        let (mut text, mut stock) = (subscribe(&a, Text), subscribe(&a, Stock(0)));
        assert_eq!(text.take_ready(), Some(Ok(Vec::new())));
        let _note = a.replica.submit(Note {
            fill: 1001,
            ..Note::default()
        });
        add(&a, 0, 1);
        for mut refused in [text, subscribe(&a, Text)] {
            let cause = refusal(&mut refused);
            assert!(matches!(
                cause,
                Cause::SubscriptionsTooLarge { max_bytes: 1000 }
                    | Cause::ResultTooLarge {
                        max_bytes: 1000,
                        ..
                    }
            ));
        }
        assert_eq!(stock.take_ready(), Some(Ok(1)));
        assert_eq!(a.replica.stats().subscriptions, 1);
    }
}

#[test]
fn a_panic_or_a_stop_ends_a_subscription_after_its_last_result() {
    let [a, ..] = sites(Mode::Du);
    let (tens, stock) = (subscribe(&a, Counted(0)), subscribe(&a, Stock(0)));
    add(&a, 0, 13);
    let tens = Vec::from_iter(tens);
    assert!(matches!(
        tens[..],
        [Ok(0), Err(Error::NotApplied(Cause::Panicked(_)))]
    ));
    a.replica.shutdown();
    let stock = Vec::from_iter(stock);
    assert!(matches!(
        stock[..],
        [Ok(13), Err(Error::NotApplied(Cause::Stopped(_)))]
    ));
    assert!(matches!(
        refusal(&mut subscribe(&a, Stock(0))),
        Cause::Stopped(_)
    ));
}
