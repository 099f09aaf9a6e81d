//! A client's subscriptions, with its logic and the replicas driven step by step.

use std::sync::Arc;
use std::time::Duration;

use htr::sans_io::{self, Action, ClientLogic, Connection, RequestId, Submission, decode_answer};
use htr::{Cause, Clock, Data, Error, Mode, Options, Query, View};
use htr_tob::Time;
use htr_tob::rpc::CallId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Counted, Text, add, builder, rest, take_runs};
use crate::lab::{Site, trio};
use crate::shop::{Note, Shop, Stock};

/// Shorter than that of a probe.
const TIMEOUT: Duration = Duration::from_secs(1);

type Replies = Arc<Mutex<Vec<(CallId, Vec<u8>)>>>;

/// A client that connects to the sites in turn.
struct Watcher<'a> {
    logic: ClientLogic,
    now: Time,
    sites: &'a [Site<Shop>],
    connects: usize,
    line: Option<(Connection<Shop>, Replies)>,
    /// Makes the calls that the first release lacks as unknown to the replica as they are to that.
    meets_first_release: bool,
}

impl<'a> Watcher<'a> {
    fn new(sites: &'a [Site<Shop>]) -> Self {
        Watcher {
            logic: ClientLogic::new(),
            now: Time::ZERO,
            sites,
            connects: 0,
            line: None,
            meets_first_release: false,
        }
    }

    fn site(&self) -> &'a Site<Shop> {
        &self.sites[(self.connects - 1) % self.sites.len()]
    }

    fn subscribe(&mut self, query: impl Query<Shop>) -> RequestId {
        let submission = Submission::new(query, Options::new().timeout(TIMEOUT)).unwrap();
        self.logic.subscribe(self.now, submission)
    }

    fn replies(&self) -> &Replies {
        &self.line.as_ref().unwrap().1
    }

    /// Passes calls and replies until there are none. The replica's applier stands still.
    fn talk(&mut self) {
        loop {
            match self.logic.poll_action() {
                Some(Action::Connect) => {
                    self.connects += 1;
                    self.line = Some((sans_io::connection(&self.site().replica), Arc::default()));
                    self.logic.handle_connected(self.now);
                }
                Some(Action::Send(id, mut call)) => {
                    if self.meets_first_release && call[0] > 5 {
                        call[0] = 100;
                    }
                    let (connection, replies) = self.line.as_ref().unwrap();
                    let replies = Arc::clone(replies);
                    connection.call(&call, move |reply| replies.lock().push((id, reply)));
                }
                Some(Action::Finish(..)) => unreachable!("it makes no requests"),
                None => {
                    self.site().work();
                    let replies = std::mem::take(&mut *self.replies().lock());
                    if replies.is_empty() {
                        return;
                    }
                    for (id, reply) in replies {
                        self.logic.handle_reply(self.now, id, &reply);
                    }
                }
            }
        }
    }

    fn news<O: Data>(&mut self) -> Vec<Result<O, Error>> {
        self.talk();
        let changes = std::iter::from_fn(|| self.logic.poll_change());
        changes.map(|(_, _, it)| decode_answer(it)).collect()
    }

    fn wait(&mut self, span: Duration) {
        self.now = self.now + span;
        self.logic.handle_timeout(self.now);
    }

    fn cut(&mut self) {
        self.line = None;
        self.logic.handle_closed(self.now, "cut");
    }
}

fn sites() -> [Site<Shop>; 3] {
    trio(|_| builder(Mode::Du, |_| {})).1
}

#[test]
fn a_lagging_replica_gives_nothing_older_after_a_fail_over() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    add(&sites[0], 0, 1);
    sites[1].settle();
    add(&sites[0], 0, 1);
    watcher.subscribe(Stock(0));
    assert_eq!(
        (watcher.news(), watcher.logic.clock()),
        (vec![Ok(2_i64)], Clock(2))
    );
    watcher.cut();
    assert_eq!(sites[0].replica.stats().subscriptions, 0);
    add(&sites[0], 0, 1);
    assert_eq!(watcher.news::<i64>(), []);

    // Even past the replica's deadline, the subscription is not given up.
    sites[1].wait(2 * TIMEOUT);
    assert_eq!(watcher.news::<i64>(), []);
    sites[1].settle();
    assert_eq!((watcher.news(), watcher.connects), (vec![Ok(3_i64)], 2));
}

#[test]
fn a_client_that_reads_no_replies_has_one_waiting_and_then_gets_the_latest() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    watcher.subscribe(Stock(0));
    assert_eq!(watcher.news(), [Ok(0_i64)]);
    (0..20).for_each(|_| add(&sites[0], 0, 1));
    assert_eq!(watcher.replies().lock().len(), 1);
    assert_eq!(watcher.news(), [Ok(1_i64), Ok(20)]);
}

#[test]
fn no_result_is_kept_for_a_subscription_that_has_ended() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    watcher.subscribe(Counted(0));
    assert_eq!(watcher.news(), [Ok(0_i64)]);
    // The first change answers the open call, the second waits, and the third is a panic.
    [10, 10, -7]
        .into_iter()
        .for_each(|it| add(&sites[0], 0, it));
    let news = watcher.news::<i64>();
    assert!(matches!(
        news[..],
        [Ok(1), Err(Error::NotApplied(Cause::Panicked(_)))]
    ));
}

#[test]
fn remote_and_local_subscribers_share_a_run() {
    let sites = sites();
    let mut watchers = [Watcher::new(&sites), Watcher::new(&sites)];
    let mut local = sites[0].replica.subscribe(Counted(0));
    let ids = watchers.each_mut().map(|it| it.subscribe(Counted(0)));
    assert!(watchers.iter_mut().all(|it| it.news() == [Ok(0_i64)]));
    take_runs();
    add(&sites[0], 0, 10);
    assert!(watchers.iter_mut().all(|it| it.news() == [Ok(1_i64)]));
    assert_eq!((local.take_ready(), take_runs()), (Some(Ok(1)), 1));

    watchers[0].logic.unsubscribe(ids[0]);
    let cancelled = Err(Error::NotApplied(Cause::Cancelled));
    assert_eq!(watchers[0].news::<i64>(), [cancelled]);
    assert_eq!(sites[0].replica.stats().subscriptions, 2);
    assert_eq!(watchers[0].logic.poll_timeout(), Time::NEVER);
}

#[test]
fn large_results_are_spread_over_several_replies() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    for _ in 0..6 {
        watcher.subscribe(Text);
    }
    assert_eq!(watcher.news::<Vec<u8>>().len(), 6);
    let fill = 600_000;
    let _note = sites[0].replica.submit(Note {
        fill,
        ..Note::default()
    });
    rest(&sites[0]);
    let (call, first) = watcher.replies().lock().remove(0);
    watcher.logic.handle_reply(Time::ZERO, call, &first);
    let Some(Action::Send(call, bytes)) = watcher.logic.poll_action() else {
        panic!("it must ask again")
    };
    let (connection, replies) = watcher.line.as_ref().unwrap();
    let replies = Arc::clone(replies);
    connection.call(&bytes, move |reply| replies.lock().push((call, reply)));
    assert_eq!(watcher.replies().lock()[0].1.len() / fill, 2);
    assert!(watcher.news() == vec![Ok(vec![1_u8; fill]); 6]);
}

#[test]
fn a_subscription_moves_on_from_a_replica_that_stops() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    watcher.subscribe(Stock(0));
    assert_eq!(watcher.news(), [Ok(0_i64)]);
    add(&sites[1], 0, 5);
    sites[0].replica.shutdown();
    assert_eq!((watcher.news(), watcher.connects), (vec![Ok(5_i64)], 2));
}

#[test]
fn only_a_subscription_with_no_result_yet_times_out() {
    let sites = sites();
    let mut watcher = Watcher::new(&sites);
    watcher.subscribe(Stock(0));
    assert_eq!(watcher.news(), [Ok(0_i64)]);
    watcher.cut();
    let late = watcher.subscribe(Stock(1));
    watcher.wait(Duration::from_secs(60));
    let (id, _, answer) = watcher.logic.poll_change().unwrap();
    let unreachable = Error::NotApplied(Cause::Unreachable("cut".into()));
    assert_eq!((id, answer), (late, Err(Box::new(unreachable))));
    add(&sites[1], 0, 5);
    assert_eq!(watcher.news(), [Ok(5_i64)]);
}

#[test]
fn each_refusal_names_its_cause() {
    #[derive(Serialize, Deserialize)]
    struct Unknown;
    impl Query<Shop> for Unknown {
        const NAME: &str = "unknown";
        type Output = i64;
        fn run(&self, _: &Shop, _: &mut View) -> i64 {
            0
        }
    }
    let refused = |cause| [Err::<i64, _>(Error::NotApplied(cause))];
    let (_, sites) = trio(|_| builder(Mode::Du, |it| it.subscriptions_max = 1));
    let [mut first, mut second, mut third] = [(); 3].map(|()| Watcher::new(&sites));
    first.subscribe(Unknown);
    assert_eq!(first.news(), refused(Cause::Unregistered("unknown".into())));
    first.subscribe(Stock(0));
    assert_eq!(first.news(), [Ok(0_i64)]);
    for watcher in [&mut first, &mut second] {
        watcher.subscribe(Stock(0));
        let subscriptions_max = 1;
        assert_eq!(
            watcher.news(),
            refused(Cause::TooManySubscriptions { subscriptions_max })
        );
    }
    third.meets_first_release = true;
    third.subscribe(Stock(0));
    assert_eq!(third.news(), refused(Cause::SubscriptionsUnsupported));
}
