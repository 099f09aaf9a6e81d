//! These need the peers: `cargo test -- --ignored`.

use htr::Replica;
use htr_oltp::tpcc::Request;
use htr_oltp::{Terminal, Workload};

use super::closed_loop::{check, effects};
use super::peer::{Connection, Peer, Reply};
use super::*;

fn small() -> Tpcc {
    Tpcc(Scale::new(2, 100).unwrap())
}

/// Gives HTR and the peer the same requests, one at a time.
fn answers_as_htr_does(peer: impl Peer) {
    let (workload, mut connection) = (small(), peer.connect(0).unwrap());
    let replica = Replica::local(workload.service()).unwrap();
    let mut expected = effects::<Tpcc>(&mut connection).unwrap();
    let mut rollbacks = 0;
    for number in 0..600 {
        let draw = || workload.draw(&mut Terminal::new(number, 600, 1));
        let figure = match draw() {
            Request::NewOrder(it) => replica.execute(it).ok().map(|it| it.total),
            Request::Payment(it) => replica.execute(it).ok().map(|it| it.balance),
            Request::OrderStatus(it) => replica.execute(it).unwrap().map(|it| it.id.0.into()),
            Request::Delivery(it) => replica.execute(it).ok().map(|it| it.orders.len() as i64),
            Request::StockLevel(it) => replica.execute(it).ok().map(|it| it as i64),
        };
        let reply = connection.reply(&Tpcc::call(draw())).unwrap();
        assert_eq!(
            reply,
            figure.map_or(Reply::RolledBack, Reply::Committed),
            "{:?}",
            draw()
        );
        let class = Tpcc::class(&draw());
        expected[class] += figure.map_or(0, |figure| Tpcc::effects(class, figure));
        rollbacks += u32::from(figure.is_none());
    }
    assert!(rollbacks > 0);
    check::<Tpcc>(&peer, &expected).unwrap();
    expected[0] += 1;
    assert!(check::<Tpcc>(&peer, &expected).is_err());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_answers_as_htr_does() {
    for commits in [Commits::EachWaits, Commits::Grouped] {
        answers_as_htr_does(Postgres::start(&small(), commits).unwrap());
    }
}

#[test]
#[ignore = "needs Tarantool"]
fn tarantool_answers_as_htr_does() {
    answers_as_htr_does(Tarantool::start(&small()).unwrap());
}
