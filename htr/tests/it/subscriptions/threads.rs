//! Subscriptions on real threads and sockets.

use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use htr::{Cause, Client, Error, Mode, Subscription};

use crate::shop::{self, Add, MODES, PATIENCE, Ports, Shop, Stock, eventually};

/// Reads up to `last`, and checks that results only rise.
fn follow(stock: &mut Subscription<i64>, last: i64) {
    let mut seen = -1;
    while seen < last {
        let next = stock.wait_timeout(PATIENCE).expect("a result").unwrap();
        assert!(next > seen, "{next} follows {seen}");
        seen = next;
    }
}

#[test]
fn readers_that_come_and_go_beside_a_writer_all_reach_its_last_commit() {
    for mode in MODES {
        let builder = super::builder(mode, |it| it.subscription_gap = Duration::ZERO);
        let replica = builder.local().unwrap().with(shop::patient());
        std::thread::scope(|scope| {
            for _ in 0..4 {
                let replica = &replica;
                scope.spawn(move || {
                    (1..=20).for_each(|it| follow(&mut replica.subscribe(Stock(0)), it * 25));
                });
            }
            (1..=500).for_each(|sum| assert_eq!(replica.execute(Add(0, 1)), Ok(sum)));
        });
        assert_eq!(replica.stats().subscriptions, 0);
    }
}

#[test]
fn a_clients_subscriptions_survive_its_replica_and_end_with_the_client() {
    let ports = Ports::new();
    let (replicas, client) = (ports.start_all(), ports.client());
    let mut all = Vec::from_iter((0..50).map(|_| client.subscribe(Stock(0))));
    replicas[1].execute(Add(0, 1)).unwrap();
    all.iter_mut().for_each(|it| follow(it, 1));
    assert!(client.clock() >= all[0].clock());
    replicas[0].shutdown();
    client.execute(Add(0, 1)).unwrap();
    assert!(
        all.iter_mut()
            .all(|it| it.wait_timeout(PATIENCE) == Some(Ok(2)))
    );
    assert_eq!(all[0].wait_timeout(Duration::from_millis(1)), None);

    let held = || {
        replicas
            .iter()
            .map(|it| it.stats().subscriptions)
            .sum::<usize>()
    };
    all.truncate(1);
    eventually("the others end", || held() == 1);
    drop(client);
    assert!(matches!(
        all[0].wait(),
        Err(Error::NotApplied(Cause::Stopped(_)))
    ));
    eventually("the last ends", || held() == 0);
}

#[test]
fn a_subscription_counts_among_a_clients_requests() {
    let ports = Ports::new();
    let _replicas = ports.start_all();
    let client = Client::<Shop>::builder(ports.addresses()).requests_max(1);
    let client = client.connect().unwrap().with(shop::patient());
    let mut first = client.subscribe(Stock(0));
    let overloaded = Error::NotApplied(Cause::Overloaded { requests_max: 1 });
    assert_eq!(client.subscribe(Stock(0)).wait(), Err(overloaded));
    assert_eq!(first.wait(), Ok(0));
    drop(first);
    eventually("its place is free", || client.execute(Stock(0)) == Ok(0));
}

#[tokio::test]
async fn a_subscription_is_a_stream() {
    async fn next<S: Stream + Unpin>(stream: &mut S) -> Option<S::Item> {
        std::future::poll_fn(|context| Pin::new(&mut *stream).poll_next(context)).await
    }
    let replica = shop::local(Mode::Du).with(shop::patient());
    let mut stock = replica.subscribe(Stock(0));
    assert_eq!(stock.changed().await, Ok(0));
    let reader = tokio::spawn(async move { (next(&mut stock).await, stock) });
    tokio::task::yield_now().await;
    replica.submit(Add(0, 3)).await.unwrap();
    let (result, mut stock) = reader.await.unwrap();
    assert_eq!(result, Some(Ok(3)));
    replica.shutdown();
    assert!(matches!(next(&mut stock).await, Some(Err(_))));
    assert_eq!(next(&mut stock).await, None);
}
