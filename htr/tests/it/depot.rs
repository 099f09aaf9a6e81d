//! A service with every kind of collection and transaction.
//!
//! The stored fixtures were written by it, so its names, types and behaviour must never change.

use std::time::SystemTime;

use htr::{
    Array, Builder, Heap, Irrevocable, IrrevocableTx, Link, Map, Mode, Oracle, Query, Question,
    Queue, Replica, Schema, Service, Tx, TxResult, Update, Var, View,
};
use serde::{Deserialize, Serialize};

pub const SHELVES: usize = 4;

pub struct Depot {
    pub motto: Var<String>,
    pub shelves: Array<i64>,
    pub labels: Map<u32, Vec<u8>>,
    pub owners: Map<String, Option<u16>>,
    pub arrivals: Queue<u32>,
    pub crates: Heap<Crate>,
    pub top: Var<Option<Link<Crate>>>,
    pub stamps: Queue<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Crate {
    pub number: u32,
    pub below: Option<Link<Crate>>,
}

impl Depot {
    pub fn declare(schema: &mut Schema) -> Depot {
        Depot {
            motto: schema.var("motto", "empty".to_owned()),
            shelves: schema.array("shelves", SHELVES, |_| 0),
            labels: schema.map("labels"),
            owners: schema.map("owners"),
            arrivals: schema.queue("arrivals"),
            crates: schema.heap("crates"),
            top: schema.var("top", None),
            stamps: schema.queue("stamps"),
        }
    }

    /// Every object, in the order in which a transaction would meet them.
    pub fn describe(&self, view: &View) -> String {
        let below = |link: &Link<Crate>| self.crates.get(view, *link)?.below;
        let links = std::iter::successors(self.top.get(view), below);
        // Hostile bytes can link the crates in a circle.
        let crates = links.take(100).map(|it| (it, self.crates.get(view, it)));
        [
            format!("motto: {:?}\n", self.motto.get(view)),
            line("shelves", self.shelves.iter(view)),
            line("labels", self.labels.iter(view)),
            line("owners", self.owners.iter(view)),
            line("arrivals", self.arrivals.iter(view)),
            line("crates", crates),
            line("stamps", self.stamps.iter(view)),
            line("lengths", self.lengths(view).into_iter()),
        ]
        .concat()
    }

    pub fn lengths(&self, view: &View) -> [usize; 4] {
        [
            self.labels.len(view),
            self.owners.len(view),
            self.arrivals.len(view),
            self.crates.len(view),
        ]
    }
}

fn line(name: &str, items: impl Iterator<Item: std::fmt::Debug>) -> String {
    format!("{name}: {:?}\n", Vec::from_iter(items))
}

/// Takes in a numbered crate, and returns how many its shelf holds.
#[derive(Serialize, Deserialize)]
pub struct Receive(pub u32);

impl Update<Depot> for Receive {
    const NAME: &str = "receive";
    type Output = i64;
    type Error = String;

    fn run(&self, depot: &Depot, tx: &mut Tx) -> TxResult<i64, String> {
        let (number, shelf) = (self.0, self.0 as usize % SHELVES);
        if depot.labels.contains_key(tx, &number)? {
            return tx.rollback("here already".to_owned());
        }
        depot.labels.insert(tx, number, vec![number as u8; 2]);
        (depot.owners).insert(tx, format!("owner {number}"), Some(number as u16));
        depot.arrivals.push(tx, number);
        let below = depot.top.get(tx)?;
        let link = depot.crates.create(tx, Crate { number, below });
        depot.top.set(tx, Some(link));
        depot.motto.set(tx, format!("received {number}"));
        let held = depot.shelves.get(tx, shelf)?.wrapping_add(1);
        depot.shelves.set(tx, shelf, held);
        Ok(held)
    }
}

/// Waits for an arrival, forgets the oldest and frees the top crate.
#[derive(Serialize, Deserialize)]
pub struct Ship;

impl Update<Depot> for Ship {
    const NAME: &str = "ship";
    type Output = u32;
    type Error = String;

    fn run(&self, depot: &Depot, tx: &mut Tx) -> TxResult<u32, String> {
        let Some(number) = depot.arrivals.pop(tx)? else {
            return tx.retry();
        };
        depot.labels.remove(tx, &number)?;
        depot.owners.remove(tx, &format!("owner {number}"))?;
        if let Some(top) = depot.top.get(tx)? {
            let below = depot.crates.get(tx, top)?.and_then(|it| it.below);
            depot.top.set(tx, below);
            depot.crates.free(tx, top)?;
        }
        Ok(number)
    }
}

/// Stores all that a replay must give again: the run's id, time and chance, and a map's order.
#[derive(Serialize, Deserialize)]
pub struct Stamp;

impl Irrevocable<Depot> for Stamp {
    const NAME: &str = "stamp";
    type Output = ();

    fn run(&self, depot: &Depot, tx: &mut IrrevocableTx) {
        let since = tx.now().duration_since(SystemTime::UNIX_EPOCH).unwrap();
        let (id, micros, random) = (tx.id().0, since.as_micros(), tx.random());
        let labels: Vec<_> = depot.labels.iter(tx).map(|(key, _)| *key).collect();
        let owners: Vec<_> = depot.owners.iter(tx).map(|(_, value)| *value).collect();
        let stamp = format!("{id:x} {micros} {random:x} {labels:?} {owners:?}");
        depot.stamps.push(tx, stamp);
    }
}

#[derive(Serialize, Deserialize)]
pub struct Motto;

impl Query<Depot> for Motto {
    const NAME: &str = "motto";
    type Output = String;

    fn run(&self, depot: &Depot, view: &mut View) -> String {
        depot.motto.get(view)
    }
}

pub struct Always(pub Mode);

impl Oracle for Always {
    fn query(&self, _: &Question) -> Mode {
        self.0
    }
}

pub fn builder(mode: Mode) -> Builder<Depot> {
    let service = Service::new(Depot::declare)
        .update::<Receive>()
        .update::<Ship>()
        .irrevocable::<Stamp>()
        .query::<Motto>();
    Replica::builder(service).oracle(Always(mode)).workers(1)
}

pub fn contents(replica: &Replica<Depot>) -> String {
    replica.read(|depot, view| depot.describe(view))
}
