//! Futures, callbacks, freshness and shutdown, for callers in the replica's process.

use std::sync::mpsc;

use htr::{Cause, Clock, Error, Failure, Mode, Options, Oracle, Question};

use crate::lab::{result, trio};
use crate::shop::{self, Add, MODES, Order, Serve, Short, Stock, eventually, patient, stock};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn requests_are_futures_under_tokio() {
    for mode in MODES {
        let replica = shop::local(mode).with(patient());
        let served = tokio::spawn(replica.submit(Serve));
        let adds: Vec<_> = (0..200)
            .map(|_| tokio::spawn(replica.submit(Add(0, 1))))
            .collect();
        let mut totals = Vec::new();
        for add in adds {
            totals.push(add.await.unwrap().unwrap());
        }
        totals.sort_unstable();
        assert_eq!(totals, (1..=200).collect::<Vec<_>>());
        replica.submit(Order(3)).await.unwrap();
        assert_eq!(served.await.unwrap(), Ok(3));
        let stopped = tokio::spawn(replica.stopped());
        replica.shutdown();
        assert!(matches!(stopped.await.unwrap(), Failure::ShutDown));
    }
}

#[test]
fn a_request_waits_for_the_clock_that_it_carries() {
    let (_, [ahead, behind, _]) = trio(|_| shop::builder(Mode::Du));
    let _write = ahead.replica.submit(Add(0, 3));
    ahead.settle();
    let fresh = behind
        .replica
        .with(Options::new().after(ahead.replica.clock()));
    let (fresh, stale) = (fresh.submit(Stock(0)), behind.replica.submit(Stock(0)));
    behind.work();
    assert_eq!((result(stale), fresh.is_finished()), (Ok(0), false));
    behind.settle();
    assert_eq!(result(fresh), Ok(3));
}

#[test]
fn a_linearizable_request_sees_every_acknowledged_commit_and_writes_no_log() {
    let (log, [ahead, behind, _]) = trio(|_| shop::builder(Mode::Du));
    let _write = ahead.replica.submit(Add(0, 3));
    ahead.settle();
    let linearizable = behind.replica.with(Options::new().linearizable());
    let (query, rollback) = (
        linearizable.submit(Stock(0)),
        linearizable.submit(Add(0, -5)),
    );
    behind.settle();
    assert_eq!(result(query), Ok(3));
    assert_eq!(result(rollback), Err(Error::RolledBack(Short(2))));
    assert_eq!(log.runs().len(), 1);
}

#[test]
fn shutdown_fails_what_waits_and_keeps_the_state_readable() {
    let replica = shop::local(Mode::Du).with(patient());
    replica.execute(Add(0, 1)).unwrap();
    let waiting = replica.submit(Serve);
    eventually("it waits", || replica.stats().suspended == 1);
    replica.clone().shutdown();
    let stopped = Cause::Stopped(Failure::ShutDown.to_string());
    assert_eq!(waiting.wait(), Err(Error::NotApplied(stopped.clone())));
    assert_eq!(replica.execute(Add(0, 1)), Err(Error::NotApplied(stopped)));
    assert_eq!((stock(&replica, 0), replica.clock()), (1, Clock(1)));
}

#[test]
fn every_request_that_races_a_shutdown_gets_a_true_answer() {
    for mode in MODES.repeat(10) {
        let replica = shop::local(mode).with(patient());
        let pending: Vec<_> = (0..300)
            .map(|item| replica.submit(Add(item % 8, 1)))
            .collect();
        replica.shutdown();
        let results: Vec<_> = pending.into_iter().map(htr::Pending::wait).collect();
        let done = results.iter().filter(|it| it.is_ok()).count() as u64;
        let unknown = results
            .iter()
            .filter(|it| matches!(it, Err(Error::Unknown(_))))
            .count();
        assert!((done..=done + unknown as u64).contains(&replica.clock().0));
    }
}

#[test]
fn the_last_handle_may_be_dropped_in_a_callback() {
    let replica = shop::local(Mode::Sm).with(patient());
    let ((go, gone), (done, finished)) = (mpsc::channel::<()>(), mpsc::channel());
    let last = replica.clone();
    replica.submit_then(Add(0, 1), move |total| {
        gone.recv().unwrap_err();
        drop(last);
        done.send(total).unwrap();
    });
    drop((replica, go));
    assert_eq!(finished.recv_timeout(shop::PATIENCE), Ok(Ok(1)));
}

#[test]
fn a_callback_that_panics_or_waits_does_not_stop_the_replica() {
    let replica = shop::local(Mode::Sm).with(patient());
    let (inner, (alive, ended)) = (replica.clone(), mpsc::channel());
    replica.submit_then(Add(0, 1), move |_| {
        alive.send(inner.execute(Add(0, 10))).unwrap()
    });
    assert_eq!(ended.recv(), Err(mpsc::RecvError));
    assert_eq!(replica.execute(Add(0, 1)), Ok(2));
}

#[test]
fn a_panic_in_the_oracle_stops_the_replica_and_leaves_nobody_waiting() {
    struct Broken;
    impl Oracle for Broken {
        fn query(&self, _: &Question) -> Mode {
            panic!("no opinion")
        }
    }
    let replica = shop::builder(Mode::Du).oracle(Broken).local().unwrap();
    assert!(matches!(
        replica.execute(Add(0, 1)),
        Err(Error::NotApplied(Cause::Stopped(_)))
    ));
    assert!(matches!(replica.wait_until_stopped(), Failure::Panicked(_)));
    assert!(
        replica
            .failure()
            .unwrap()
            .to_string()
            .contains("no opinion")
    );
}

#[test]
fn a_panic_in_the_oracles_feed_still_calls_every_callback() {
    struct Deaf(Mode);
    impl Oracle for Deaf {
        fn query(&self, _: &Question) -> Mode {
            self.0
        }
        fn feed(&self, _: &htr::RunStats) {
            panic!("not listening")
        }
    }
    for mode in MODES {
        let replica = shop::builder(mode).oracle(Deaf(mode)).local().unwrap();
        let (done, finished) = mpsc::channel();
        let patient = replica.with(patient());
        patient.submit_then(Add(0, 1), move |total| done.send(total).unwrap());
        assert_eq!(finished.recv_timeout(shop::PATIENCE), Ok(Ok(1)));
        assert!(matches!(replica.wait_until_stopped(), Failure::Panicked(_)));
    }
}

#[test]
fn a_callback_that_a_shutdown_fails_may_itself_shut_down() {
    let replica = shop::local(Mode::Du).with(patient());
    let (inner, (done, finished)) = (replica.clone(), mpsc::channel());
    replica.submit_then(Serve, move |_| inner.shutdown());
    eventually("it waits", || replica.stats().suspended == 1);
    std::thread::spawn(move || {
        replica.shutdown();
        done.send(()).unwrap();
    });
    assert_eq!(finished.recv_timeout(shop::PATIENCE), Ok(()));
}

#[test]
fn a_panic_of_the_applier_still_answers_the_callback_that_it_holds() {
    let (_, [site, ..]) = trio(|_| shop::builder(Mode::Sm));
    let (sender, answers) = mpsc::channel();
    site.replica
        .submit_then(Add(0, 1), move |answer| sender.send(answer).unwrap());
    site.pace(|_| panic!("the applier broke"));
    site.settle();
    assert!(matches!(answers.try_recv(), Ok(Err(Error::Unknown(_)))));
}
