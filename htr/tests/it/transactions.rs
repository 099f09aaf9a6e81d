//! What each kind of transaction does.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use htr::{
    Cause, Clock, Error, Irrevocable, IrrevocableTx, Mode, Never, Note, Oracle, Outcome, Question,
    Replica, RunId, RunStats, Service, StartError, Tick, Tx, TxResult, Update, Var,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::lab::{Site, result, trio};
use crate::shop::{self, Add, Always, MODES, Shop, Short, Stock, stock};

#[test]
fn a_rollback_returns_the_callers_error_and_applies_nothing() {
    for mode in MODES {
        let replica = shop::local(mode);
        assert_eq!(replica.execute(Add(0, 5)), Ok(5));
        assert_eq!(
            replica.execute(Add(0, -7)),
            Err(Error::RolledBack(Short(2)))
        );
        assert_eq!((stock(&replica, 0), replica.clock()), (5, Clock(1)));
    }
}

#[test]
fn an_update_that_writes_nothing_commits_without_a_broadcast() {
    let (log, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    let pending = site
        .replica
        .submit_fn(|shop, tx| TxResult::<_>::Ok(shop.stock.get(tx, 0)?));
    site.work();
    assert_eq!(result(pending), Ok(0));
    assert_eq!((log.runs().len(), site.replica.clock()), (0, Clock(0)));
}

#[test]
fn a_closure_runs_in_du_mode_whatever_the_oracle_says() {
    let replica = shop::local(Mode::Sm);
    let written = replica.execute_fn(|shop, tx| {
        shop.stock.set(tx, 1, 9);
        TxResult::<_>::Ok("done")
    });
    assert_eq!((written, stock(&replica, 1)), (Ok("done"), 9));
    let class = replica.stats().classes.pop().unwrap();
    assert_eq!(
        (class.name.as_str(), class.du_runs, class.sm_runs),
        ("closure", 1, 0)
    );
}

#[test]
fn a_panic_rolls_back_alike_everywhere_and_on_replay() {
    for mode in MODES {
        let (log, sites) = trio(|_| shop::builder(mode));
        let out_of_range = sites[0].replica.submit(Add(99, 1));
        let after = sites[0].replica.submit(Add(0, 1));
        let replayer = Site::new(&log, 9, shop::builder(mode));
        replayer.replaying.store(true, Ordering::Relaxed);
        for site in sites.iter().chain([&replayer]) {
            site.settle();
            assert_eq!(
                (stock(&site.replica, 0), site.replica.clock()),
                (1, Clock(1))
            );
            assert!(site.replica.failure().is_none());
        }
        let error = result(out_of_range).unwrap_err();
        assert!(matches!(&error, Error::NotApplied(Cause::Panicked(text)) if text.contains("99")));
        assert_eq!(result(after), Ok(1));
    }
}

#[test]
fn a_panic_in_a_query_fails_only_that_query() {
    let replica = shop::local(Mode::Du);
    let error = replica.submit(Stock(99)).wait().unwrap_err();
    assert!(
        matches!(error, Error::NotApplied(Cause::Panicked(_))),
        "{error}"
    );
    assert_eq!(replica.submit(Stock(0)).wait(), Ok(0));
}

/// postcard encodes an untagged enum, but cannot decode one.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum OneWay {
    Number(u8),
}

impl Update<Shop> for OneWay {
    const NAME: &str = "one way";
    type Output = ();
    type Error = Never;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<()> {
        shop.stock.set(tx, 0, 1);
        Ok(())
    }
}

#[test]
fn arguments_of_an_untagged_enum_change_nothing_anywhere() {
    let builder = |_| Replica::builder(shop::service().update::<OneWay>()).oracle(Always(Mode::Sm));
    let (_, sites) = trio(builder);
    let pending = sites[0].replica.submit(OneWay::Number(1));
    for site in &sites {
        site.settle();
        assert!(site.replica.clock() == Clock(0) && site.replica.failure().is_none());
    }
    assert!(matches!(
        result(pending),
        Err(Error::NotApplied(Cause::Encoding(_)))
    ));
}

#[test]
fn an_unregistered_update_is_refused_by_name() {
    let refused = shop::local(Mode::Du).execute(OneWay::Number(1));
    assert_eq!(
        refused,
        Err(Error::NotApplied(Cause::Unregistered("one way".into())))
    );
}

#[test]
fn two_transactions_of_one_name_do_not_start() {
    let started = Replica::local(shop::service().update::<Add>());
    assert!(matches!(
        started,
        Err(StartError::DuplicateTransaction("add"))
    ));
}

#[test]
fn a_swallowed_conflict_still_aborts_the_run() {
    let (_, [site, other, _]) = trio(|_| shop::builder(Mode::Sm));
    let (site, _write) = (Arc::new(site), other.replica.submit(Add(0, 4)));
    other.work();
    let inner = Arc::clone(&site);
    let pending = site.replica.submit_fn(move |shop, tx| {
        inner.deliver();
        let seen = shop.stock.get(tx, 0).unwrap_or(-1);
        TxResult::<_>::Ok(seen)
    });
    site.work();
    assert_eq!(result(pending), Ok(4));
}

#[derive(Serialize, Deserialize)]
struct Stamp;

type Stamped = Var<Option<(SystemTime, u64, u64)>>;

impl Update<Stamped> for Stamp {
    const NAME: &str = "stamp";
    type Output = ();
    type Error = Never;

    fn run(&self, stamp: &Stamped, tx: &mut Tx) -> TxResult<()> {
        let value = (tx.now(), tx.random(), tx.random());
        stamp.set(tx, Some(value));
        Ok(())
    }
}

#[test]
fn time_and_random_numbers_are_the_same_on_every_replica() {
    let service = || Service::new(|schema| schema.var("stamp", None)).update::<Stamp>();
    let (_, sites) = trio(|_| Replica::builder(service()).oracle(Always(Mode::Sm)));
    let mut drawn = Vec::new();
    for round in 0..2 {
        let _pending = sites[0].replica.submit(Stamp);
        let stamps = sites.each_ref().map(|site| {
            site.settle();
            site.wait(Duration::from_millis(100));
            site.replica.read(|stamp, view| stamp.get(view)).unwrap()
        });
        assert_eq!(stamps, [stamps[0]; 3]);
        assert_eq!(
            stamps[0].0,
            SystemTime::UNIX_EPOCH + Duration::from_millis(300) * round
        );
        drawn.extend([stamps[0].1, stamps[0].2]);
    }
    assert_eq!(
        drawn
            .iter()
            .collect::<std::collections::BTreeSet<_>>()
            .len(),
        4
    );
}

struct Printer {
    pages: Var<u64>,
    effects: Mutex<Vec<(RunId, bool)>>,
}

#[derive(Serialize, Deserialize)]
struct Print;

impl Irrevocable<Printer> for Print {
    const NAME: &str = "print";
    type Output = u64;

    fn run(&self, printer: &Printer, tx: &mut IrrevocableTx) -> u64 {
        printer.effects.lock().push((tx.id(), tx.replayed()));
        printer.pages.update(tx, |pages| pages + 1);
        printer.pages.get(tx)
    }
}

#[test]
fn an_irrevocable_transaction_has_one_id_and_can_tell_a_replay() {
    let builder = |_| {
        let service = Service::new(|schema| Printer {
            pages: schema.var("pages", 0),
            effects: Mutex::default(),
        });
        Replica::builder(service.irrevocable::<Print>()).oracle(Always(Mode::Du))
    };
    let (_, [origin, replayer, skipper]) = trio(builder);
    let pending = [origin.replica.submit(Print), origin.replica.submit(Print)];
    origin.settle();
    replayer.replaying.store(true, Ordering::Relaxed);
    replayer.settle();
    skipper.install_from(&origin);
    assert_eq!(pending.map(result), [Ok(1), Ok(2)]);

    let state = |site: &Site<Printer>| {
        site.replica
            .read(|it, view| (it.pages.get(view), it.effects.lock().clone()))
    };
    let (_, effects) = state(&origin);
    let (first, second) = (effects[0].0, effects[1].0);
    assert_ne!(first, second);
    assert_eq!(effects, [(first, false), (second, false)]);
    assert_eq!(state(&replayer), (2, vec![(first, true), (second, true)]));
    assert_eq!(state(&skipper), (2, vec![]));
}

struct Recorder(Mode, Arc<Mutex<Vec<RunStats>>>);

impl Oracle for Recorder {
    fn query(&self, _: &Question) -> Mode {
        self.0
    }

    fn feed(&self, run: &RunStats) {
        self.1.lock().push(*run);
    }
}

/// Says its word at every tick, and keeps what it is told.
#[derive(Clone, Default)]
struct Gossip {
    word: u64,
    ticks: Arc<Mutex<Vec<Tick>>>,
    heard: Arc<Mutex<Vec<(u64, bool)>>>,
}

impl Oracle for Gossip {
    fn query(&self, _: &Question) -> Mode {
        Mode::Du
    }

    fn tick(&self, tick: &Tick) -> Option<Note> {
        self.ticks.lock().push(*tick);
        Some(Note(self.word))
    }

    fn hear(&self, note: Note, own: bool) {
        self.heard.lock().push((note.0, own));
    }
}

#[test]
fn a_busy_replica_ticks_and_all_oracles_hear_its_notes_in_order() {
    let (_, sites) = trio(|_| shop::builder(Mode::Du));
    let oracles = [7, 8, 9].map(|word| Gossip {
        word,
        ..Gossip::default()
    });
    for (site, oracle) in sites.iter().zip(&oracles) {
        site.replica.set_oracle(oracle.clone());
    }
    for site in &sites[..2] {
        site.wait(Tick::INTERVAL);
        let pending = site.replica.submit(Add(0, 1));
        site.settle();
        result(pending).unwrap();
        sites.iter().for_each(Site::settle);
    }
    let heard = oracles.each_ref().map(|it| it.heard.lock().clone());
    assert_eq!(
        heard,
        [
            [(7, true), (8, false)],
            [(7, false), (8, true)],
            [(7, false), (8, false)]
        ]
    );
    let [tick] = oracles[1].ticks.lock()[..] else {
        panic!("one tick")
    };
    assert_eq!((tick.clock, tick.replicas), (Clock(1), 3));
}

#[test]
fn a_replaced_oracle_is_fed_the_sizes_and_the_broadcast_time() {
    for mode in MODES {
        let (log, [site, ..]) = trio(|_| shop::builder(Mode::Du));
        let fed = Arc::default();
        site.replica.set_oracle(Recorder(mode, Arc::clone(&fed)));
        let _pending = site.replica.submit(Add(0, 1));
        site.work();
        site.wait(Duration::from_millis(3));
        site.settle();
        let [run] = fed.lock()[..] else {
            panic!("one run")
        };
        assert_eq!(
            (run.mode, run.outcome, run.local),
            (mode, Outcome::Committed, true)
        );
        assert_eq!((run.reads, run.updates), (1, 1));
        assert_eq!(run.message_bytes, log.runs()[0].len());
        assert_eq!(run.broadcast, Duration::from_millis(3));
    }
}
