//! Old values are freed at moments that differ between replicas, so that must decide nothing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use htr::{Clock, Error, Mode, Never, Queue, Replica, Service, Tx, TxResult, Update, Var};
use serde::{Deserialize, Serialize};

use crate::lab::{result, trio};
use crate::shop::{Always, MODES};

static ARMED: AtomicBool = AtomicBool::new(false);

/// Once armed, the first value panics when it is freed.
#[derive(Serialize, Deserialize)]
struct Brittle(u64);

impl Drop for Brittle {
    fn drop(&mut self) {
        assert!(self.0 != 0 || !ARMED.swap(false, Relaxed), "it broke");
    }
}

#[derive(Serialize, Deserialize)]
struct Replace(u64);

impl Update<Var<Brittle>> for Replace {
    const NAME: &str = "replace";
    type Output = ();
    type Error = Never;

    fn run(&self, value: &Var<Brittle>, tx: &mut Tx) -> TxResult<()> {
        value.set(tx, Brittle(self.0));
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Doomed;

impl Drop for Doomed {
    fn drop(&mut self) {
        panic!("it broke");
    }
}

#[derive(Serialize, Deserialize)]
struct WriteAndRollBack;

impl Update<Queue<Doomed>> for WriteAndRollBack {
    const NAME: &str = "write and roll back";
    type Output = ();
    type Error = ();

    fn run(&self, queue: &Queue<Doomed>, tx: &mut Tx) -> TxResult<(), ()> {
        (0..2).for_each(|_| queue.push(tx, Doomed));
        tx.rollback(())
    }
}

#[derive(Serialize, Deserialize)]
struct WriteAndReturn;

impl Update<Var<u64>> for WriteAndReturn {
    const NAME: &str = "write and return";
    type Output = Doomed;
    type Error = Never;

    fn run(&self, value: &Var<u64>, tx: &mut Tx) -> TxResult<Doomed> {
        value.set(tx, 1);
        Ok(Doomed)
    }
}

#[test]
fn a_panic_in_discarding_an_output_changes_no_verdict() {
    let (_, sites) = trio(|_| {
        let service = Service::new(|schema| schema.var("value", 0));
        Replica::builder(service.update::<WriteAndReturn>()).oracle(Always(Mode::Sm))
    });
    let pending = sites[0].replica.submit(WriteAndReturn);
    sites.iter().for_each(|site| site.settle());
    assert!(result(pending).map(std::mem::forget).is_ok());
    assert_eq!(sites.map(|site| site.replica.clock()), [Clock(1); 3]);
}

/// Its output shares a value with it, which is freed with whichever of the two goes last.
#[derive(Clone, Default, Serialize, Deserialize)]
struct WriteAndEcho(#[serde(skip)] Arc<Doomed>);

impl Update<Var<u64>> for WriteAndEcho {
    const NAME: &str = "write and echo";
    type Output = Self;
    type Error = Never;

    fn run(&self, value: &Var<u64>, tx: &mut Tx) -> TxResult<Self> {
        value.set(tx, 1);
        Ok(self.clone())
    }
}

#[test]
fn a_panic_in_discarding_the_arguments_changes_no_verdict() {
    let (_, sites) = trio(|_| {
        let service = Service::new(|schema| schema.var("value", 0));
        Replica::builder(service.update::<WriteAndEcho>()).oracle(Always(Mode::Sm))
    });
    let pending = sites[0].replica.submit(WriteAndEcho::default());
    sites.iter().for_each(|site| site.settle());
    assert!(result(pending).map(std::mem::forget).is_ok());
    assert_eq!(sites.map(|site| site.replica.clock()), [Clock(1); 3]);
}

#[test]
fn panics_in_discarding_writes_change_no_verdict_and_stop_no_replica() {
    for mode in MODES {
        let (_, [site, ..]) = trio(|_| {
            let service = Service::new(|schema| schema.queue("queue"));
            Replica::builder(service.update::<WriteAndRollBack>()).oracle(Always(mode))
        });
        let pending = site.replica.submit(WriteAndRollBack);
        site.settle();
        assert_eq!(result(pending), Err(Error::RolledBack(())));
        assert!(site.replica.failure().is_none());
    }
}

#[test]
fn a_panic_in_freeing_an_old_value_fails_neither_the_commit_nor_the_replica() {
    for mode in MODES {
        let (_, [site, ..]) = trio(|_| {
            let service = Service::new(|schema| schema.var("value", Brittle(0)));
            Replica::builder(service.update::<Replace>()).oracle(Always(mode))
        });
        ARMED.store(true, Relaxed);
        for next in 1..=1000 {
            let pending = site.replica.submit(Replace(next));
            site.settle();
            assert_eq!(result(pending), Ok(()), "{mode} commit {next}");
        }
        assert!(!ARMED.load(Relaxed), "the first value was never freed");
        assert!(site.replica.failure().is_none());
    }
}
