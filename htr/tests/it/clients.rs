//! Remote clients over real sockets.

use std::time::Duration;

use htr::{Cause, Client, Error, Mode, Options, Pending};

use crate::shop::{self, Add, Note, Order, Ports, Serve, Shop, Short, Stock, eventually, stock};

#[test]
fn a_client_gets_typed_results_and_errors() {
    let ports = Ports::new();
    let (_replicas, client) = (ports.start_all(), ports.client());
    assert_eq!(client.execute(Add(0, 2)), Ok(2));
    assert_eq!(client.execute(Add(0, -3)), Err(Error::RolledBack(Short(1))));
    assert_eq!(
        (client.execute(Stock(0)), client.clock()),
        (Ok(2), htr::Clock(1))
    );
    assert!(matches!(
        client.execute(Add(99, 1)),
        Err(Error::NotApplied(Cause::Panicked(_)))
    ));
    for len in [9 << 20, 40 << 20] {
        let huge = client.execute(Note {
            text: vec![0; len],
            ..Note::default()
        });
        assert!(matches!(
            huge,
            Err(Error::NotApplied(Cause::TransactionTooLarge { .. }))
        ));
    }
}

#[test]
fn pipelined_requests_apply_once_each_across_a_fail_over() {
    let ports = Ports::new();
    let (replicas, client) = (ports.start_all(), ports.client());
    let pending: Vec<_> = (0..3000).map(|_| client.submit(Order(1))).collect();
    eventually("some commits", || replicas[0].clock().0 > 0);
    replicas[0].shutdown();
    pending.into_iter().try_for_each(Pending::wait).unwrap();
    replicas[1].sync().unwrap();
    assert_eq!(replicas[1].read(|shop, view| shop.orders.len(view)), 3000);
}

#[test]
fn a_client_is_never_served_by_a_cluster_founded_later() {
    let ports = Ports::new();
    let replicas = ports.start_all();
    let client = Client::connect([ports.addresses().remove(0)]).unwrap();
    assert_eq!(client.with(shop::patient()).execute(Add(0, 7)), Ok(7));
    drop(replicas);

    let client = client.with(Options::new().timeout(Duration::from_millis(300)));
    let is_refused = |cause: &str| {
        let error = client.execute(Stock(0)).unwrap_err();
        error.to_string().contains(cause)
    };
    let first = ports.start(0, shop::builder(Mode::Du));
    eventually("a refusal", || is_refused("has not joined a cluster"));
    let _others = [1, 2].map(|id| ports.start(id, shop::builder(Mode::Du)));
    first.execute(Add(1, 1)).unwrap();
    eventually("a refusal", || is_refused("another cluster"));
}

#[test]
fn many_clients_with_pipelined_bursts_are_all_answered() {
    let ports = Ports::new();
    let replicas = ports.start_all();
    replicas[0].set_oracle(shop::Always(Mode::Sm));
    let clients: Vec<_> = (0..40).map(|_| ports.client()).collect();
    let burst = |client: &Client<Shop>| [(); 50].map(|()| client.submit(Add(0, 1)));
    let pending: Vec<_> = clients.iter().flat_map(burst).collect();
    let mut totals: Vec<_> = pending.into_iter().map(|it| it.wait().unwrap()).collect();
    totals.sort_unstable();
    assert_eq!(totals, (1..=2000).collect::<Vec<_>>());
    assert_eq!(stock(&replicas[0], 0), 2000);
    drop(clients);
    eventually("the sessions end", || replicas[2].stats().sessions < 40);
}

#[test]
fn a_suspended_request_can_be_cancelled_and_survives_its_replica() {
    let ports = Ports::new();
    let (replicas, client) = (ports.start_all(), ports.client());
    let (cancelled, kept) = (client.submit(Serve), client.submit(Serve));
    eventually("both wait", || {
        replicas.iter().any(|it| it.stats().suspended == 2)
    });
    cancelled.cancel();
    assert_eq!(cancelled.wait(), Err(Error::NotApplied(Cause::Cancelled)));
    replicas[0].shutdown();
    replicas[2].execute(Order(6)).unwrap();
    assert_eq!(kept.wait(), Ok(6));
}

#[test]
fn a_client_of_the_wrong_cluster_applies_nothing_and_says_why() {
    let ports = Ports::new();
    let replicas = ports.start_all();
    let client = Client::<Shop>::builder(ports.addresses())
        .cluster_name("bank")
        .connect()
        .unwrap();
    let client = client.with(Options::new().timeout(Duration::from_millis(200)));
    eventually("the refusal is named", || {
        let Err(Error::NotApplied(cause)) = client.execute(Add(0, 1)) else {
            panic!("it was sent")
        };
        cause.to_string().contains("shop") && cause.to_string().contains("bank")
    });
    assert_eq!(replicas[0].sync(), Ok(htr::Clock(0)));
}
