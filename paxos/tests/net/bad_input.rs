//! Garbage, cut frames, huge lengths, unknown peers, and connections that never say who they are.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread;
use std::time::Duration;

use htr_paxos::ReplicaId;
use htr_paxos::rpc::{CallerKind, CloseReason, Refusal};

use crate::harness::{Client, DEADLINE, NAME, Server, alone, listener, wait_for};
use crate::raw::{self, Raw};

/// No timeout can close a connection while a test waits, so only its bytes can.
fn patient_server() -> Server {
    Server::with(|network| {
        network.handshake_timeout = 2 * DEADLINE;
        network.client_timeout = 2 * DEADLINE;
        network.peer_timeout = 2 * DEADLINE;
    })
}

#[test]
fn garbage_closes_that_connection_and_no_other() {
    let server = patient_server();
    let mut bystander = server.client();
    let mut damaged = raw::call(1, b"request");
    *damaged.last_mut().unwrap() ^= 1;
    let garbage = [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        vec![0; 64],
        vec![0xff; 64],
        damaged,
        raw::frame(99, b"unknown kind"),
        raw::frame(raw::REPLY, b"out of place"),
        raw::frame(raw::HELLO, b"\xff\xff\xff"),
        raw::frame(raw::CALL, b"short"),
        raw::frame(raw::MESSAGE, b"\xff"),
    ];
    for (process, bytes) in (0..).zip(&garbage) {
        for start in [
            vec![],
            raw::PREAMBLE.to_vec(),
            raw::client_hello(),
            raw::peer_hello(9, process),
        ] {
            let mut raw = Raw::connect(&server.address);
            raw.send(&[&start[..], bytes].concat());
            raw.expect_close();
        }
    }
    assert_eq!(bystander.call(b"undisturbed"), "undisturbed");
}

#[test]
fn a_cut_frame_closes_the_connection_and_never_reaches_the_handler() {
    let server = patient_server();
    let stream = [raw::client_hello(), raw::call(1, b"hold")].concat();
    for len_bytes in 0..stream.len() {
        let mut raw = Raw::connect(&server.address);
        raw.send(&stream[..len_bytes]);
        raw.0.shutdown(Shutdown::Write).unwrap();
        raw.expect_close();
    }
    assert!(server.service.held.lock().is_empty());
    let mut whole = Raw::connect(&server.address);
    whole.send(&stream);
    wait_for("the whole frame", || server.service.held.lock().len() == 1);
}

#[test]
fn a_huge_length_closes_the_connection() {
    let server = patient_server();
    for start in [
        raw::PREAMBLE.to_vec(),
        raw::client_hello(),
        raw::peer_hello(9, 0),
    ] {
        let mut raw = Raw::connect(&server.address);
        raw.send(&[start, raw::header(raw::CALL, u32::MAX, 0)].concat());
        raw.expect_close();
    }
    server.assert_serves();
}

#[test]
fn memory_follows_the_bytes_that_arrive_and_not_the_length_claimed() {
    let server = patient_server();
    let start_of_frame = [raw::header(raw::CALL, 16 << 20, 0), vec![0; 1000]].concat();
    let mut callers: Vec<_> = (0..50)
        .map(|_| Raw::welcomed(&server.address, &raw::client_hello()))
        .collect();
    callers.iter_mut().for_each(|raw| raw.send(&start_of_frame));
    wait_for("the bytes to arrive", || {
        server.network().buffered_bytes >= 50 * 1000
    });
    assert!(server.network().buffered_bytes < 50 * 2100);
    drop(callers);
    wait_for("the memory to return", || {
        server.network().buffered_bytes == 0
    });
}

#[test]
fn a_newer_format_is_refused_and_both_sides_learn_both_versions() {
    let newer = b"HTR\0\x02\0\0\0";
    let server = patient_server();
    let mut raw = Raw::connect(&server.address);
    raw.send(newer);
    assert_eq!(raw.expect_close(), raw::PREAMBLE);
    server.assert_serves();

    let (listener, address) = listener();
    let newer_replica = thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        socket.write_all(newer).unwrap();
        let _ = socket.read_to_end(&mut Vec::new());
    });
    let reason = Client::new()
        .connect(&address, CallerKind::Client)
        .unwrap_err();
    assert_eq!(
        reason.to_string(),
        "the other side speaks wire format 2, this side format 1"
    );
    newer_replica.join().unwrap();
}

#[test]
fn a_caller_of_another_cluster_is_refused_naming_both() {
    let server = Server::new();
    let reason = Client::new()
        .connect_to(&server.address, Some("other"), CallerKind::Client)
        .unwrap_err();
    let text = reason.to_string();
    assert!(text.contains("\"other\"") && text.contains(NAME) && reason.is_misconfiguration());
    let mut any = Client::new()
        .connect_to(&server.address, None, CallerKind::Client)
        .unwrap();
    assert_eq!(any.call(b"hello"), "hello");
}

#[test]
fn a_replica_without_a_handler_says_so() {
    let (node, _events) = htr_paxos::start(alone(|cluster| cluster)).unwrap();
    let address = node.control().local_address().to_string();
    let reason = Client::new()
        .connect(&address, CallerKind::Client)
        .unwrap_err();
    assert!(
        matches!(reason, CloseReason::Refused(Refusal::NoService)),
        "{reason}"
    );
}

#[test]
fn a_peer_that_redials_replaces_its_connection_but_a_second_process_does_not() {
    let server = patient_server();
    let first = Raw::welcomed(&server.address, &raw::peer_hello(9, 1));
    assert_eq!(
        Raw::connect(&server.address).greet(&raw::peer_hello(9, 2)),
        raw::REFUSAL
    );
    assert_eq!(
        Raw::connect(&server.address).greet(&raw::peer_hello(1, 2)),
        raw::REFUSAL
    );
    let second = Raw::welcomed(&server.address, &raw::peer_hello(9, 1));
    first.expect_close();
    wait_for("the second connection to be listed", || {
        server
            .network()
            .peers
            .iter()
            .any(|p| (p.id, p.connects) == (ReplicaId(9), 2) && p.connected)
    });
    drop(second);
    wait_for("the unknown peer to be forgotten", || {
        server.network().peers.is_empty()
    });
}

#[test]
fn an_unfinished_handshake_times_out() {
    let server = Server::with(|network| network.handshake_timeout = Duration::from_millis(100));
    let silent = Raw::connect(&server.address);
    let mut halting = Raw::connect(&server.address);
    halting.send(&raw::client_hello()[..15]);
    assert!(silent.expect_close().is_empty());
    assert!(halting.expect_close().is_empty());
}

#[test]
fn unfinished_handshakes_are_bounded_and_shut_nobody_out() {
    let server = Server::with(|network| {
        network.handshakes_max = 4;
        network.handshake_timeout = 2 * DEADLINE;
    });
    let mut silent: Vec<_> = (0..8).map(|_| Raw::connect(&server.address)).collect();
    wait_for("the places to fill", || server.network().handshakes >= 4);
    assert_eq!(server.network().handshakes, 4);
    server.assert_serves();
    assert!(server.network().handshakes <= 4);
    silent.remove(0).expect_close();
}
