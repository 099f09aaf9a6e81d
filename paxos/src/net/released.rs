//! The released bytes of frames and of the handshake. Add cases; never change one.

use std::time::Duration;

use super::frame::Kind;
use super::handshake::{Hello, Identity, Party, Refusal};
use super::outbox::Outbox;
use crate::testbed::{hex, pin, pin_variants, probe};
use crate::types::{ClusterId, ReplicaId};

fn stream(kind: Kind, payload: &[u8]) -> Vec<u8> {
    let (mut outbox, mut stream) = (Outbox::default(), Vec::new());
    outbox.push_preamble();
    outbox.push_copy(kind, &payload[..3], &payload[3..]);
    outbox.write_to(&mut stream).unwrap();
    stream
}

#[test]
fn every_kind_of_frame_keeps_its_bytes() {
    let cases = [
        (Kind::Hello, "07000000 156a2c42 01 67d4ec"),
        (Kind::Welcome, "07000000 156a2c42 02 dd85e5"),
        (Kind::Refusal, "07000000 156a2c42 03 4bb5e2"),
        (Kind::Ping, "07000000 156a2c42 04 e82086"),
        (Kind::Message, "07000000 156a2c42 05 7e1081"),
        (Kind::Call, "07000000 156a2c42 06 c44188"),
        (Kind::Reply, "07000000 156a2c42 07 52718f"),
    ];
    for (kind, header) in cases {
        let bytes = hex(&format!("'HTR' 00 01000000 {header} 'payload'"));
        assert_eq!(stream(kind, b"payload"), bytes);
        assert_eq!(probe(&bytes, 1).0[0].kind, kind as u8);
    }
    let known = Vec::from_iter((0..=u8::MAX).filter_map(Kind::from_byte));
    assert_eq!(known, cases.map(|(kind, _)| kind));
}

#[test]
#[rustfmt::skip]
fn the_handshake_keeps_its_bytes() {
    let mut me = Identity::new(ReplicaId(2), "demo", 5);
    me.cluster = Some(ClusterId(4));
    let hello = || me.hello(ReplicaId(3), Duration::from_secs(2));
    pin(&hello(), "00 02  01 03  01 04 'demo'  01 04  05  f403");
    let client = Hello { from: Party::Client, to: None, name: None, cluster: None, ..hello() };
    pin(&client, "01 00 00 00 05 f403");
    pin(&me.welcome(Duration::from_secs(2), 300), "02  04 'demo'  01 04  05  f403  ac02");

    let (one, two) = (ReplicaId(1), ReplicaId(2));
    pin_variants(&[(Party::Replica(two), "00 02"), (Party::Client, "01"), (Party::Admin, "02")]);
    pin_variants(&[
        (Refusal::ClusterName { wanted: "a".into(), found: "b".into() }, "00 01 'a' 01 'b'"),
        (Refusal::ClusterId { wanted: ClusterId(1), found: ClusterId(2) }, "01 01 02"),
        (Refusal::WrongReplica { wanted: one, found: two }, "02 01 02"),
        (Refusal::IdInUse(one), "03 01"),
        (Refusal::AlreadyConnected, "04"),
        (Refusal::TooManyConnections(300), "05 ac02"),
        (Refusal::NoService, "06"),
        (Refusal::NotEntitled(Party::Admin), "07 02"),
    ]);
}

#[test]
fn a_later_version_may_append_fields_to_the_handshake() {
    for (kind, known) in [
        (Kind::Hello, "01 00 00 00 05 f403"),
        (Kind::Welcome, "02 04 'demo' 00 05 f403 ac02"),
        (Kind::Refusal, "05 ac02"),
    ] {
        let longer = stream(kind, &hex(&format!("{known} 'more'")));
        assert_eq!(probe(&longer, 1).0[0].handshake, Some(hex(known)));
    }
}
