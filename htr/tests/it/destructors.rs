//! Old values are freed at moments that differ between replicas, so that must decide nothing.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use htr::{Never, Replica, Service, Tx, TxResult, Update, Var};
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
