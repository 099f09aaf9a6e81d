//! Broadcasts, calls and snapshots into a replica, and replies into a client.

use std::collections::VecDeque;
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use htr::sans_io::{self, Action, ClientLogic, Submission};
use htr::{Failure, Mode, Options, ReplicaId};
use htr_tob::Time;
use htr_tob::rpc::CallId;

use super::Door;
use super::input::{join, split};
use crate::depot::{self, Depot, Motto, Receive, Ship, Stamp};
use crate::lab::{Log, Site};

pub const BROADCASTS: Door = Door {
    name: "broadcasts",
    seeds: || STORY.broadcasts.clone(),
    check: check_broadcasts,
};

pub const CALLS: Door = Door {
    name: "calls",
    seeds: || STORY.calls.clone(),
    check: check_calls,
};

pub const REPLIES: Door = Door {
    name: "replies",
    seeds: || STORY.replies.clone(),
    check: check_replies,
};

/// One client's visit in each mode.
#[derive(Default)]
pub struct Story {
    calls: Vec<Vec<u8>>,
    replies: Vec<Vec<u8>>,
    broadcasts: Vec<Vec<u8>>,
    pub snapshots: Vec<Vec<u8>>,
}

/// The client loses its connection in place of this reply.
const LOST_REPLY: usize = 3;
const REQUESTS: usize = 6;
/// The call that closes a session. In the lab, sessions have small numbers.
const CLOSE: u8 = 5;
const CHANGES: u32 = 9;

/// Plays a client's part. `answer` gives the reply to a call, or `None` to end.
fn visit(mut answer: impl FnMut(&[u8]) -> Option<Vec<u8>>) -> (ClientLogic, Vec<bool>) {
    let (mut logic, now, options) = (ClientLogic::new(), Time::ZERO, Options::new());
    let submissions: [_; REQUESTS] = [
        Submission::new(Receive(1), options),
        Submission::new(Receive(1), options),
        Submission::new(Receive(2), options.timeout(Duration::from_secs(9))),
        Submission::new(Stamp, options),
        Submission::new(Ship, options.suspend_for(Duration::MAX)),
        Submission::new(Motto, options.linearizable()),
    ];
    for submission in submissions {
        logic.submit(now, submission.unwrap());
    }
    let (mut calls, mut ends) = (VecDeque::<(CallId, Vec<u8>)>::new(), Vec::new());
    for replies in 0..100 {
        while let Some(action) = logic.poll_action() {
            match action {
                Action::Connect => {
                    calls.clear();
                    logic.handle_connected(now);
                }
                Action::Send(id, call) => calls.push_back((id, call)),
                Action::Finish(_, answer) => ends.push(answer.is_ok()),
            }
        }
        match calls
            .pop_front()
            .and_then(|it| Some((it.0, answer(&it.1)?)))
        {
            Some(_) if replies == LOST_REPLY => logic.handle_closed(now, "cut"),
            Some((id, reply)) => logic.handle_reply(now, id, &reply),
            None => break,
        }
    }
    (logic, ends)
}

fn site(log: &Arc<Log>, id: u64, mode: Mode) -> Site<Depot> {
    let site = Site::new(log, id, depot::builder(mode));
    site.settle();
    site
}

pub static STORY: LazyLock<Story> = LazyLock::new(|| {
    let mut story = Story::default();
    for mode in [Mode::Du, Mode::Sm] {
        let log = Arc::default();
        let site = site(&log, 0, mode);
        let connection = sans_io::connection(&site.replica);
        let (mut calls, mut replies) = (vec![vec![mode as u8]], Vec::new());
        let (_, ends) = visit(|call| {
            let (sender, receiver) = mpsc::channel();
            connection.call(call, move |reply| sender.send(reply).unwrap());
            site.settle();
            calls.push(call.to_vec());
            replies.push(receiver.try_recv().unwrap());
            replies.last().cloned()
        });
        assert_eq!(ends, [true; REQUESTS]);
        site.wait(Duration::from_secs(2));
        site.settle();
        let messages = log.messages.lock().clone();
        let messages = Vec::from_iter(messages.into_iter().map(|(_, message)| message));
        story.calls.push(join(&calls));
        story.replies.push(join(&replies));
        story.broadcasts.push(join(&messages));
        story.snapshots.extend(site.snapshot());
    }
    story
});

/// Whatever the replies say, each request ends once.
fn check_replies(input: &[u8]) -> bool {
    let mut replies = split(input).into_iter();
    let (mut logic, ends) = visit(|_| replies.next().map(<[u8]>::to_vec));
    logic.handle_timeout(Time::ZERO + Duration::from_secs(3600));
    let late = std::iter::from_fn(|| logic.poll_action());
    let late = late.filter(|it| matches!(it, Action::Finish(..))).count();
    assert_eq!(ends.len() + late, REQUESTS);
    ends == [true; REQUESTS]
}

/// No call stops a replica, sets two apart, or goes unanswered.
fn check_calls(input: &[u8]) -> bool {
    let (log, pieces) = (Arc::default(), split(input));
    let is_du = pieces[0] == [Mode::Du as u8];
    let served = site(&log, 0, if is_du { Mode::Du } else { Mode::Sm });
    let (connection, (sender, replies)) = (sans_io::connection(&served.replica), mpsc::channel());
    for call in &pieces[1..] {
        let sender = sender.clone();
        connection.call(call, move |reply| sender.send(reply).unwrap());
        served.settle();
    }
    drop(connection);
    served.wait(Duration::from_secs(3600));
    served.settle();
    let other = site(&log, 1, Mode::Du);
    while other.deliver() {}
    served.settle();
    assert!(served.snapshot().unwrap() == other.snapshot().unwrap());
    drop((served, other));
    let replies = Vec::from_iter(replies.try_iter());
    // The last long poll for changes ends with its connection.
    let is_poll = |call: &&[u8]| postcard::from_bytes(call) == Ok(CHANGES);
    let unanswered = pieces.len() - 1 - replies.len();
    assert!(unanswered <= usize::from(pieces[1..].iter().any(is_poll)));
    let is_answer = |reply: &Vec<u8>| matches!(postcard::from_bytes(reply), Ok((0_u64.., 0_u8)));
    replies.iter().all(is_answer)
}

fn broadcast(log: &Log, messages: &[&[u8]]) {
    let messages = messages.iter().map(|it| (ReplicaId(2), it.to_vec()));
    log.messages.lock().extend(messages);
}

/// A twin that joins halfway by snapshot must end up the same.
fn check_broadcasts(input: &[u8]) -> bool {
    let (log, messages) = (Arc::default(), split(input));
    let (early, late) = messages.split_at(messages.len() / 2);
    let first = site(&log, 0, Mode::Du);
    broadcast(&log, early);
    first.settle();
    let Some(snapshot) = first.snapshot() else {
        return false;
    };
    let twin = Site::new(&log, 1, depot::builder(Mode::Du));
    twin.install_at(&first, &snapshot);
    broadcast(&log, late);
    first.settle();
    twin.settle();
    // The twin may have added its digest to the log.
    first.settle();
    // Only a replica that saw a comparison begin takes part in it.
    let failure = first.replica.failure();
    if !matches!(
        failure,
        Some(Failure::Diverged { .. } | Failure::Split { .. })
    ) {
        assert_eq!(failure.is_some(), twin.replica.failure().is_some());
        assert_eq!(
            depot::contents(&first.replica),
            depot::contents(&twin.replica)
        );
    }
    failure.is_none()
}

/// A snapshot is refused whole, or the replica goes on from it.
pub fn check_snapshot(bytes: &[u8]) -> bool {
    let log = Arc::default();
    let site = site(&log, 0, Mode::Du);
    let before = depot::contents(&site.replica);
    site.install(bytes);
    let Some(again) = site.snapshot() else {
        assert_eq!(depot::contents(&site.replica), before);
        return false;
    };
    site.install(&again);
    assert!(site.snapshot().unwrap() == again);
    // The session's requests once more, then a local one.
    broadcast(&log, &split(&STORY.broadcasts[1]));
    let connection = sans_io::connection(&site.replica);
    for call in &split(&STORY.calls[0])[1..] {
        connection.call(call, drop);
    }
    let pending = site.replica.submit(Receive(7));
    site.settle();
    // Under another catalogue it may have to wait for a switch.
    assert!(pending.is_finished() || sans_io::problem(&site.replica).is_some());
    for session in 0..4_u64 {
        connection.call(&[&[CLOSE], &session.to_le_bytes()[..]].concat(), drop);
    }
    site.settle();
    true
}

/// Replica 2 reports a wrong digest in a comparison with the twin alone, so it is the twin's own
/// report that leaves no majority.
#[test]
fn a_split_that_the_twins_own_report_completes_stops_the_first_replica() {
    let (note, audit, report) = ([5, 0], [3, 1, 2, 1, 2], [4, 1, 7]);
    let messages = [&note[..], &note, &audit, &report].map(<[u8]>::to_vec);
    assert!(!check_broadcasts(&join(&messages)));
}
