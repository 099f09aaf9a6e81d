//! Replicas that run on their caller's thread.

use std::time::{Duration, Instant};

use htr_tob::{BarrierId, Durability, Event, Inline, Seq};

use crate::harness::{DEADLINE, Group, Note, stream_lengths};

#[test]
fn one_thread_turns_a_whole_cluster() {
    const COUNT: u32 = 300;
    let group = Group::plan(3, Durability::Disk);
    let mut replicas =
        [0, 1, 2].map(|id| (Inline::start(group.config(id)).unwrap(), 0, Vec::new()));
    let start = Instant::now();
    while replicas
        .iter()
        .any(|(.., log)| log.len() < 3 * COUNT as usize)
    {
        assert!(start.elapsed() < DEADLINE);
        for (stream, (replica, sent, log)) in (0..).zip(&mut replicas) {
            if *sent < COUNT {
                replica
                    .try_send(
                        &Note {
                            stream,
                            number: *sent,
                        }
                        .encode(64),
                    )
                    .unwrap();
                *sent += 1;
            }
            replica.turn(Duration::from_millis(1));
            while let Some(event) = replica.try_recv() {
                let Event::Deliver(batch) = event else {
                    panic!("unexpected {event:?}")
                };
                let first = Note::decode(batch.iter().next().unwrap());
                assert_eq!(
                    batch.own(),
                    (first.stream == stream).then_some(Seq(first.number.into()))
                );
                log.extend(batch.iter().map(Note::decode));
            }
        }
    }
    assert_eq!(
        stream_lengths(&replicas[0].2),
        [(0, COUNT), (1, COUNT), (2, COUNT)].into()
    );
    assert!(replicas.iter().all(|(.., log)| *log == replicas[0].2));
}

#[test]
fn an_inline_replica_works_beside_threaded_ones_and_frees_its_folder() {
    let mut group = Group::plan(3, Durability::Disk);
    let mut inline = Inline::start(group.config(0)).unwrap();
    (1..3).for_each(|id| group.start(id));
    inline
        .try_send(
            &Note {
                stream: 0,
                number: 0,
            }
            .encode(8),
        )
        .unwrap();
    let next = |inline: &mut Inline| {
        let start = Instant::now();
        loop {
            assert!(start.elapsed() < DEADLINE);
            inline.turn(DEADLINE);
            if let Some(event) = inline.try_recv() {
                return event;
            }
        }
    };
    assert!(matches!(next(&mut inline), Event::Deliver(batch) if batch.own() == Some(Seq(0))));
    inline.barrier(BarrierId(1));
    assert!(matches!(next(&mut inline), Event::Barrier(BarrierId(1))));

    inline.shutdown();
    group.start(0);
    group.agree_on([(0, 1)]);
}
