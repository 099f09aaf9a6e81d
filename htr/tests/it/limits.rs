//! Limits are refused clearly, before anything is broadcast.

use std::sync::atomic::Ordering;

use htr::{Cause, Error, Limits, Mode, StartError};

use crate::lab::{result, trio};
use crate::shop::{self, Add, MODES, Note, Serve, Shop, stock};

fn small(mode: Mode) -> htr::Builder<Shop> {
    let mut limits = Limits::default();
    (limits.transaction_bytes_max, limits.requests_max) = (1000, 3);
    shop::builder(mode).limits(limits)
}

#[test]
fn a_transaction_too_large_in_both_modes_is_refused_before_broadcast() {
    for mode in MODES {
        let (log, [site, ..]) = trio(|_| small(mode));
        let pending = site.replica.submit(Note {
            text: vec![1; 2000],
            ..Note::default()
        });
        site.work();
        assert!(matches!(
            result(pending),
            Err(Error::NotApplied(Cause::TransactionTooLarge {
                len_bytes: 2000..,
                max_bytes: 1000
            }))
        ));
        assert!(log.runs().is_empty());
    }
}

#[test]
fn an_update_with_too_large_a_descriptor_runs_in_sm_mode() {
    let replica = small(Mode::Du).local().unwrap();
    replica
        .execute(Note {
            fill: 2000,
            ..Note::default()
        })
        .unwrap();
    assert_eq!(
        replica.read(|shop, view| shop.notes.get(view, &0)),
        Some(vec![1; 2000])
    );
}

#[test]
fn one_request_too_many_is_refused_until_another_finishes() {
    let (_, [site, ..]) = trio(|_| small(Mode::Du));
    let _held = [site.replica.submit(Serve), site.replica.submit(Serve)];
    let third = site.replica.submit(Add(0, 1));
    let overloaded = Error::NotApplied(Cause::Overloaded { requests_max: 3 });
    assert_eq!(result(site.replica.submit(Add(0, 1))), Err(overloaded));
    site.settle();
    let fourth = site.replica.submit(Add(0, 1));
    site.settle();
    assert_eq!((result(third), result(fourth)), (Ok(1), Ok(2)));
}

#[test]
fn a_full_send_queue_delays_updates_but_no_query() {
    for mode in MODES {
        let (log, [site, ..]) = trio(|_| shop::builder(mode));
        log.full.store(true, Ordering::Relaxed);
        let adds = [0, 1].map(|item| site.replica.submit(Add(item, 1)));
        let query = site.replica.submit(shop::Stock(0));
        site.settle();
        assert_eq!((result(query), adds[0].is_finished()), (Ok(0), false));
        log.full.store(false, Ordering::Relaxed);
        site.wait(std::time::Duration::from_secs(1));
        site.settle();
        assert_eq!(
            (adds.map(result), stock(&site.replica, 1)),
            ([Ok(1), Ok(1)], 1)
        );
    }
}

#[test]
fn updates_wait_unrun_while_too_many_are_in_flight() {
    for mode in MODES {
        let mut limits = Limits::default();
        limits.in_flight_max = 1;
        let (log, [site, ..]) = trio(|_| shop::builder(mode).limits(limits.clone()));
        let adds = [0; 3].map(|item| site.replica.submit(Add(item, 1)));
        let query = site.replica.submit(shop::Stock(0));
        site.work();
        assert_eq!((log.runs().len(), result(query)), (1, Ok(0)));
        let caller = site.replica.clone();
        let blocking = std::thread::spawn(move || caller.execute(Add(0, 1)));
        shop::eventually("it waits its turn", || site.replica.stats().queued == 3);
        site.settle();
        assert_eq!(adds.map(result), [Ok(1), Ok(2), Ok(3)]);
        assert_eq!(blocking.join().unwrap(), Ok(4));
        assert_eq!(log.runs().len(), 4, "none ran on a stale snapshot");

        let replica = shop::builder(mode).limits(limits).local().unwrap();
        let adds: Vec<_> = (0..500).map(|_| replica.submit(Add(0, 1))).collect();
        adds.into_iter().for_each(|add| _ = add.wait().unwrap());
        assert_eq!(stock(&replica, 0), 500);
    }
}

#[test]
fn a_replica_with_no_workers_does_not_start() {
    let started = shop::builder(Mode::Du).workers(0).local();
    assert!(matches!(started, Err(StartError::BadSetting(text)) if text.contains("workers")));
}
