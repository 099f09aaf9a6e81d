//! The service that most tests use, and ways to start it.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use htr::admin::Admin;
use htr::{
    Array, Builder, Client, Cluster, Config, Durability, Map, Member, Mode, Never, Options, Query,
    Queue, Replica, ReplicaId, Service, Tx, TxResult, Update, View,
};
use serde::{Deserialize, Serialize};

pub use crate::depot::Always;

pub const MODES: [Mode; 2] = [Mode::Du, Mode::Sm];

/// Far longer than anything takes; it only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Shop {
    pub stock: Array<i64>,
    pub orders: Queue<u64>,
    pub notes: Map<u64, Vec<u8>>,
}

pub fn service() -> Service<Shop> {
    Service::new(|schema| Shop {
        stock: schema.array("stock", 8, |_| 0),
        orders: schema.queue("orders"),
        notes: schema.map("notes"),
    })
    .update::<Add>()
    .update::<Order>()
    .update::<Serve>()
    .update::<Note>()
    .query::<Stock>()
}

/// Changes an item's stock and returns it, or rolls back if it would be negative.
#[derive(Serialize, Deserialize)]
pub struct Add(pub usize, pub i64);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Short(pub i64);

impl Update<Shop> for Add {
    const NAME: &str = "add";
    type Output = i64;
    type Error = Short;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<i64, Short> {
        let left = shop.stock.get(tx, self.0)? + self.1;
        shop.stock.set(tx, self.0, left);
        if left < 0 {
            return tx.rollback(Short(-left));
        }
        Ok(left)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Order(pub u64);

impl Update<Shop> for Order {
    const NAME: &str = "order";
    type Output = ();
    type Error = Never;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<()> {
        shop.orders.push(tx, self.0);
        Ok(())
    }
}

/// Takes the next order, waiting for one.
#[derive(Serialize, Deserialize)]
pub struct Serve;

impl Update<Shop> for Serve {
    const NAME: &str = "serve";
    type Output = u64;
    type Error = Never;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<u64> {
        shop.orders.pop(tx)?.map_or_else(|| tx.retry(), Ok)
    }
}

/// Stores `text` and `fill` more bytes, and returns `echo` bytes.
#[derive(Default, Serialize, Deserialize)]
pub struct Note {
    pub text: Vec<u8>,
    pub fill: usize,
    pub echo: usize,
}

impl Update<Shop> for Note {
    const NAME: &str = "note";
    type Output = Vec<u8>;
    type Error = Never;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<Vec<u8>> {
        let mut text = self.text.clone();
        text.resize(text.len() + self.fill, 1);
        shop.notes.insert(tx, 0, text);
        Ok(vec![2; self.echo])
    }
}

#[derive(Serialize, Deserialize)]
pub struct Stock(pub usize);

impl Query<Shop> for Stock {
    const NAME: &str = "stock";
    type Output = i64;

    fn run(&self, shop: &Shop, view: &mut View) -> i64 {
        shop.stock.get(view, self.0)
    }
}

pub fn builder(mode: Mode) -> Builder<Shop> {
    Replica::builder(service()).oracle(Always(mode))
}

pub fn local(mode: Mode) -> Replica<Shop> {
    builder(mode).local().unwrap()
}

/// A generous timeout, which leaves waiting in `retry` unlimited.
pub fn patient() -> Options {
    Options::new().timeout(PATIENCE).suspend_for(Duration::MAX)
}

pub fn stock(replica: &Replica<Shop>, item: usize) -> i64 {
    replica.read(|shop, view| shop.stock.get(view, item))
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Three ports on loopback, held for the whole test so that a replica can restart on its own.
pub struct Ports {
    listeners: Vec<TcpListener>,
    cluster: Cluster,
}

impl Ports {
    pub fn new() -> Ports {
        let bind = |_| TcpListener::bind("127.0.0.1:0").unwrap();
        let listeners: Vec<_> = (0..3).map(bind).collect();
        let members = (0..).zip(&listeners).map(|(id, listener)| {
            Member::new(ReplicaId(id), listener.local_addr().unwrap().to_string())
        });
        let cluster = Cluster::new("shop", members).unwrap();
        Ports { listeners, cluster }
    }

    pub fn config(&self, id: usize) -> Config {
        let config = Config::new(self.cluster.clone(), ReplicaId(id as u64));
        config.listener(self.listeners[id].try_clone().unwrap())
    }

    pub fn start(&self, id: usize, builder: Builder<Shop>) -> Replica<Shop> {
        let config = self.config(id).durability(Durability::Memory);
        builder.start(config).unwrap().with(patient())
    }

    /// Replicas 0 and 2 run in DU mode, and replica 1 in SM mode.
    pub fn start_all(&self) -> Vec<Replica<Shop>> {
        let replicas: Vec<_> = (0..3)
            .map(|id| self.start(id, builder(MODES[id % 2])))
            .collect();
        for replica in &replicas {
            replica.sync().unwrap();
        }
        replicas
    }

    pub fn addresses(&self) -> Vec<String> {
        let members = self.cluster.members().iter();
        members.map(|member| member.address.clone()).collect()
    }

    pub fn admin(&self) -> Admin {
        Admin::new(self.cluster.clone()).timeout(PATIENCE)
    }

    pub fn client(&self) -> Client<Shop> {
        Client::connect(self.addresses()).unwrap().with(patient())
    }
}

/// Stops a replica without the snapshot of a clean stop, for which a worker cannot wait.
pub fn crash<S: Send + Sync + 'static>(replica: Replica<S>) {
    let handle = replica.clone();
    let stopping = replica.submit_fn(move |_, _| -> TxResult<()> {
        handle.shutdown();
        Ok(())
    });
    drop(stopping.wait());
    replica.shutdown();
}
