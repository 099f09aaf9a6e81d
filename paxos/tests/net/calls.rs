//! Calls and replies, and callers that take more than their share.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use htr_paxos::config::Resolver;
use htr_paxos::protocol::Event;
use htr_paxos::rpc::{CallId, CallerKind, CloseReason, DialEvent, Refusal};
use htr_paxos::{Fatal, Settings};

use crate::harness::{BIG_BYTES, Client, DEADLINE, NAME, Server, alone, listener, wait_for};
use crate::raw::{self, Raw};

#[test]
fn many_clients_with_pipelined_bursts_are_all_answered() {
    const CALLS: u64 = 200;
    let server = Server::with(|network| {
        network.calls_max = 16;
        network.handshakes_max = 1000;
        network.handshake_timeout = DEADLINE;
    });
    let start = Barrier::new(100);
    let burst = |number: u64| {
        let request = |call: u64| format!("{number}/{call}").repeat(call as usize);
        let mut client = Client::new();
        start.wait();
        client
            .dialer
            .connect(&server.address, Some(NAME), CallerKind::Client);
        (0..CALLS).for_each(|call| client.dialer.send(CallId(call), request(call).as_bytes()));
        assert!(matches!(client.next(), DialEvent::Connected { .. }));
        (0..CALLS)
            .for_each(|call| assert_eq!(client.reply(), (CallId(call), request(call).into())));
    };
    thread::scope(|scope| (0..100).for_each(|number| _ = scope.spawn(move || burst(number))));
    wait_for("the handler to hear of each end", || {
        server.service.closed.lock().len() == 100
    });
}

#[test]
fn replies_may_come_from_any_thread_in_any_order() {
    let server = Server::new();
    let mut client = server.client();
    (0..3).for_each(|call| client.dialer.send(CallId(call), b"hold"));
    assert_eq!(client.call(b"overtakes"), "overtakes");
    for call in (0..3).rev() {
        server
            .service
            .held
            .lock()
            .pop()
            .unwrap()
            .send(vec![call as u8]);
        assert_eq!(client.reply(), (CallId(call), vec![call as u8].into()));
    }
}

#[test]
fn unanswered_calls_pause_a_connection_until_their_places_are_freed() {
    let server = Server::with(|network| network.calls_max = 5);
    let mut raw = Raw::welcomed(&server.address, &raw::client_hello());
    raw.send(
        &(0..8)
            .flat_map(|call| raw::call(call, b"hold"))
            .collect::<Vec<_>>(),
    );
    wait_for("the pause", || server.network().callers_paused == 1);
    server.assert_serves();
    assert_eq!(server.service.held.lock().len(), 5);
    assert_eq!(
        raw.receive().0,
        raw::PING,
        "a paused caller is still shown life"
    );

    server.service.held.lock().clear();
    wait_for("the rest", || server.service.held.lock().len() == 3);
}

#[test]
fn a_paused_caller_that_leaves_is_noticed() {
    let server = Server::with(|network| network.calls_max = 1);
    let mut raw = Raw::welcomed(&server.address, &raw::client_hello());
    raw.send(&raw::call(0, b"hold"));
    wait_for("the pause", || server.network().callers_paused == 1);
    drop(raw);
    wait_for("the end", || server.service.closed.lock().len() == 1);
}

#[test]
fn a_client_that_does_not_read_holds_bounded_memory_and_loses_nothing() {
    const CALLS: u64 = 500;
    let server = Server::with(|network| network.client_bytes_max = 1 << 20);
    let mut raw = Raw::welcomed(&server.address, &raw::client_hello());
    raw.send(
        &(0..CALLS)
            .flat_map(|call| raw::call(call, b"big"))
            .collect::<Vec<_>>(),
    );
    wait_for("the pause", || server.network().callers_paused == 1);
    server.assert_serves();

    let mut answered = 0u64;
    while answered < CALLS {
        assert!(
            server.network().buffered_bytes < 3 << 20,
            "{:?}",
            server.network()
        );
        if let (raw::REPLY, payload) = raw.receive() {
            assert_eq!(
                (&payload[..8], payload.len()),
                (&answered.to_le_bytes()[..], 8 + BIG_BYTES)
            );
            answered += 1;
        }
    }
}

#[test]
fn a_client_that_never_reads_is_disconnected() {
    let server = Server::with(|network| network.client_timeout = Duration::from_millis(300));
    let mut raw = Raw::welcomed(&server.address, &raw::client_hello());
    // It keeps sending, so it is not for silence that it is cut off.
    let calls = raw::call(0, b"big").repeat(100);
    wait_for("the socket to fail", || raw.0.write_all(&calls).is_err());
    wait_for("the end", || server.service.closed.lock().len() == 1);
}

#[test]
fn a_silent_client_is_disconnected_and_an_idle_one_is_not() {
    let server = Server::with(|network| network.client_timeout = Duration::from_secs(3));
    let mut idle = server.client();
    let silent = Raw::welcomed(&server.address, &raw::client_hello());
    wait_for("a timeout", || {
        idle.turn();
        !server.service.closed.lock().is_empty()
    });
    silent.expect_close();
    assert_eq!(idle.call(b"awake"), "awake");
}

#[test]
fn a_client_notices_a_replica_that_falls_silent() {
    let (listener, address) = listener();
    let paused_replica = thread::spawn(move || {
        let mut raw = Raw(listener.accept().unwrap().0);
        let welcome = [&[1, NAME.len() as u8], NAME.as_bytes(), &[0, 0, 100, 127]].concat();
        raw.send(&[raw::PREAMBLE, &raw::frame(raw::WELCOME, &welcome)].concat());
        raw.expect_close();
    });
    let mut client = Client::new().connect(&address, CallerKind::Client).unwrap();
    client.dialer.set_timeout(Duration::from_millis(500));
    assert!(matches!(
        client.next(),
        DialEvent::Closed(CloseReason::TimedOut(_))
    ));
    paused_replica.join().unwrap();
}

#[test]
fn the_connection_limit_refuses_clearly_and_spares_administrators() {
    let server = Server::with(|network| network.clients_max = 2);
    let (first, mut second) = (server.client(), server.client());
    let reason = Client::new()
        .connect(&server.address, CallerKind::Client)
        .unwrap_err();
    assert!(
        matches!(reason, CloseReason::Refused(Refusal::TooManyConnections(2))),
        "{reason}"
    );
    let mut admin = Client::new()
        .connect(&server.address, CallerKind::Admin)
        .unwrap();
    assert_eq!(admin.call(b"role"), "Admin");
    assert_eq!(second.call(b"role"), "Client");

    drop(first);
    wait_for("a free place", || server.service.closed.lock().len() == 1);
    server.assert_serves();
}

#[test]
fn a_call_past_the_limit_is_refused_and_one_at_the_limit_is_served() {
    let mut settings = Settings::default();
    settings.message_bytes_max = 1000;
    let server = Server::start(alone(|cluster| cluster).settings(settings));
    let mut client = server.client();
    client.dialer.send(CallId(5), &vec![1; 8 << 20]);
    let DialEvent::TooLarge {
        call: CallId(5),
        max_bytes,
    } = client.next()
    else {
        panic!("the call was not refused");
    };
    assert!(client.call(&vec![1; max_bytes]) == vec![1; max_bytes]);
}

struct Fixed(Vec<SocketAddr>);

impl Resolver for Fixed {
    fn resolve(&self, _: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(self.0.clone())
    }
}

#[test]
fn a_client_tries_each_address_of_a_name() {
    let server = Server::new();
    // Bound and not listening, so that it is ours and refuses.
    let closed = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    closed
        .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let closed_address = closed.local_addr().unwrap().as_socket().unwrap();
    let connect = |addresses| {
        let mut client = Client::new();
        client.dialer.set_resolver(Arc::new(Fixed(addresses)));
        client.connect("replica.test:1", CallerKind::Client)
    };
    let mut client = connect(vec![closed_address, server.address.parse().unwrap()]).unwrap();
    assert_eq!(client.call(b"found"), "found");
    let reason = connect(vec![closed_address]).unwrap_err();
    assert!(matches!(&reason, CloseReason::Io(e) if e.kind() == io::ErrorKind::ConnectionRefused));
    assert!(matches!(connect(vec![]), Err(CloseReason::Unresolved(_))));
}

#[test]
fn a_wake_before_a_turn_is_not_lost() {
    let mut client = Client::new();
    client.dialer.waker().wake();
    let turning = thread::spawn(move || client.dialer.turn(Duration::MAX, &mut Vec::new()));
    wait_for("the turn to end", || turning.is_finished());
}

#[test]
fn a_panic_in_the_handler_stops_the_replica_with_the_cause() {
    let mut server = Server::new();
    let mut client = server.client();
    client.dialer.send(CallId(0), b"panic");
    assert!(matches!(client.next(), DialEvent::Closed(_)));
    let Some(Event::Stopped(Fatal::Runtime(cause))) = server.events.by_ref().last() else {
        panic!("the last event gives no cause");
    };
    assert!(cause.contains("the handler is broken"), "{cause}");
}
