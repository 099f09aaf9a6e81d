//! Each part by itself, and one replica among scripted peers.
//!
//! The protocol recovers from most mistakes in its timers and limits, so a cluster would hide them.
//! The replica under test has id 0, and a replica's incarnation is its id.

mod acceptor;
mod bootstrap;
mod delivery;
mod election;
mod fetching;
mod health;
mod leader;
mod limits;
mod peers;
mod replica;
mod retention;
mod roles;
mod rollback;
mod routing;
mod snapshots;

use std::ops::RangeInclusive;

use bytes::Bytes;

use super::context::Context;
use super::interface::Transmit;
use super::log::{Entry, Kind, Log};
use super::membership::{MemberIncarnation, Members, Membership, VoterStatus};
use super::message::{self, Accept, Ack, Gossip, Message};
use super::peers::Peers;
use crate::disk::Job;
use crate::testbed::member;
use crate::{Ballot, ClusterId, Durability, Incarnation, ReplicaId, Settings, Slot, Time};

/// The default `election_timeout` and `laggard_timeout`.
const ELECTION_TICKS: u64 = 12;
const LAGGARD_TICKS: u64 = 60;

fn context(durability: Durability, edit: impl FnOnce(&mut Settings)) -> Context {
    let mut settings = Settings::default();
    edit(&mut settings);
    let mut cx = Context::new(Time::ZERO, ReplicaId(0), settings, durability, 1);
    cx.resume(Incarnation(0));
    cx.outbox.set_cluster(ClusterId(1));
    cx
}

fn plain() -> Context {
    context(Durability::Memory, |_| {})
}

fn wait(cx: &mut Context, ticks: u64) {
    for _ in 0..ticks {
        cx.clock.set(cx.clock.next_tick());
        assert!(cx.clock.advance());
    }
}

/// Lets ticks pass until `done`, and returns how many did.
fn ticks_until(cx: &mut Context, mut done: impl FnMut(&mut Context) -> bool) -> u64 {
    let is_done = |_: &u64| {
        let is_done = done(cx);
        wait(cx, u64::from(!is_done));
        is_done
    };
    (0..10_000).find(is_done).expect("it happens in the end")
}

fn who(id: u64) -> MemberIncarnation {
    MemberIncarnation {
        id: ReplicaId(id),
        incarnation: Incarnation(id),
    }
}

fn ballot(round: u64, leader: u64) -> Ballot {
    Ballot {
        round,
        leader: ReplicaId(leader),
        incarnation: Incarnation(leader),
    }
}

/// It costs 100 bytes.
fn entry(ballot: Ballot) -> Entry {
    Entry {
        ballot,
        kind: Kind::Value,
        value: Bytes::from(format!("{:04}", ballot.round)),
    }
}

fn fill(log: &mut Log, slots: RangeInclusive<u64>) {
    for slot in slots {
        log.put(Slot(slot), entry(ballot(1, 1)));
        log.decide_next();
    }
}

fn log(decided: u64, delivered: u64) -> Log {
    let mut log = Log::default();
    fill(&mut log, 1..=decided);
    (0..delivered).for_each(|_| _ = log.deliver_next());
    log
}

fn voters(count: u64) -> Membership {
    let voter = |id| VoterStatus {
        id: ReplicaId(id),
        address: member(id).address,
        may_vote: true,
        voting: Some(Incarnation(id)),
    };
    Membership {
        cluster: ClusterId(1),
        members: (0..count).map(voter).collect(),
        ..Membership::default()
    }
}

fn joined(membership: Membership) -> Members {
    let mut members = Members::new(Vec::new());
    members.join(membership);
    members
}

/// Peers that have just been heard.
fn alive(cx: &Context, ids: &[u64]) -> Peers {
    let mut peers = Peers::new();
    ids.iter().for_each(|id| _ = peers.hear(cx, ReplicaId(*id)));
    peers
}

fn gossip(decided: u64, leader: Option<Ballot>) -> Gossip {
    Gossip {
        decided: Slot(decided),
        leader,
        serves: true,
        ..Gossip::default()
    }
}

fn heartbeat(ballot: Ballot, next: u64) -> Accept {
    Accept {
        ballot,
        slot: Slot(next),
        kind: None,
        decided: Slot(0),
        trimmed: Slot(0),
        rewinds: 0,
        round: 0,
        hears: true,
        wants_ack: false,
        load: 0,
    }
}

fn ack(ballot: Ballot, slot: u64) -> Ack {
    Ack {
        ballot,
        received: Slot(slot),
        durable: Slot(slot),
        decided: Slot(0),
        delivered: Slot(0),
        round: 0,
        gap: None,
        full: false,
    }
}

fn decode(transmit: Transmit) -> (u64, Message) {
    let frame = [transmit.head, transmit.body].concat();
    (transmit.to.0, message::decode(frame.into()).unwrap().1)
}

fn sent(cx: &mut Context) -> Vec<(u64, Message)> {
    std::iter::from_fn(|| cx.outbox.pop()).map(decode).collect()
}

fn name(variant: &impl std::fmt::Debug) -> String {
    format!("{variant:?}")
        .chars()
        .take_while(char::is_ascii_alphabetic)
        .collect()
}

/// Such as `Gossip>1 Ack>2`.
fn names(frames: Vec<(u64, Message)>) -> String {
    let names = frames
        .iter()
        .map(|(to, message)| format!("{}>{to}", name(message)));
    names.collect::<Vec<_>>().join(" ")
}

fn jobs(cx: &mut Context) -> Vec<Job> {
    std::iter::from_fn(|| cx.journal.pop()).collect()
}

fn job_names(cx: &mut Context) -> Vec<String> {
    jobs(cx).iter().map(name).collect()
}

fn sync(cx: &mut Context) {
    cx.journal.end_group(cx.clock.tick());
    cx.journal.mark_synced(cx.journal.latest());
}
