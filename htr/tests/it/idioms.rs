//! What a service's author expects to be able to write, in transactions and in async code.

use std::io::{self, Write};
use std::sync::mpsc;

use htr::admin::verify_backup;
use htr::{Clock, Error, Heap, Link, Mode, Replica, Service, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use crate::lab::{result, trio};
use crate::shop::{self, Add, Always, MODES, Ports};

#[derive(Clone, Serialize, Deserialize)]
struct Order {
    id: u64,
    token: u64,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct TooMany(usize);

fn check(len: usize) -> Result<(), TooMany> {
    if len > 1 { Err(TooMany(len)) } else { Ok(()) }
}

#[derive(Serialize, Deserialize)]
struct Place;

impl Update<Heap<Order>> for Place {
    const NAME: &str = "place";
    type Output = Link<Order>;
    type Error = TooMany;

    fn run(&self, orders: &Heap<Order>, tx: &mut Tx) -> TxResult<Link<Order>, TooMany> {
        let link = orders.create(
            tx,
            Order {
                id: tx.random(),
                token: tx.random(),
            },
        );
        check(orders.len(tx)?)?;
        Ok(link)
    }
}

#[test]
fn a_write_can_draw_random_numbers_and_the_own_error_rolls_it_back() {
    for mode in MODES {
        let service = Service::new(|schema| schema.heap::<Order>("orders")).update::<Place>();
        let replica = Replica::builder(service)
            .oracle(Always(mode))
            .local()
            .unwrap();
        let link = replica.execute(Place).unwrap();
        assert_eq!(replica.execute(Place), Err(Error::RolledBack(TooMany(2))));
        let (order, len) = replica.read(|it, view| (it.get(view, link).unwrap(), it.len(view)));
        assert_ne!(order.id, order.token);
        assert_eq!(len, 1);
    }
}

#[test]
fn an_async_sync_returns_at_once_and_finishes_behind_earlier_commits() {
    let (_, [a, b, _]) = trio(|_| shop::builder(Mode::Du));
    let _added = b.replica.submit(Add(0, 1));
    b.settle();
    let synced = a.replica.sync_async();
    a.work();
    assert!(!synced.is_finished());
    a.settle();
    assert_eq!(result(synced), Ok(Clock(1)));
}

/// Takes nothing until its sender is dropped.
struct Gated(mpsc::Receiver<()>, tempfile::NamedTempFile);

impl Write for Gated {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.recv().unwrap_err();
        self.1.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}

#[tokio::test]
async fn an_async_backup_leaves_its_callers_thread_free() {
    let replica = shop::local(Mode::Du).with(shop::patient());
    replica.submit(Add(0, 1)).await.unwrap();
    let (gate, closed) = mpsc::channel();
    let file = tempfile::NamedTempFile::new().unwrap();
    let backup = tokio::spawn(replica.backup_async(Gated(closed, file)));
    tokio::task::yield_now().await;
    assert!(!backup.is_finished());
    drop(gate);
    let (info, Gated(_, file)) = backup.await.unwrap().unwrap();
    assert_eq!(info.clock, Clock(1));
    assert_eq!(verify_backup(file.path()).unwrap().clock, Clock(1));
}

#[tokio::test]
async fn an_async_administrator_gets_results_and_panics() {
    let ports = Ports::new();
    let (_replicas, admin) = (ports.start_all(), ports.admin());
    let members = admin.run_async(|admin| admin.status()).await.unwrap();
    assert_eq!(members.len(), 3);
    let broken = tokio::spawn(admin.run_async::<(), _>(|_| panic!("a planned panic")));
    assert!(broken.await.unwrap_err().is_panic());
}
