//! Checks each frame against the checker's history. What it claims must be true, and must be
//! durable wherever the proof of Paxos needs that.

use super::View;
use super::history::History;
use super::incarnation::IncarnationRecord;
use super::quorum::holder;
use crate::protocol::interface::Transmit;
use crate::protocol::log::Entry;
use crate::protocol::message::{Ack, Envelope, Message, Promise};
use crate::protocol::violation::{Checked, Violation, ensure};
use crate::types::{Ballot, Slot};

fn decode(frame: &[u8]) -> Option<(Envelope, Message)> {
    postcard::from_bytes(frame).ok()
}

/// The name and the ballot of a frame of phase 1, phase 2 or a leadership transfer.
pub fn describe_frame(frame: &[u8]) -> Option<(&'static str, Ballot)> {
    describe(&decode(frame)?.1)
}

fn describe(message: &Message) -> Option<(&'static str, Ballot)> {
    Some(match message {
        Message::Prepare { ballot, .. } => ("Prepare", *ballot),
        Message::Promise(promise) => ("Promise", promise.ballot),
        Message::Accept(accept) => ("Accept", accept.ballot),
        Message::Ack(ack) => ("Ack", ack.ballot),
        Message::Reject { promised } => ("Reject", *promised),
        Message::TakeOver { ballot, .. } => ("TakeOver", *ballot),
        _ => return None,
    })
}

pub(super) fn check(
    view: &View,
    record: &mut IncarnationRecord,
    history: Option<&mut History>,
    transmit: &Transmit,
) -> Checked {
    let Some((envelope, message)) = decode(&transmit.head) else {
        return Err(Violation("it sends a frame that does not decode".into()));
    };
    ensure!(
        !view.has_disk
            || record.disk.has_incarnation
                && (envelope.cluster.is_none() || record.disk.has_cluster()),
        "it speaks under an identity that is not synced"
    );
    let Some(history) = history else {
        return Ok(());
    };
    if let Some((name, ballot)) = describe(&message) {
        let announced = std::mem::replace(&mut record.announced, ballot);
        ensure!(
            ballot >= announced,
            "it sends {name} of ballot {ballot} after promising {announced}"
        );
        ensure!(
            record.disk.promised >= ballot
                || matches!(message, Message::Ack(_) | Message::Reject { .. }),
            "it sends {name} of ballot {ballot} before its promise is synced"
        );
    }
    match message {
        Message::Promise(promise) => {
            check_report(record, &promise, transmit)?;
            history.promise(view.me, promise.ballot, promise.decided);
            check_decided(history, promise.decided)
        }
        Message::Accept(accept) => {
            let (ballot, slot) = (accept.ballot, accept.slot);
            ensure!(
                holder(ballot) == view.me,
                "it leads under ballot {ballot} of another"
            );
            if let Some(kind) = accept.kind {
                let entry = Entry {
                    ballot,
                    kind,
                    value: transmit.body.clone(),
                };
                // A decided entry that is only passed on is no proposal of this ballot.
                match history.is_chosen_by(slot, ballot) {
                    true => history.decide(slot, Some(&entry))?,
                    false => history.note(view.me, slot, &entry)?,
                }
            }
            check_decided(history, accept.decided)
        }
        Message::Ack(ack) => {
            check_vote(view, history, &ack)?;
            history.reads.confirm(view.me, ack.ballot);
            check_decided(history, ack.decided)
        }
        Message::Read { origin, token } if origin == view.me.id => {
            history.reads.ask(origin, token, history.decided());
            Ok(())
        }
        Message::ReadIndex {
            origin,
            token,
            index,
        } => {
            history.reads.answer(view, origin, token, index)?;
            check_decided(history, index)
        }
        Message::ConfirmRemoval(membership) => {
            ensure!(
                record.disk.membership >= Some(membership.slot),
                "it confirms a removal that is not synced"
            );
            Ok(())
        }
        Message::Gossip(gossip) => check_decided(history, gossip.decided),
        Message::TakeOver { decided, .. } => check_decided(history, decided),
        _ => Ok(()),
    }
}

fn check_decided(history: &History, slot: Slot) -> Checked {
    ensure!(
        slot <= history.decided(),
        "it calls slot {slot} decided, which nobody has decided"
    );
    Ok(())
}

/// A promise reports every earlier vote in the range that it covers.
fn check_report(record: &IncarnationRecord, promise: &Promise, transmit: &Transmit) -> Checked {
    let entries = promise.unpack(transmit.body.clone());
    let entries = entries.map_err(|error| Violation(error.to_string()))?;
    let end = entries
        .last()
        .map(|(slot, _)| *slot)
        .filter(|_| promise.more);
    for &(slot, ballot) in &record.held {
        let is_covered =
            slot > promise.after.max(promise.decided) && end.is_none_or(|end| slot <= end);
        let is_reported = || {
            entries
                .iter()
                .any(|(at, it)| (*at, it.ballot) == (slot, ballot))
        };
        ensure!(
            !is_covered || ballot >= promise.ballot || is_reported(),
            "its promise leaves out its vote of ballot {ballot} in slot {slot}"
        );
    }
    Ok(())
}

/// Each acknowledged slot has a durable vote, or a decision that this ballot is bound to repeat.
fn check_vote(view: &View, history: &mut History, ack: &Ack) -> Checked {
    let (me, ballot) = (view.me, ack.ballot);
    let sent = history.ballot(ballot).acknowledged.entry(me).or_default();
    let before = std::mem::replace(sent, ack.durable.max(*sent));
    for slot in (before.next().0..=ack.durable.0).map(Slot) {
        ensure!(
            history.is_chosen_by(slot, ballot) || history.has_voted(me, slot, ballot),
            "it acknowledges slot {slot} under ballot {ballot} without a durable vote"
        );
    }
    Ok(())
}
