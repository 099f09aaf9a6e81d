//! Data folders that were put back to an older copy.

use super::replica::Replica;
use super::*;
use crate::Fatal;
use crate::protocol::message::{Term, Vitals, Watermark, Witnessed};
use crate::protocol::{Event, Protocol};

fn mark(round: u64, decided: u64) -> Watermark {
    Watermark {
        promised: ballot(round, 1),
        decided: Slot(decided),
    }
}

fn stops(mut it: Replica, message: Message, extension: impl serde::Serialize) -> Option<Fatal> {
    assert!(it.receive_with(who(1), message, &postcard::to_stdvec(&extension).unwrap()));
    std::iter::from_fn(|| it.paxos.poll_event()).find_map(|event| match event {
        Event::Stopped(fatal) => Some(fatal),
        _ => None,
    })
}

#[test]
fn a_witness_keeps_the_most_that_an_incarnation_has_synced() {
    let mut peers = alive(&plain(), &[1]);
    let mut hear = |from, process, found, synced| {
        peers.on_vitals(
            from,
            &Vitals {
                process,
                found,
                synced,
                ..Vitals::default()
            },
        );
        peers.witnessed(ReplicaId(1)).unwrap().synced
    };
    assert_eq!(hear(who(1), 1, mark(1, 0), mark(2, 9)), mark(2, 9));
    assert_eq!(
        hear(who(1), 1, mark(1, 0), mark(2, 5)),
        mark(2, 9),
        "a late frame"
    );
    assert_eq!(
        hear(who(1), 2, mark(2, 9), mark(2, 12)),
        mark(2, 12),
        "a restart"
    );
    assert_eq!(
        hear(who(1), 3, mark(2, 11), mark(3, 20)),
        mark(2, 12),
        "lost decisions"
    );
    assert_eq!(
        hear(who(1), 4, mark(1, 12), mark(3, 20)),
        mark(2, 12),
        "a lost promise"
    );
    let wiped = MemberIncarnation {
        incarnation: Incarnation(9),
        ..who(1)
    };
    assert_eq!(hear(wiped, 5, mark(0, 0), mark(0, 1)), mark(0, 1));
}

#[test]
fn a_replica_stops_if_a_peer_has_seen_more_of_its_incarnation() {
    for (is_own, synced, is_stopped) in [
        (true, mark(1, 1), true),
        (false, mark(1, 1), false),
        (true, Watermark::default(), false),
    ] {
        let it = Replica::follower();
        let incarnation = Incarnation(it.paxos.view().me.incarnation.0 ^ u64::from(!is_own));
        let witnessed = Some(Witnessed {
            incarnation,
            process: 7,
            synced,
        });
        let fatal = stops(
            it,
            Message::Gossip(gossip(0, None)),
            Vitals {
                witnessed,
                ..Vitals::default()
            },
        );
        assert_eq!(
            matches!(
                fatal,
                Some(Fatal::RolledBack {
                    witness: ReplicaId(1)
                })
            ),
            is_stopped
        );
    }
}

#[test]
fn a_replica_stops_if_a_later_leader_has_found_less_than_it_has_decided() {
    for (round, after, is_stopped) in [(6, 0, true), (6, 1, false), (5, 0, false)] {
        let mut it = Replica::follower();
        let accept = Accept {
            kind: Some(Kind::Value),
            decided: Slot(1),
            ..heartbeat(ballot(5, 1), 1)
        };
        it.hear(1, Message::Accept(accept));
        // A later leadership of the other history hides nothing.
        let terms = [(round, after), (9, 50)].map(|(round, after)| Term {
            ballot: ballot(round, 1),
            after: Slot(after),
        });
        let vitals = Vitals {
            terms: terms.into(),
            ..Vitals::default()
        };
        let fatal = stops(it, Message::Gossip(gossip(60, None)), vitals);
        assert_eq!(
            matches!(fatal, Some(Fatal::Forked { after: Slot(0) })),
            is_stopped
        );
    }
}
