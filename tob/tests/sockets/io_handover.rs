//! A thread that waits for events serves the sockets, and the replica goes on without it.

use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::Instant;

use htr_tob::{Broadcast, Change, Durability, Event, Events, ReplicaId, Sender};
use parking_lot::Mutex;

use crate::harness::{DEADLINE, Group, Note};

/// Sends and receives until this thread is seen running the I/O loop. Returns how many it sent.
fn acquire_the_io_loop(
    sender: &Sender,
    events: &mut Events,
    then: impl Fn() + Clone + Send + 'static,
) -> u32 {
    let (me, start) = (thread::current().id(), Instant::now());
    let server = Arc::new(Mutex::new(None::<ThreadId>));
    let mut number = 0;
    while *server.lock() != Some(me) {
        assert!(start.elapsed() < DEADLINE, "the loop was never handed over");
        // It is refused, by whichever thread runs the loop.
        let (server, then) = (Arc::clone(&server), then.clone());
        let on_result = move |_| {
            if thread::current().id() == me {
                *server.lock() = Some(me);
                then();
            }
        };
        (sender.control()).administer(Change::Remove(ReplicaId(99)), on_result);
        if sender.send(&Note { stream: 0, number }.encode(8)).is_ok() {
            number += u32::from(matches!(
                events.recv_timeout(DEADLINE),
                Some(Event::Deliver(_))
            ));
        }
    }
    number
}

#[test]
fn a_replica_goes_on_voting_when_its_receiver_stays_away() {
    let mut group = Group::plan(2, Durability::Memory);
    group.start(1);
    let (sender, mut events) = htr_tob::start(group.config(0)).unwrap();
    let number = acquire_the_io_loop(&sender, &mut events, || ());
    // Nothing is decided without both.
    sender.send(&Note { stream: 0, number }.encode(8)).unwrap();
    group.agree_on([(0, number + 1)]);
    sender.shutdown();
    assert!(events.all(|event| matches!(event, Event::Deliver(_))));
}

#[test]
fn a_stop_from_within_the_receivers_io_loop_ends_the_events() {
    let mut group = Group::plan(2, Durability::Memory);
    group.start(1);
    let (sender, mut events) = htr_tob::start(group.config(0)).unwrap();
    let control = sender.control().clone();
    acquire_the_io_loop(&sender, &mut events, move || control.shutdown());
    while events.recv_timeout(DEADLINE).is_some() {}
    assert!(events.has_ended());
}
