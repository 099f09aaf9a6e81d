//! Subscriptions: on one replica step by step, through a client's logic, and on real threads.

mod local;
mod remote;
mod threads;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use htr::{Builder, Limits, Mode, Query, Replica, View};
use serde::{Deserialize, Serialize};

use crate::lab::{Site, result};
use crate::shop::{self, Add, Always, Shop};

const GAP: Duration = Duration::from_millis(10);

/// The shop's note.
#[derive(Serialize, Deserialize)]
struct Text;

impl Query<Shop> for Text {
    const NAME: &str = "text";
    type Output = Vec<u8>;

    fn run(&self, shop: &Shop, view: &mut View) -> Vec<u8> {
        shop.notes.get(view, &0).unwrap_or_default()
    }
}

thread_local! {
    /// The runs of [`Counted`] in the lab, whose workers are the test's own thread.
    static RUNS: AtomicUsize = const { AtomicUsize::new(0) };
}

fn take_runs() -> usize {
    RUNS.with(|it| it.swap(0, Relaxed))
}

/// The stock of an item, in tens. It panics at 13.
#[derive(Serialize, Deserialize)]
struct Counted(usize);

impl Query<Shop> for Counted {
    const NAME: &str = "counted";
    type Output = i64;

    fn run(&self, shop: &Shop, view: &mut View) -> i64 {
        RUNS.with(|it| it.fetch_add(1, Relaxed));
        let stock = shop.stock.get(view, self.0);
        assert_ne!(stock, 13, "an unlucky stock");
        stock / 10
    }
}

fn builder(mode: Mode, change: impl Fn(&mut Limits)) -> Builder<Shop> {
    let mut limits = Limits::default();
    change(&mut limits);
    let service = shop::service().query::<Text>().query::<Counted>();
    Replica::builder(service)
        .oracle(Always(mode))
        .limits(limits)
}

/// Commits, and lets the subscriptions of `site` run and rest.
fn add(site: &Site<Shop>, item: usize, amount: i64) {
    let pending = site.replica.submit(Add(item, amount));
    rest(site);
    result(pending).unwrap();
}

fn rest<S: Send + Sync + 'static>(site: &Site<S>) {
    for _ in 0..2 {
        site.settle();
        site.wait(GAP);
    }
    site.settle();
}
