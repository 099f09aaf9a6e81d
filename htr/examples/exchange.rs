//! An exchange: an order book in price and time priority, orders that expire, and a live top of
//! the book.
//!
//! A copy in your own project also needs `cargo add serde -F derive`.

use std::time::Duration;

use htr::{Never, OrderedMap, Query, Replica, Service, Timers, Tx, TxResult, Update, Var, View};
use serde::{Deserialize, Serialize};

type Price = u32;
type Quantity = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Side {
    Buy,
    Sell,
}

impl Side {
    /// Turns a price into a rank and back. The best price of either side has the lowest rank.
    fn rank(self, price: Price) -> u32 {
        if self == Side::Buy { !price } else { price }
    }

    fn opposite(self) -> Side {
        if self == Side::Buy {
            Side::Sell
        } else {
            Side::Buy
        }
    }
}

/// An order's side, its rank and its number, so the next order to trade comes first on its side.
type OrderId = (Side, u32, u64);

struct Exchange {
    book: OrderedMap<OrderId, Quantity>,
    expiries: Timers<OrderId, Cancel>,
    orders_placed: Var<u64>,
}

/// Trades what it can, and leaves the rest in the book for its `lifetime`.
#[derive(Serialize, Deserialize)]
struct Place {
    side: Side,
    limit: Price,
    quantity: Quantity,
    lifetime: Duration,
}

#[derive(Debug, Serialize, Deserialize)]
struct Placed {
    trades: Vec<(Price, Quantity)>,
    resting: Option<OrderId>,
}

impl Update<Exchange> for Place {
    const NAME: &str = "place";
    type Output = Placed;
    type Error = Never;

    fn run(&self, exchange: &Exchange, tx: &mut Tx) -> TxResult<Placed> {
        let (other, mut left, mut trades) = (self.side.opposite(), self.quantity, Vec::new());
        let crossing = (other, 0, 0)..=(other, other.rank(self.limit), u64::MAX);
        while left > 0 {
            let best = exchange.book.range(tx, crossing.clone())?.next();
            let Some((id, offered)) = best.map(|(id, quantity)| (id, *quantity)) else {
                break;
            };
            let traded = left.min(offered);
            trades.push((other.rank(id.1), traded));
            left -= traded;
            if traded < offered {
                exchange.book.insert(tx, id, offered - traded);
            } else {
                Cancel(id).run(exchange, tx)?;
            }
        }
        let mut resting = None;
        if left > 0 {
            let number = exchange.orders_placed.get(tx)? + 1;
            exchange.orders_placed.set(tx, number);
            let id = *resting.insert((self.side, self.side.rank(self.limit), number));
            exchange.book.insert(tx, id, left);
            let due = tx.now() + self.lifetime;
            exchange.expiries.schedule(tx, id, due, Cancel(id))?;
        }
        Ok(Placed { trades, resting })
    }
}

/// Takes an order out of the book. A trader sends it, and so does the order's timer.
#[derive(Clone, Serialize, Deserialize)]
struct Cancel(OrderId);

impl Update<Exchange> for Cancel {
    const NAME: &str = "cancel";
    type Output = bool;
    type Error = Never;

    fn run(&self, exchange: &Exchange, tx: &mut Tx) -> TxResult<bool> {
        exchange.expiries.cancel(tx, &self.0)?;
        Ok(exchange.book.remove(tx, &self.0)?)
    }
}

/// The best bid and the best ask, each with the quantity on offer at that price.
#[derive(Serialize, Deserialize)]
struct TopOfBook;

impl Query<Exchange> for TopOfBook {
    const NAME: &str = "top";
    type Output = [Option<(Price, Quantity)>; 2];

    fn run(&self, exchange: &Exchange, view: &mut View) -> Self::Output {
        [Side::Buy, Side::Sell].map(|side| {
            let ((_, rank, _), _) = exchange.book.prefix(view, &side).next()?;
            let level = exchange.book.prefix(view, &(side, rank)).values();
            Some((side.rank(rank), level.map(|quantity| *quantity).sum()))
        })
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let service = Service::new(|schema| Exchange {
        book: schema.ordered_map("book"),
        expiries: Timers::new(schema, "expiries"),
        orders_placed: schema.var("orders_placed", 0),
    });
    let service = service.update::<Place>().update::<Cancel>();
    let replica = Replica::local(service.query::<TopOfBook>().timers(|it| it.expiries))?;
    let mut tops = replica.subscribe(TopOfBook);
    let place = |side, limit, quantity, millis| {
        replica.execute(Place {
            side,
            limit,
            quantity,
            lifetime: Duration::from_millis(millis),
        })
    };

    place(Side::Sell, 101, 5, 3_600_000)?;
    place(Side::Sell, 102, 10, 3_600_000)?;
    let bid = place(Side::Buy, 99, 7, 3_600_000)?.resting;
    let sweep = place(Side::Buy, 102, 8, 0)?;
    println!("traded {:?}", sweep.trades);
    assert_eq!(sweep.trades, [(101, 5), (102, 3)]);
    assert!(replica.execute(Cancel(bid.ok_or("the bid has traded")?))?);
    place(Side::Buy, 98, 2, 3_600_000)?;
    place(Side::Buy, 100, 1, 200)?;

    // The bid at 100 expires by itself, which leaves the one at 98 on top.
    let placed = replica.clock();
    loop {
        let [bid, ask] = tops.wait()?;
        println!("bid {bid:?}, ask {ask:?}");
        if tops.clock() >= placed && bid == Some((98, 2)) {
            assert_eq!(ask, Some((102, 7)));
            return Ok(());
        }
    }
}
