//! The released bytes of every message and record. Add cases; never change one.

use bytes::Bytes;

use super::context::Outbox;
use super::log::{Entry, Kind};
use super::membership::{Membership, Reconfiguration, VoterStatus};
use super::message::*;
use super::record::{self, EntryHead, HardState, Origin, SnapshotHead};
use crate::testbed::{hex, pin, pin_variants};
use crate::types::{Ballot, ClusterId, Incarnation, ReplicaId, Slot};

const BALLOT: Ballot = Ballot {
    round: 0x0a,
    leader: ReplicaId(0x0b),
    incarnation: Incarnation(0x0c),
};

const MEMBERSHIP: &str = "21 01 22 23 01 24 03 'h:1' 01 01 25 01 26";

fn membership() -> Membership {
    Membership {
        cluster: ClusterId(0x21),
        initial_snapshot: Some(0x22),
        slot: Slot(0x23),
        members: vec![VoterStatus {
            id: ReplicaId(0x24),
            address: "h:1".to_owned(),
            may_vote: true,
            voting: Some(Incarnation(0x25)),
        }],
        removed: vec![ReplicaId(0x26)],
    }
}

fn page() -> Page {
    let entry = |kind, value| Entry {
        ballot: BALLOT,
        kind,
        value: Bytes::from_static(value),
    };
    let entries = [entry(Kind::Value, b"abc"), entry(Kind::Noop, b"")];
    pack([Slot(7), Slot(8)].into_iter().zip(&entries), usize::MAX)
}

#[test]
#[rustfmt::skip]
fn every_message_keeps_its_bytes() {
    let (ballot, origin) = (BALLOT, ReplicaId(1));
    let [two, three, four, five] = [2, 3, 4, 5].map(Slot);
    let at = Resume { edition: 6, offset: 300 };
    let accept = Accept {
        ballot, slot: two, kind: Some(Kind::Value), decided: three, trimmed: four, rewinds: 5,
        round: 6, hears: true, wants_ack: false, load: 200,
    };
    let ack = Ack {
        ballot, received: two, durable: three, decided: four, delivered: five, round: 6,
        gap: Some(7), full: true,
    };
    let gossip = Gossip {
        promised: ballot, decided: two, leader: Some(Ballot { round: 9, ..ballot }),
        contending: true, serves: false,
    };
    let promise = Promise { ballot, after: two, decided: three, entries: page().entries, more: true };
    let fetch = Fetch { request: 1, decided: two, delivered: three, resume: Some(at), wanted: true };
    let hello = Hello { members_checksum: 300, initial_snapshot: Some(2), nonce: 3, attempt: Some(4) };
    pin_variants(&[
        (Message::Hello(hello), "00 ac02 01 02 03 01 04"),
        (Message::Welcome { nonce: 1, membership: membership() }, &format!("01 01 {MEMBERSHIP}")),
        (Message::Gossip(gossip), "02 0a0b0c 02 01 090b0c 01 00"),
        (Message::PreVote { nonce: u64::MAX, decided: two }, "03 ffffffffffffffffff01 02"),
        (Message::PreVoteGranted { nonce: 1, promised: ballot }, "04 01 0a0b0c"),
        (Message::Prepare { ballot, after: two }, "05 0a0b0c 02"),
        (Message::Promise(promise), "06 0a0b0c 02 03 02 07 0a0b0c 00 03 08 0a0b0c 01 00 01"),
        (Message::Accept(accept), "07 0a0b0c 02 01 00 03 04 05 06 01 00 c8"),
        (Message::Accept(Accept { kind: None, ..accept }), "07 0a0b0c 02 00 03 04 05 06 01 00 c8"),
        (Message::Ack(ack), "08 0a0b0c 02 03 04 05 06 01 07 01"),
        (Message::Reject { promised: ballot }, "09 0a0b0c"),
        (Message::TakeOver { ballot, decided: two }, "0a 0a0b0c 02"),
        (Message::Fetch(fetch), "0b 01 02 03 01 06 ac02 01"),
        (Message::Learn { request: 1, entries: page().entries }, "0c 01 02 07 0a0b0c 00 03 08 0a0b0c 01 00"),
        (Message::Chunk(Chunk { request: 1, slot: two, len_bytes: 3, at }), "0d 01 02 03 06 ac02"),
        (Message::Answered { request: 1 }, "0e 01"),
        (Message::Forward { origin, note: 2 }, "0f 01 02"),
        (Message::Read { origin, token: 2 }, "10 01 02"),
        (Message::ReadIndex { origin, token: 2, index: three }, "11 01 02 03"),
        (Message::ConfirmRemoval(membership()), &format!("12 {MEMBERSHIP}")),
        (Message::Release { request: 1 }, "13 01"),
    ]);
}

#[test]
#[rustfmt::skip]
fn every_extension_keeps_its_bytes() {
    let mark = |decided| Watermark { promised: BALLOT, decided: Slot(decided) };
    let vitals = Vitals {
        process: 1, probe: Some(2), echo: Some((3, 4)), is_overloaded: true, is_short_of_space: false,
        found: mark(5), synced: mark(6),
        witnessed: Some(Witnessed { incarnation: Incarnation(7), process: 8, synced: mark(9) }),
        terms: vec![Term { ballot: BALLOT, after: Slot(1) }],
    };
    pin(&vitals, "01 01 02 01 03 04 01 00 0a0b0c 05 0a0b0c 06 01 07 08 0a0b0c 09 01 0a0b0c 01");
    pin(&LeaderNote { vote: Slot(1) }, "01");
    assert!(extension::<LeaderNote>(&hex("01 'later'")).is_some());
    assert!(extension::<LeaderNote>(&[]).is_none());
}

#[test]
fn a_frame_is_an_envelope_a_message_and_a_body() {
    let mut outbox = Outbox::new(Envelope {
        cluster: Some(ClusterId(0x31)),
        incarnation: Incarnation(0x32),
    });
    let Page { entries, body, .. } = page();
    let request = 1;
    outbox.send_with(ReplicaId(0), &Message::Learn { request, entries }, body);
    let sent = outbox.pop().unwrap();
    let frame = hex("01 31 32  0c 01 02 07 0a0b0c 00 03 08 0a0b0c 01 00  'abc'");
    assert_eq!([sent.head, sent.body].concat(), frame);
    assert_eq!(decode(frame.into()).unwrap().2, "abc");
}

#[test]
fn every_record_keeps_its_bytes() {
    pin_variants(&[
        (Kind::Value, "00"),
        (Kind::Noop, "01"),
        (Kind::Membership, "02"),
    ]);
    let log = format!("00 {MEMBERSHIP}");
    pin_variants(&[
        (Origin::Log(membership()), &log),
        (Origin::Initial(1), "01 01"),
    ]);
    let (base, next) = (Slot(1), membership());
    pin(&Reconfiguration { base, next }, &format!("01 {MEMBERSHIP}"));

    let entry = EntryHead {
        ballot: BALLOT,
        kind: Kind::Noop,
        decided: Slot(2),
    };
    assert_eq!(record::encode(&entry), hex("00 0a0b0c 01 02"));
    let state = HardState {
        incarnation: Incarnation(1),
        promised: BALLOT,
        decided: Slot(2),
        membership: Some(membership()),
    };
    let bytes = hex(&format!("00 01 0a0b0c 02 01 {MEMBERSHIP}"));
    assert_eq!(record::encode(&state), bytes);
    let snapshot = SnapshotHead {
        decided_ballot: BALLOT,
        origin: Origin::Initial(2),
    };
    assert_eq!(record::encode(&snapshot), hex("00 0a0b0c 01 02"));
}
