//! One order, each message once, and senders that are held back instead of buffered.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use htr_tob::{BarrierId, Broadcast, Durability, SendError, Seq};

use crate::harness::{DEADLINE, Group, Note, wait_for};

fn all_send_and_agree(replicas: usize, durability: Durability, count: u32) {
    let group = Group::running(replicas, durability);
    let streams = 0..2 * replicas as u32;
    thread::scope(|scope| {
        for stream in streams.clone() {
            let replica = &group[stream as usize / 2];
            scope.spawn(move || replica.send(stream, count, 8 + 300 * (stream as usize % 2)));
        }
    });
    let log = group.agree_on(streams.map(|stream| (stream, count)));
    assert_eq!(log.len(), 2 * replicas * count as usize);
}

#[test]
fn one_replica_delivers_in_order() {
    all_send_and_agree(1, Durability::Memory, 2000);
    all_send_and_agree(1, Durability::Disk, 2000);
}

#[test]
fn three_replicas_deliver_in_one_order() {
    all_send_and_agree(3, Durability::Memory, 2000);
    all_send_and_agree(3, Durability::Disk, 2000);
}

#[test]
fn twenty_one_replicas_deliver_in_one_order() {
    all_send_and_agree(21, Durability::Memory, 50);
}

#[test]
fn halting_the_leader_under_load_loses_doubles_and_reorders_nothing() {
    for durability in [Durability::Memory, Durability::Disk] {
        let mut group = Group::plan(3, durability);
        group.settings.send_bytes_max = 20_000;
        group.start_all();
        let leader = group.leader();
        let (done, start) = (AtomicBool::new(false), Instant::now());
        let more = |_| !done.load(Ordering::Relaxed) && start.elapsed() < DEADLINE;
        let sent: Vec<_> = thread::scope(|scope| {
            let group = &group;
            let send = |stream: u32| {
                (
                    stream,
                    group[stream as usize % 3].send_while(stream, 40, more),
                )
            };
            let senders: Vec<_> = (0..6)
                .map(|stream| scope.spawn(move || send(stream)))
                .collect();
            wait_for("load", || group[leader].len() > 5000);
            group[leader].sender.control().halt();
            let before = group[leader].len();
            wait_for("a take-over", || {
                group[(leader + 1) % 3].len() > before + 10_000
            });
            done.store(true, Ordering::Relaxed);
            senders
                .into_iter()
                .map(|sender| sender.join().unwrap())
                .collect()
        });
        let at_old_leader = group.halt(leader);
        let survivors = sent
            .into_iter()
            .filter(|(stream, _)| *stream as usize % 3 != leader);
        assert!(group.agree_on(survivors).starts_with(&at_old_leader));
    }
}

#[test]
fn a_barrier_follows_what_was_delivered_anywhere() {
    let group = Group::running(3, Durability::Memory);
    for round in 0..30 {
        let (writer, reader) = (&group[round % 3], &group[(round + 1) % 3]);
        writer.send(round as u32, 1, 8);
        wait_for("the delivery", || writer.len() > round);
        let id = BarrierId(round as u64);
        reader.sender.barrier(id);
        wait_for("the barrier", || {
            reader
                .state
                .lock()
                .barriers
                .last()
                .is_some_and(|b| b.0 == id)
        });
        assert_eq!(reader.state.lock().barriers.last(), Some(&(id, round + 1)));
    }
}

#[test]
fn the_largest_message_is_delivered_and_a_larger_one_refused() {
    let group = Group::running(3, Durability::Disk);
    let follower = &group[(group.leader() + 1) % 3];
    let max_bytes = follower.sender.message_bytes_max();
    let refusal = follower.sender.try_send(&vec![0; max_bytes + 1]);
    assert_eq!(
        refusal,
        Err(SendError::TooLarge {
            len_bytes: max_bytes + 1,
            max_bytes
        })
    );
    follower.send(0, 2, max_bytes);
    group.agree_on([(0, 2)]);
}

#[test]
fn without_a_majority_the_queue_fills_and_is_delivered_later() {
    let mut group = Group::plan(3, Durability::Memory);
    group.settings.send_bytes_max = 10_000;
    group.start(0);
    let send = |number| {
        group[0]
            .sender
            .try_send(&Note { stream: 0, number }.encode(99))
    };
    (0..100).for_each(|number| assert_eq!(send(number), Ok(Seq(number.into()))));
    assert_eq!(send(100), Err(SendError::Full));
    (1..3).for_each(|id| group.start(id));
    assert_eq!(
        group[0].sender.send(
            &Note {
                stream: 0,
                number: 100
            }
            .encode(99)
        ),
        Ok(Seq(100))
    );
    group.agree_on([(0, 101)]);
}

#[test]
fn an_application_that_stands_still_holds_its_sender_back() {
    let mut group = Group::plan(1, Durability::Memory);
    group.settings.send_bytes_max = 100_000;
    group.start_all();
    group.leader();
    let (held_up, mut taken) = (group[0].state.lock(), 0);
    let send = |number| {
        group[0]
            .sender
            .try_send(&Note { stream: 0, number }.encode(10_000))
    };
    // It ends when a wait brings no room. One that is cut short only ends it sooner.
    while send(taken).is_ok() || {
        group[0].sender.wait_for_room(Duration::from_millis(300));
        send(taken).is_ok()
    } {
        taken += 1;
        assert!(taken < 400, "4 MB were taken and none applied");
    }
    drop(held_up);
    group.agree_on([(0, taken)]);
}

#[test]
fn a_shutdown_ends_the_events_and_releases_waiting_senders() {
    let mut group = Group::plan(3, Durability::Memory);
    group.settings.send_bytes_max = 1;
    let (sender, mut events) = htr_tob::start(group.config(0)).unwrap();
    sender.send(b"fills the queue").unwrap();
    thread::scope(|scope| {
        let waiting = scope.spawn(|| sender.send(b"waits"));
        scope.spawn(|| sender.shutdown());
        sender.shutdown();
        assert!(events.has_ended() && events.recv().is_none());
        assert_eq!(waiting.join().unwrap(), Err(SendError::Stopped));
    });
    group.start(0);
}
