//! Timers and the replicated clock, step by step in the lab.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use htr::sans_io::{self, Position, SkipStep};
use htr::{
    Builder, Cause, Error, Mode, ProblemKind, Queue, Replica, Service, Slot, StartError, Timers,
    Tx, TxResult, Update,
};
use serde::{Deserialize, Serialize};

use crate::lab::{Folder, Log, Site, result};
use crate::shop::{Always, MODES};

const HOUR: Duration = Duration::from_secs(3600);
const MS: Duration = Duration::from_millis(1);

struct Bells {
    rung: Queue<u32>,
    timers: Timers<String, Ring>,
}

/// Notes its number, and then ends in the given way.
#[derive(Clone, Serialize, Deserialize)]
struct Ring(u32, Ending);

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Ending {
    Commit,
    Rollback,
    Panic,
    /// Waits until another has rung.
    Second,
    /// Sets itself again, with the next lower number.
    Repeat,
}

impl Update<Bells> for Ring {
    const NAME: &str = "ring";
    type Output = ();
    type Error = ();

    fn run(&self, bells: &Bells, tx: &mut Tx) -> TxResult<(), ()> {
        bells.rung.push(tx, self.0);
        match self.1 {
            Ending::Rollback => tx.rollback(()),
            Ending::Panic => std::panic::resume_unwind(Box::new("planned")),
            Ending::Second if bells.rung.len(tx)? < 2 => tx.retry(),
            Ending::Repeat if self.0 > 0 => {
                Set("again".into(), 10, Ring(self.0 - 1, self.1)).run(bells, tx)
            }
            _ => Ok(()),
        }
    }
}

/// Schedules a timer for so many milliseconds from now.
#[derive(Serialize, Deserialize)]
struct Set(String, u32, Ring);

impl Update<Bells> for Set {
    const NAME: &str = "set";
    type Output = ();
    type Error = ();

    fn run(&self, bells: &Bells, tx: &mut Tx) -> TxResult<(), ()> {
        let due = tx.now() + MS * self.1;
        Ok((bells.timers).schedule(tx, self.0.clone(), due, self.2.clone())?)
    }
}

#[derive(Serialize, Deserialize)]
struct ReadTime;

impl Update<Bells> for ReadTime {
    const NAME: &str = "time";
    type Output = SystemTime;
    type Error = ();

    fn run(&self, _: &Bells, tx: &mut Tx) -> TxResult<SystemTime, ()> {
        Ok(tx.cluster_time()?)
    }
}

fn unregistered() -> Service<Bells> {
    let service = Service::new(|schema| Bells {
        rung: schema.queue("rung"),
        timers: Timers::new(schema, "timers"),
    });
    service.update::<Set>().update::<ReadTime>()
}

fn builder(mode: Mode) -> Builder<Bells> {
    Replica::builder(unregistered().timers(|it| it.timers)).oracle(Always(mode))
}

/// Replica 0 leads. Each clock is so many hours ahead.
fn start(mode: Mode, hours: [u32; 3]) -> (Arc<Log>, [Site<Bells>; 3]) {
    let log = Arc::new(Log::default());
    *log.leader.lock() = Some(0);
    *log.wall_offsets.lock() = hours.map(|it| HOUR * it);
    let sites = [0, 1, 2].map(|id| Site::new(&log, id, builder(mode)));
    pass(Duration::ZERO, &sites);
    (log, sites)
}

fn pass(span: Duration, sites: &[Site<Bells>]) {
    sites[0].wait(span);
    sites.iter().for_each(|it| it.wait(Duration::ZERO));
    while sites.iter().filter(|it| it.step() || it.deliver()).count() > 0 {}
}

fn set(site: &Site<Bells>, millis: u32, number: u32, ending: Ending) {
    let pending = (site.replica).submit(Set(number.to_string(), millis, Ring(number, ending)));
    site.settle();
    result(pending).unwrap();
}

/// What has rung, which must be the same on all.
#[track_caller]
fn rung(sites: &[Site<Bells>]) -> Vec<u32> {
    let of = |site: &Site<Bells>| {
        assert!(site.replica.failure().is_none());
        (site.replica).read(|bells, view| Vec::from_iter(bells.rung.iter(view).map(|it| *it)))
    };
    assert!(sites.iter().all(|it| of(it) == of(&sites[0])));
    of(&sites[0])
}

fn waiting(site: &Site<Bells>) -> usize {
    site.replica.read(|bells, view| bells.timers.len(view))
}

fn cluster_time(site: &Site<Bells>) -> Duration {
    let pending = site.replica.submit(ReadTime);
    site.settle();
    let time = result(pending).unwrap();
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap()
}

#[test]
fn timers_run_once_at_their_time_in_order_unless_replaced_or_cancelled() {
    for mode in MODES {
        let (log, sites) = start(mode, [0; 3]);
        for (millis, number) in [(30, 1), (20, 2), (10, 3), (5, 4), (25, 3)] {
            set(&sites[1], millis, number, Ending::Commit);
        }
        let cancel = |bells: &Bells, tx: &mut Tx| -> TxResult<_> {
            Ok([bells.timers.cancel(tx, "4")?, bells.timers.cancel(tx, "4")?])
        };
        let cancelled = sites[1].replica.submit_fn(cancel);
        pass(Duration::ZERO, &sites);
        assert_eq!(result(cancelled), Ok([true, false]));

        let messages = log.runs().len();
        pass(19 * MS, &sites);
        assert_eq!((rung(&sites), log.runs().len()), (vec![], messages));
        pass(MS, &sites);
        assert_eq!((rung(&sites), log.runs().len()), (vec![2], messages + 1));
        // All three send requests for timers that are this late.
        pass(500 * MS, &sites);
        assert_eq!((rung(&sites), waiting(&sites[2])), (vec![2, 3, 1], 0));
        assert_eq!(log.runs().len(), messages + 1 + 3 * 2);
    }
}

#[test]
fn a_follower_steps_in_for_a_silent_leader() {
    let (_, sites) = start(Mode::Sm, [0; 3]);
    set(&sites[1], 10, 1, Ending::Commit);
    pass(10 * MS, &sites[1..]);
    assert_eq!(rung(&sites[1..]), []);
    pass(100 * MS, &sites[1..]);
    assert_eq!(rung(&sites[1..]), [1]);
}

#[test]
fn a_timer_that_fails_is_dropped_and_one_that_retries_is_put_off() {
    let (_, sites) = start(Mode::Sm, [0; 3]);
    let endings = [
        Ending::Rollback,
        Ending::Panic,
        Ending::Second,
        Ending::Commit,
    ];
    (1..)
        .zip(endings)
        .for_each(|(n, ending)| set(&sites[0], n, n, ending));
    pass(10 * MS, &sites);
    assert_eq!((rung(&sites), waiting(&sites[1])), (vec![4], 1));
    pass(100 * MS, &sites);
    assert_eq!((rung(&sites), waiting(&sites[1])), (vec![4, 3], 0));
}

#[test]
fn a_timer_can_set_itself_again() {
    let (_, sites) = start(Mode::Du, [0; 3]);
    set(&sites[0], 10, 2, Ending::Repeat);
    (0..4).for_each(|_| pass(10 * MS, &sites));
    assert_eq!(rung(&sites), [2, 1, 0]);
}

#[test]
fn a_skipped_timer_is_gone() {
    let (log, sites) = start(Mode::Sm, [0; 3]);
    (1..3).for_each(|n| set(&sites[0], n, n, Ending::Commit));
    let slot = Slot(log.messages.lock().len() as u64 + 1);
    for site in &sites {
        sans_io::skip(&site.replica, Position { slot, index: 0 }, SkipStep::Skip);
    }
    pass(10 * MS, &sites);
    assert_eq!((rung(&sites), waiting(&sites[1])), (vec![2], 0));
}

#[test]
fn timers_outlive_a_snapshot_and_a_replay_and_do_not_run_again() {
    let (log, sites) = start(Mode::Sm, [0; 3]);
    (1..3).for_each(|n| set(&sites[0], 10 * n, n, Ending::Commit));
    pass(10 * MS, &sites);
    let installed = Site::new(&log, 0, builder(Mode::Sm));
    installed.install_from(&sites[1]);
    let folder = Folder::default();
    let replayed = Site::in_folder(&log, 1, builder(Mode::Sm), Some(&folder)).unwrap();
    let sites = [installed, replayed];
    pass(Duration::ZERO, &sites);
    assert_eq!(rung(&sites), [1]);
    pass(10 * MS, &sites);
    assert_eq!(rung(&sites), [1, 2]);
}

#[test]
fn one_wrong_clock_moves_neither_timers_nor_the_time_and_is_reported() {
    for (mode, wrong) in MODES.into_iter().flat_map(|it| [(it, 0), (it, 9)]) {
        // The leader's clock is wrong from the start, and later by even more.
        let (log, sites) = start(mode, [wrong, 5, 5]);
        for (number, site) in (1..).zip(&sites) {
            set(site, 20, number, Ending::Commit);
        }
        log.wall_offsets.lock()[0] *= 2;
        pass(19 * MS, &sites);
        assert_eq!(rung(&sites), []);
        assert_eq!(cluster_time(&sites[0]), 5 * HOUR + 19 * MS);
        pass(MS, &sites);
        assert_eq!(rung(&sites), [1, 2, 3]);
        let kinds =
            |site: &Site<_>| Vec::from_iter(site.replica.problems().iter().map(|it| it.kind));
        assert_eq!(
            sites.each_ref().map(kinds),
            [vec![ProblemKind::Clock], vec![], vec![]]
        );
    }
}

#[test]
fn the_clock_of_a_replica_that_has_long_been_down_does_not_count() {
    let (log, sites) = start(Mode::Sm, [5, 5, 9]);
    (0..3).for_each(|_| pass(30_000 * MS, &sites[..2]));
    log.wall_offsets.lock()[0] = 9 * HOUR;
    assert_eq!(cluster_time(&sites[0]), 5 * HOUR + 90_000 * MS);
}

#[test]
fn a_replica_serves_only_once_a_majority_agrees_on_the_time_or_has_had_a_second_to() {
    let log = Arc::new(Log::default());
    *log.wall_offsets.lock() = [HOUR, Duration::ZERO, HOUR];
    let sites = [0, 1].map(|id| Site::new(&log, id, builder(Mode::Sm)));
    let pending = sites[0].replica.submit(ReadTime);
    pass(Duration::ZERO, &sites);
    assert!(!pending.is_finished());
    pass(1000 * MS, &sites);
    assert_eq!(result(pending), Ok(SystemTime::UNIX_EPOCH + 1000 * MS));
}

#[test]
fn the_time_stands_still_when_all_clocks_go_back() {
    for mode in MODES {
        let (log, sites) = start(mode, [5; 3]);
        assert_eq!(cluster_time(&sites[0]), 5 * HOUR);
        *log.wall_offsets.lock() = [HOUR; 3];
        pass(1000 * MS, &sites);
        assert!(sites[1].replica.now() < SystemTime::UNIX_EPOCH + 2 * HOUR);
        assert_eq!(cluster_time(&sites[1]), 5 * HOUR);
    }
}

#[test]
fn an_optimistic_run_with_an_earlier_time_cannot_commit_after_a_later_one() {
    let (log, sites) = start(Mode::Du, [0; 3]);
    let stamp = |bells: &Bells, tx: &mut Tx| -> TxResult<()> {
        let time = tx.cluster_time()?.duration_since(SystemTime::UNIX_EPOCH);
        bells.rung.push(tx, time.unwrap().as_millis() as u32);
        Ok(())
    };
    let _pending = [0, 1].map(|id| sites[id].replica.submit_fn(stamp));
    sites[1].work();
    sites[0].wait(7 * MS);
    sites[0].work();
    // Their messages cross on the way to the log.
    let mut messages = log.messages.lock();
    let len = messages.len();
    messages.swap(len - 2, len - 1);
    drop(messages);
    pass(Duration::ZERO, &sites);
    assert_eq!(rung(&sites), [7, 7]);
}

#[test]
fn timers_are_an_everyday_change() {
    let log = Arc::new(Log::default());
    let old = || Replica::builder(Service::new(|schema| schema.queue::<u32>("rung")));
    let old = [0, 1, 2].map(|id| Site::new(&log, id, old()));
    old.iter().for_each(Site::settle);
    let new = [0, 1].map(|id| Site::new(&log, id, builder(Mode::Sm)));
    let pending = (new[0].replica).submit(Set("a".into(), 0, Ring(1, Ending::Commit)));
    for _ in 0..3 {
        pass(1000 * MS, &new);
        old[2].settle();
    }
    assert_eq!((result(pending), rung(&new)), (Ok(()), vec![1]));
}

#[test]
fn a_full_send_queue_only_delays_a_timer() {
    let (log, sites) = start(Mode::Sm, [0; 3]);
    set(&sites[0], 10, 1, Ending::Commit);
    log.full.store(true, Relaxed);
    pass(10 * MS, &sites);
    log.full.store(false, Relaxed);
    pass(50 * MS, &sites);
    assert_eq!(rung(&sites), [1]);
}

#[test]
fn mistakes_are_refused_by_name() {
    let Err(StartError::BadSetting(message)) = Replica::local(unregistered()) else {
        panic!("timers that nobody fires are accepted");
    };
    assert!(message.contains("`timers`") && message.contains("Service::timers"));

    let replica = builder(Mode::Du).local().unwrap();
    let long = replica.execute(Set("k".repeat(1024), 0, Ring(1, Ending::Commit)));
    assert!(matches!(long, Err(Error::NotApplied(Cause::Encoding(it))) if it.contains("`timers`")));

    let timeless = Replica::local(Service::new(|_| ())).unwrap();
    let time = timeless.execute_fn(|(), tx| -> TxResult<_> { Ok(tx.cluster_time()?) });
    assert!(
        matches!(time, Err(Error::NotApplied(Cause::Panicked(it))) if it.contains("Service::cluster_time"))
    );
}
