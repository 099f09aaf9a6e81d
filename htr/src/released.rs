//! The released bytes of every broadcast, call and reply. Add cases; never change one.

use std::time::Duration;

use htr_paxos::testbed::{hex, pin, pin_variants};
use htr_stm_core::{Clock, Shape};
use htr_tob::{Member, ReplicaId, Role, Slot};

use crate::admin::wire as admin;
use crate::api::error::{Cause, Error};
use crate::api::options::Options;
use crate::api::pending::Interest;
use crate::format::catalogue::*;
use crate::format::message::*;
use crate::format::upgrade::*;
use crate::remote::wire::{Call, Change, Reply};
use crate::replicated::sessions::{Resumed, Sessions};

const U8: &str = "01 00 01";
const POSITION: Position = Position {
    slot: Slot(300),
    index: 2,
};
const SESSION: SessionId = SessionId(0x0a);
const TICKET: Ticket = Ticket {
    session: SESSION,
    epoch: Epoch(0x0b),
    lane: Lane(300),
    request: RequestId(0x0c),
};

#[test]
#[rustfmt::skip]
fn every_broadcast_keeps_its_bytes() {
    let local = Invocation { name: "add", subclass: 2, run: 3, unix_micros: 4, session: None };
    let remote = Invocation { session: Some((TICKET, 5)), ..local };
    let head = "01 03 'add' 02 03000000000000000000000000000000 0400000000000000";
    pin_variants(&[
        (Header::Descriptor(None), "00 00"),
        (Header::Descriptor(Some((TICKET, b"ok"))), "00 01 0a00000000000000 0b ac02 0c 02 'ok'"),
        (Header::Request(local), &format!("{head} 00")),
        (Header::Request(remote), &format!("{head} 01 0a00000000000000 0b ac02 0c 05")),
        (Header::Session(SessionMessage::Close(SESSION)), "02 02 0a00000000000000"),
        (Header::Compare { round: Round(1), voters: [ReplicaId(4), ReplicaId(5)].into() }, "03 01 02 04 05"),
        (Header::Report { round: Round(1), digest: 300 }, "04 01 ac02"),
        (Header::Note(300), "05 ac02"),
        (Header::Edition(Edition(300)), "06 ac02"),
        (Header::Switch(SwitchMessage::Thaw(HandoverId(3))), "07 02 03"),
    ]);
    let (session, unanswered) = (SESSION, vec![(Lane(3), RequestId(4))]);
    pin_variants(&[
        (SessionMessage::Open { session, sessions_max: 1, bytes_max: 2 }, "00 0a00000000000000 01 02"),
        (SessionMessage::Resume { session, epoch: Epoch(2), unanswered }, "01 0a00000000000000 02 01 03 04"),
        (SessionMessage::Close(session), "02 0a00000000000000"),
    ]);
}

#[test]
#[rustfmt::skip]
fn every_call_of_a_client_keeps_its_bytes() {
    let execute = |options, ticket| Call::Execute { name: "add", arguments: b"xy", options, ticket };
    let options = Options::new().timeout(Duration::new(2, 3)).suspend_for(Duration::new(4, 5));
    let (session, unanswered) = (SESSION, vec![(Lane(3), RequestId(4))]);
    pin_variants(&[
        (execute(Options::new(), None), "00 03 'add' 02 'xy' 00 00 00 00 00"),
        (
            execute(options.after(Clock(6)).linearizable(), Some(TICKET)),
            "00 03 'add' 02 'xy' 01 02 03 01 04 05 06 01 01 0a00000000000000 0b ac02 0c",
        ),
        (Call::Interest(Lane(3), RequestId(4), Interest::Gone), "01 03 04 01"),
        (Call::Probe, "02"),
        (Call::Open, "03"),
        (Call::Resume { session, epoch: Epoch(2), unanswered }, "04 0a00000000000000 02 01 03 04"),
        (Call::Close(session), "05 0a00000000000000"),
        (Call::Describe { name: "add", arguments: Shape::of::<u8>() }, &format!("06 03 'add' {U8}")),
        (
            Call::Subscribe { id: RequestId(4), name: "sum", arguments: b"xy", options: Options::new() },
            "07 04 03 'sum' 02 'xy' 00 00 00 00",
        ),
        (Call::Unsubscribe(RequestId(4)), "08 04"),
        (Call::Changes, "09"),
    ]);
    pin_variants(&[(Interest::Waiting, "00"), (Interest::Gone, "01"), (Interest::Cancelled, "02")]);
}

#[test]
#[rustfmt::skip]
fn every_reply_to_a_client_keeps_its_bytes() {
    let unknown = || Error::Unknown(Cause::Cancelled);
    pin(&Reply { clock: Clock(3), answer: Ok(b"ok") }, "03 00 02 'ok'");
    pin(&Reply { clock: Clock(3), answer: Err(unknown()) }, "03 01 02 02");
    pin(&Change { id: RequestId(4), news: Ok((Clock(3), b"ok")) }, "04 00 03 02 'ok'");
    pin(&Change { id: RequestId(4), news: Err(unknown()) }, "04 01 02 02");
    let executed = vec![(RequestId(3), Ok(vec![9].into())), (RequestId(4), Err(Box::new(unknown())))];
    pin(
        &Resumed { session: SESSION, executed, complete: true },
        "0a00000000000000 02  03 00 01 09  04 01 02 02  01",
    );
    pin_variants(&[
        (Error::RolledBack(7_u8), "00 07"),
        (Error::NotApplied(Cause::TimedOut), "01 00"),
        (Error::Unknown(Cause::TimedOut), "02 00"),
        (Error::ResultLost(Cause::TimedOut), "03 00"),
    ]);
    pin_variants(&[
        (Cause::TimedOut, "00"),
        (Cause::StillWaiting, "01"),
        (Cause::Cancelled, "02"),
        (Cause::Overloaded { requests_max: 300 }, "03 ac02"),
        (Cause::TransactionTooLarge { len_bytes: 2, max_bytes: 1 }, "04 02 01"),
        (Cause::ResultTooLarge { len_bytes: 2, max_bytes: 1 }, "05 02 01"),
        (Cause::Panicked("x".into()), "06 01 'x'"),
        (Cause::Encoding("x".into()), "07 01 'x'"),
        (Cause::Unregistered("x".into()), "08 01 'x'"),
        (Cause::RetryWithoutReads, "09"),
        (Cause::SessionEvicted, "0a"),
        (Cause::SessionMoved, "0b"),
        (Cause::ResultDropped, "0c"),
        (Cause::Overtaken, "0d"),
        (Cause::Stopped("x".into()), "0e 01 'x'"),
        (Cause::Unreachable("x".into()), "0f 01 'x'"),
        (Cause::AwaitingSwitch, "10"),
        (Cause::NoSpace, "11"),
        (Cause::TooManySubscriptions { subscriptions_max: 300 }, "12 ac02"),
        (Cause::SubscriptionsTooLarge { max_bytes: 300 }, "13 ac02"),
        (Cause::SubscriptionsUnsupported, "14"),
    ]);
}

#[test]
#[rustfmt::skip]
fn every_call_and_reply_of_an_administrator_keeps_its_bytes() {
    use admin::{Call, Refusal, Reply, Report};
    let id = ReplicaId(4);
    pin_variants(&[
        (Call::Status, "00"),
        (Call::Add(Member::new(id, "h:1")), "01 04 03 'h:1' 01"),
        (Call::Remove(id), "02 04"),
        (Call::Transfer(id), "03 04"),
        (Call::Backup { fresh: true }, "04 01"),
        (Call::NextChunk, "05"),
        (Call::Snapshot, "06"),
        (Call::LatestSnapshot, "07"),
        (Call::Schema, "08"),
        (Call::Stalled, "09"),
        (Call::Skip(POSITION, SkipStep::Hold), "0a ac02 02 01"),
    ]);
    pin_variants(&[(SkipStep::Ask, "00"), (SkipStep::Hold, "01"), (SkipStep::Skip, "02"), (SkipStep::Release, "03")]);
    pin_variants(&[
        (Fate::Unfinished, "00"), (Fate::Skipped, "01"), (Fate::Finished, "02"),
        (Fate::FinishedBeforeRestart, "03"), (Fate::Unreached, "04"),
    ]);
    pin_variants(&[(Refusal::NotNow("x".into()), "00 01 'x'"), (Refusal::Final("x".into()), "01 01 'x'")]);
    pin::<Reply<'_>>(&Ok(b"ok"), "00 02 'ok'");
    pin::<Reply<'_>>(&Err(Refusal::NotNow("x".into())), "01 00 01 'x'");
    let report = Report {
        id, role: Role::Learner, leader: Some(ReplicaId(5)), clock: Clock(6), decided: Slot(7),
        lag: 8, members: vec![Member::learner(id, "h:1")], problem: Some("x".into()),
    };
    pin(&report, "04 02 01 05 06 07 08  01 04 03 'h:1' 00  01 01 'x'");
    pin_variants(&[(Role::Leader, "00"), (Role::Follower, "01"), (Role::Learner, "02"), (Role::Recovering, "03"), (Role::Stopped, "04")]);
}

#[test]
#[rustfmt::skip]
fn the_session_table_keeps_its_bytes() {
    let (mut sessions, session, lane) = (Sessions::default(), SESSION, Lane(1));
    sessions.apply(SessionMessage::Open { session, sessions_max: 8, bytes_max: 300 }).unwrap();
    sessions.apply(SessionMessage::Resume { session, epoch: TICKET.epoch, unanswered: vec![] }).unwrap();
    sessions.record(Ticket { lane, ..TICKET }, Ok(b"done"[..].into()));
    let bytes = hex("01 0a00000000000000  0b 03 04  02 00 01 0c 00 04 'done'  03 04 ac02");
    assert_eq!(postcard::to_stdvec(&sessions).unwrap(), bytes);
}

#[test]
#[rustfmt::skip]
fn every_message_of_an_upgrade_keeps_its_bytes() {
    let (edition, id, target) = (Edition(1), HandoverId(2), CatalogueId(3));
    let signature = Signature {
        kind: TransactionKind::Update, version: 2, arguments: Shape::of::<u8>(), result: Shape::of::<u8>(),
    };
    let catalogue = Catalogue {
        transactions: [("a".to_owned(), signature)].into(),
        retired: [("b".to_owned(), 4)].into(),
        reshaped: ["c".to_owned()].into(),
        ..Catalogue::default()
    };
    let listed = format!("00  01 01 'a' 01 02 {U8} {U8}  01 01 'b' 04  01 01 'c'");
    pin(&InForce { edition, catalogue: catalogue.clone(), is_from_first_release: false }, &format!("01 {listed} 00"));
    pin_variants(&[(TransactionKind::Query, "00"), (TransactionKind::Update, "01"), (TransactionKind::Irrevocable, "02"), (TransactionKind::Timers, "03")]);
    pin_variants(&[
        (SwitchMessage::Freeze { edition, id, target, voids_tail: true }, "00 01 02 03 01"),
        (SwitchMessage::Part { id, is_last: true }, "01 02 01"),
        (SwitchMessage::Thaw(id), "02 02"),
        (SwitchMessage::Switch { edition, handover: Some(id), catalogue: catalogue.clone() }, &format!("03 01 01 02 {listed}")),
    ]);
    let question = crate::format::upgrade::TimeQuestion { asker: 5, nanos: 6 };
    let idle = Stance { edition, target, need: Need::Nothing, stuck: None, stopped_after: None };
    let stuck = Stance { stuck: Some(StuckAt(Some(POSITION))), stopped_after: Some(POSITION), ..idle };
    pin_variants(&[
        (Announcement::Start(catalogue), &format!("00 {listed}")),
        (Announcement::Poll(stuck), "01 01 03 00  01 01 ac02 02  01 ac02 02"),
        (Announcement::Answer(idle), "02 01 03 00 00 00"),
        (Announcement::AskTime(question), "03 05 06"),
        (Announcement::TellTime(question, 7), "04 05 06 07"),
    ]);
    pin_variants(&[(Need::Nothing, "00"), (Need::Switch, "01"), (Need::SwitchNow, "02"), (Need::Handover, "03")]);
    assert_eq!(announce(&Announcement::Answer(idle)), hex("04 00 00  02 01 03 00 00 00"));
}
