//! The in-process broadcast keeps the same promises.

use std::thread;
use std::time::Duration;

use htr_tob::{BarrierId, Broadcast, Event, SendError, Seq};

use crate::harness::{DEADLINE, Note, stream_lengths};

#[test]
fn messages_of_several_threads_arrive_once_and_in_order() {
    let (sender, events) = htr_tob::local();
    let receiver = thread::spawn(move || {
        let mut log = Vec::new();
        for event in events {
            let Event::Deliver(batch) = event else {
                panic!("unexpected {event:?}")
            };
            assert_eq!(batch.own(), Some(Seq(log.len() as u64)));
            log.extend(batch.iter().map(Note::decode));
        }
        log
    });
    let send = |stream| {
        for number in 0..3000 {
            while sender.try_send(&Note { stream, number }.encode(2000)) == Err(SendError::Full) {
                sender.wait_for_room(DEADLINE);
            }
        }
    };
    thread::scope(|scope| (0..3).for_each(|stream| _ = scope.spawn(move || send(stream))));
    sender.shutdown();
    assert_eq!(
        stream_lengths(&receiver.join().unwrap()),
        [(0, 3000), (1, 3000), (2, 3000)].into()
    );
    assert_eq!(sender.try_send(b"late"), Err(SendError::Stopped));
}

#[test]
fn the_queue_is_bounded_and_has_room_again_once_it_is_read() {
    let (sender, mut events) = htr_tob::local();
    let taken = (0..100)
        .take_while(|_| sender.try_send(&[0; 100_000]).is_ok())
        .count();
    assert!((40..50).contains(&taken), "{taken}");
    assert_eq!(sender.try_send(b""), Err(SendError::Full));
    assert!(events.try_recv().is_some());
    assert_eq!(sender.try_send(b""), Ok(Seq(taken as u64)));
    let too_large = sender.try_send(&vec![0; sender.message_bytes_max() + 1]);
    assert!(matches!(too_large, Err(SendError::TooLarge { .. })));
    drop(events);
    assert_eq!(sender.try_send(b""), Err(SendError::Stopped));
}

#[test]
fn barriers_follow_earlier_messages_and_merge() {
    let (sender, mut events) = htr_tob::local();
    sender.try_send(b"first").unwrap();
    (0..1000).for_each(|id| sender.barrier(BarrierId(id)));
    assert!(matches!(events.recv(), Some(Event::Deliver(_))));
    assert!(matches!(
        events.recv(),
        Some(Event::Barrier(BarrierId(999)))
    ));
    assert!(events.recv_timeout(Duration::from_millis(1)).is_none() && !events.has_ended());
    drop(sender);
    assert!(events.has_ended());
}
