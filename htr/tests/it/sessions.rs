//! Exactly-once execution, with the client's logic and the replicas driven step by step.

use std::collections::BTreeMap;
use std::sync::Arc;

use htr::sans_io::{self, Action, ClientLogic, Connection, RequestId, Submission, decode_answer};
use htr::{Cause, Error, Limits, Mode, Options, Portable};
use htr_tob::Time;
use htr_tob::rpc::CallId;
use parking_lot::Mutex;

use crate::lab::{Site, trio};
use crate::shop::{self, Add, MODES, Note, Order, Serve, Shop, Short, Stock, stock};

type Replies = Arc<Mutex<Vec<(CallId, Vec<u8>)>>>;

/// A client that connects to the sites in turn.
struct Customer<'a> {
    logic: ClientLogic,
    sites: &'a [Site<Shop>],
    connects: usize,
    line: Option<(Connection<Shop>, Replies)>,
    answers: BTreeMap<RequestId, Result<Vec<u8>, Box<Error>>>,
}

impl<'a> Customer<'a> {
    fn new(sites: &'a [Site<Shop>]) -> Self {
        let (logic, answers) = (ClientLogic::new(), BTreeMap::new());
        Customer {
            logic,
            sites,
            connects: 0,
            line: None,
            answers,
        }
    }

    fn site(&self) -> &'a Site<Shop> {
        &self.sites[(self.connects - 1) % self.sites.len()]
    }

    /// Hands the request to the replica, which has not run it yet.
    fn send<K, T: Portable<Shop, K>>(&mut self, transaction: T) -> RequestId {
        let submission = Submission::new(transaction, Options::new()).unwrap();
        let id = self.logic.submit(Time::ZERO, submission);
        self.act();
        id
    }

    fn act(&mut self) {
        while let Some(action) = self.logic.poll_action() {
            match action {
                Action::Connect => {
                    self.connects += 1;
                    self.line = Some((sans_io::connection(&self.site().replica), Arc::default()));
                    self.logic.handle_connected(Time::ZERO);
                }
                Action::Send(id, call) => {
                    let (connection, replies) = self.line.as_ref().unwrap();
                    let replies = Arc::clone(replies);
                    connection.call(&call, move |reply| replies.lock().push((id, reply)));
                }
                Action::Finish(id, answer) => assert!(
                    self.answers
                        .insert(id, answer.map(|it| it.to_vec()))
                        .is_none()
                ),
            }
        }
    }

    fn settle(&mut self) {
        loop {
            self.site().settle();
            let replies = std::mem::take(&mut *self.line.as_ref().unwrap().1.lock());
            if replies.is_empty() {
                return;
            }
            for (id, reply) in replies {
                self.logic.handle_reply(Time::ZERO, id, &reply);
            }
            self.act();
        }
    }

    fn execute<K, T: Portable<Shop, K>>(&mut self, it: T) -> Result<T::Output, Error<T::Error>> {
        let id = self.send(it);
        self.result(id)
    }

    fn result<O: htr::Data, E: htr::Data>(&mut self, id: RequestId) -> Result<O, Error<E>> {
        self.settle();
        decode_answer(
            self.answers
                .remove(&id)
                .expect("the request has finished")
                .map(Into::into),
        )
    }

    /// Loses the connection and its replies. The replica does not notice while the result lives.
    fn fail_over(&mut self) -> Connection<Shop> {
        let (connection, _) = self.line.take().unwrap();
        self.logic.handle_closed(Time::ZERO, "cut");
        self.act();
        connection
    }
}

#[test]
fn a_lost_reply_is_recovered_from_another_replica_in_the_other_mode() {
    for first in 0..2 {
        let (_, sites) = trio(|id| shop::builder(MODES[(id as usize + first) % 2]));
        let mut customer = Customer::new(&sites);
        assert_eq!(customer.execute(Add(0, 5)), Ok(5));
        // Run again, this would roll back, and the next would wait for ever.
        let take = customer.send(Add(0, -5));
        let _order = sites[0].replica.submit(Order(8));
        let serve = customer.send(Serve);
        sites[0].settle();
        customer.fail_over();
        assert_eq!(customer.result::<i64, Short>(take), Ok(0));
        assert_eq!(customer.result::<u64, htr::Never>(serve), Ok(8));
        assert_eq!(sites[1].replica.clock(), htr::Clock(4));
    }
}

#[test]
fn a_first_attempt_that_reaches_the_log_late_is_void() {
    for mode in MODES {
        let (_, sites) = trio(|_| shop::builder(mode));
        let mut customer = Customer::new(&sites);
        customer.execute(Add(1, 1)).unwrap();
        let add = customer.send(Add(0, 1));
        let _unnoticed = customer.fail_over();
        assert_eq!(customer.result::<i64, Short>(add), Ok(1));
        for site in sites.iter().chain(&sites) {
            site.settle();
            assert_eq!(stock(&site.replica, 0), 1);
        }
    }
}

#[test]
fn a_session_survives_in_a_snapshot() {
    let (_, sites) = trio(|_| shop::builder(Mode::Sm));
    let mut customer = Customer::new(&sites);
    customer.execute(Add(0, 1)).unwrap();
    let add = customer.send(Add(0, 1));
    sites[0].settle();
    sites[1].install_from(&sites[0]);
    customer.fail_over();
    assert_eq!(customer.result::<i64, Short>(add), Ok(2));
    assert_eq!(stock(&sites[1].replica, 0), 2);
}

#[test]
fn a_client_never_reads_behind_itself_on_a_lagging_replica() {
    let (_, sites) = trio(|_| shop::builder(Mode::Du));
    let mut customer = Customer::new(&sites);
    customer.execute(Add(0, 4)).unwrap();
    customer.fail_over();
    assert_eq!(customer.execute(Stock(0)), Ok(4));
    assert_eq!(customer.connects, 2);
}

#[test]
fn eviction_follows_from_the_log_and_the_client_is_told() {
    // Only the replica that opens the sessions has the small limit.
    let (_, sites) = trio(|id| {
        let mut limits = Limits::default();
        limits.sessions_max = if id == 0 { 2 } else { 100 };
        shop::builder(Mode::Du).limits(limits)
    });
    let [mut idle, mut cut_off, mut third, mut fourth] = [(); 4].map(|()| Customer::new(&sites));
    idle.execute(Add(0, 1)).unwrap();
    cut_off.execute(Add(0, 1)).unwrap();
    let in_doubt = cut_off.send(Add(0, 1));
    third.execute(Add(1, 1)).unwrap();
    fourth.execute(Add(1, 1)).unwrap();
    cut_off.fail_over();

    assert_eq!(
        idle.execute(Add(0, 1)),
        Err(Error::NotApplied(Cause::SessionEvicted))
    );
    assert_eq!(
        cut_off.result::<i64, Short>(in_doubt),
        Err(Error::Unknown(Cause::SessionEvicted))
    );
    assert_eq!(idle.execute(Add(0, 1)), Ok(4));
    for site in &sites {
        site.settle();
        assert_eq!(
            (site.replica.stats().sessions, stock(&site.replica, 0)),
            (2, 4)
        );
    }
}

#[test]
fn too_large_a_result_rolls_back_on_every_replica() {
    for mode in MODES {
        let (_, sites) = trio(|id| {
            let mut limits = Limits::default();
            limits.result_bytes_max = if id == 0 { 100 } else { 10_000 };
            shop::builder(mode).limits(limits)
        });
        let refused = Customer::new(&sites).execute(Note {
            echo: 500,
            ..Note::default()
        });
        assert!(matches!(
            refused,
            Err(Error::NotApplied(Cause::ResultTooLarge {
                len_bytes: 500..,
                max_bytes: 100
            }))
        ));
        for site in &sites {
            site.settle();
            assert_eq!(site.replica.clock(), htr::Clock(0));
        }
    }
}

#[test]
fn random_bytes_as_a_call_get_an_answer_and_change_nothing() {
    let (_, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    let (connection, answers) = (sans_io::connection(&site.replica), Arc::new(Mutex::new(0)));
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let byte = |_| if rng.bool() { rng.u8(..6) } else { rng.u8(..) };
        let (call, answers): (Vec<_>, _) = ((0..24).map(byte).collect(), Arc::clone(&answers));
        connection.call(&call, move |_| *answers.lock() += 1);
    }
    site.settle();
    assert_eq!(
        (*answers.lock(), site.replica.clock()),
        (2000, htr::Clock(0))
    );
    assert!(site.replica.failure().is_none());
}
