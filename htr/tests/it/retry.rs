//! Suspension by `retry`, deadlines and cancellation.

use std::sync::Arc;
use std::time::Duration;

use htr::{Cause, Error, Mode, Options, TxResult, sans_io};

use crate::lab::{result, trio};
use crate::shop::{self, Add, MODES, Order, Serve, eventually, patient};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn only_a_change_to_what_it_read_wakes_a_request() {
    for mode in MODES {
        let (_, [site, other, _]) = trio(|_| shop::builder(mode));
        let served = site.replica.submit(Serve);
        site.settle();
        let _unrelated = other.replica.submit(Add(0, 1));
        other.settle();
        site.settle();
        let stats = site.replica.stats();
        assert_eq!((stats.suspended, stats.classes[2].retries), (1, 1));

        let _order = other.replica.submit(Order(7));
        other.settle();
        site.settle();
        assert_eq!(result(served), Ok(7));
    }
}

#[test]
fn a_change_between_the_read_and_the_suspension_is_not_missed() {
    let (_, [site, other, _]) = trio(|_| shop::builder(Mode::Sm));
    let (site, _write) = (Arc::new(site), other.replica.submit(Add(0, 4)));
    other.work();
    let inner = Arc::clone(&site);
    let pending = site.replica.submit_fn(move |shop, tx| -> TxResult<_> {
        let seen = shop.stock.get(tx, 0)?;
        inner.deliver();
        if seen == 0 { tx.retry() } else { Ok(seen) }
    });
    site.work();
    assert_eq!(result(pending), Ok(4));
}

#[test]
fn ten_thousand_suspended_requests_leave_no_work_and_no_timer() {
    for mode in MODES {
        let (_, [site, ..]) = trio(|_| shop::builder(mode));
        let waiting: Vec<_> = (0..10_000).map(|_| site.replica.submit(Serve)).collect();
        site.settle();
        site.wait(3600 * SECOND);
        assert!(!site.step() && !site.deliver());
        assert_eq!(sans_io::alarm(&site.replica), htr_tob::Time::NEVER);
        assert_eq!(site.replica.stats().suspended, waiting.len());
    }
}

#[test]
fn racing_producers_and_consumers_lose_no_wake_up() {
    for mode in MODES {
        let replica = shop::local(mode).with(patient().suspend_for(shop::PATIENCE));
        let mut served: Vec<u64> = std::thread::scope(|scope| {
            let consume = || {
                (0..500)
                    .map(|_| replica.execute(Serve).unwrap())
                    .collect::<Vec<_>>()
            };
            let consumers = [scope.spawn(consume), scope.spawn(consume)];
            (0..1000).for_each(|order| replica.execute(Order(order)).unwrap());
            consumers
                .into_iter()
                .flat_map(|it| it.join().unwrap())
                .collect()
        });
        served.sort_unstable();
        assert_eq!(served, (0..1000).collect::<Vec<_>>());
    }
}

#[test]
fn a_timeout_covers_suspension_unless_that_has_its_own_allowance() {
    let (_, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    let options = Options::new().timeout(SECOND);
    let whole = site.replica.with(options).submit(Serve);
    let apart = site
        .replica
        .with(options.suspend_for(5 * SECOND))
        .submit(Serve);
    site.settle();
    site.wait(2 * SECOND);
    assert_eq!(result(whole), Err(Error::NotApplied(Cause::StillWaiting)));
    assert!(!apart.is_finished());
    site.wait(3 * SECOND);
    assert_eq!(result(apart), Err(Error::NotApplied(Cause::StillWaiting)));
}

#[test]
fn a_deadline_tells_a_broadcast_run_from_one_that_never_left() {
    let (_, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    let replica = site.replica.with(Options::new().timeout(SECOND));
    let sent = replica.submit(Add(0, 1));
    site.work();
    let queued = replica.submit(Add(1, 1));
    site.wait(SECOND);
    assert_eq!(result(sent), Err(Error::Unknown(Cause::TimedOut)));
    assert_eq!(result(queued), Err(Error::NotApplied(Cause::TimedOut)));
    site.settle();
    assert_eq!((shop::stock(&replica, 0), shop::stock(&replica, 1)), (1, 0));
}

#[test]
fn a_cancelled_or_abandoned_request_takes_nothing_later() {
    for mode in MODES {
        let replica = shop::local(mode).with(patient());
        let (cancelled, abandoned) = (replica.submit(Serve), replica.submit(Serve));
        eventually("both wait", || replica.stats().suspended == 2);
        cancelled.cancel();
        assert_eq!(cancelled.wait(), Err(Error::NotApplied(Cause::Cancelled)));
        drop(abandoned);
        eventually("none waits", || replica.stats().unfinished == 0);
        replica.execute(Order(1)).unwrap();
        assert_eq!(replica.execute(Serve), Ok(1));
    }
}

#[test]
fn cancelling_a_broadcast_run_still_gives_its_outcome() {
    let (_, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    let (wins, loses) = (
        site.replica.submit(Add(0, 1)),
        site.replica.submit(Add(0, 1)),
    );
    site.work();
    wins.cancel();
    loses.cancel();
    site.wait(Duration::ZERO);
    site.settle();
    assert_eq!(result(wins), Ok(1));
    assert_eq!(result(loses), Err(Error::NotApplied(Cause::Cancelled)));
}

#[test]
fn a_retry_that_read_nothing_is_an_error() {
    let stuck = shop::local(Mode::Du).execute_fn(|_, tx| -> TxResult<()> { tx.retry() });
    assert_eq!(stuck, Err(Error::NotApplied(Cause::RetryWithoutReads)));
}
