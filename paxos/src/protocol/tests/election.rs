use std::collections::BTreeSet;

use super::*;
use crate::protocol::election::{Candidate, ElectionTimer, PreCandidate};
use crate::protocol::message::{Promise, SLOT_MAX};

#[test]
fn the_timer_runs_for_the_timeout_and_up_to_a_quarter_more() {
    let (mut cx, mut timer) = (plain(), ElectionTimer::default());
    let run = |_| {
        timer.on_new_ballot(&mut cx);
        assert_eq!(timer.leader_contact(), None);
        timer.on_leader_contact(&cx);
        ticks_until(&mut cx, |cx| timer.is_due(cx))
    };
    assert_eq!(
        BTreeSet::from_iter((0..100).map(run)),
        BTreeSet::from([12, 13, 14, 15])
    );
}

#[test]
fn live_voters_take_turns_in_the_order_of_their_ids() {
    let cases: [(u64, &[u64], u64); 5] = [
        (1, &[], 0),
        (7, &[6], 3),
        (7, &[1, 6], 5),
        (7, &[0, 1, 2], 9),
        (7, &[0, 1, 2, 3], 9),
    ];
    for (count, live, expected) in cases {
        let mut cx = Context::new(
            Time::ZERO,
            ReplicaId(5),
            Settings::default(),
            Durability::Memory,
            1,
        );
        wait(&mut cx, 2);
        let mut timer = ElectionTimer::default();
        timer.expire_within(&cx, &voters(count), &alive(&cx, live), 3);
        assert_eq!(ticks_until(&mut cx, |cx| timer.is_due(cx)), expected);
    }
}

#[test]
fn each_leadership_is_counted_once() {
    let mut timer = ElectionTimer::default();
    for round in [2, 2, 1, 3, 3] {
        timer.note_leader(&plain(), ballot(round, 1));
    }
    assert_eq!(timer.leader_changes(), 2);
}

#[test]
fn a_pre_vote_needs_fresh_answers_of_a_majority() {
    let (mut cx, membership) = (plain(), voters(5));
    let mut pre_candidate = PreCandidate::new(&mut cx, ballot(1, 1));
    pre_candidate.ask(&mut cx, ReplicaId(1), Slot(0));
    let [(1, Message::PreVote { nonce, .. })] = sent(&mut cx)[..] else {
        panic!()
    };
    for (from, nonce, round) in [(1, nonce, 3), (1, nonce, 9), (2, !nonce, 9), (7, nonce, 9)] {
        pre_candidate.on_granted(&membership, who(from), nonce, ballot(round, 1));
        assert_eq!(pre_candidate.outcome(&membership), None);
    }
    pre_candidate.on_granted(&membership, who(2), nonce, ballot(2, 1));
    assert_eq!(pre_candidate.outcome(&membership), Some(ballot(3, 1)));
    assert_eq!(
        ticks_until(&mut cx, |cx| pre_candidate.is_stale(cx)),
        ELECTION_TICKS
    );
}

fn candidate(cx: &mut Context) -> Candidate {
    let mut candidate = Candidate::new(cx, ballot(9, 0), cx.journal.latest());
    candidate.flush(cx, &Peers::new(), Slot(0));
    candidate
}

fn promise(after: u64, decided: u64, more: bool) -> Promise {
    Promise {
        ballot: ballot(9, 0),
        after: Slot(after),
        decided: Slot(decided),
        entries: Vec::new(),
        more,
    }
}

fn reports(votes: &[(u64, u64)]) -> Vec<(Slot, Entry)> {
    votes
        .iter()
        .map(|&(slot, round)| (Slot(slot), entry(ballot(round, 1))))
        .collect()
}

#[test]
fn phase_1_keeps_the_highest_vote_fills_gaps_and_ends_at_a_change() {
    let (mut cx, mut log) = (plain(), log(1, 0));
    log.put(Slot(2), entry(ballot(4, 1)));
    log.put(Slot(3), entry(ballot(1, 1)));
    log.put(
        Slot(6),
        Entry {
            kind: Kind::Membership,
            ..entry(ballot(1, 1))
        },
    );
    let mut candidate = candidate(&mut cx);
    for (from, votes) in [
        (1, [(1, 8), (2, 2), (3, 3), (5, 2)]),
        (2, [(2, 3), (3, 2), (5, 5), (7, 1)]),
    ] {
        assert!(candidate.outcome(&mut cx, &voters(5), &log).is_none());
        candidate.on_promise(
            &mut cx,
            who(from),
            &promise(0, 0, false),
            reports(&votes),
            Slot(1),
        );
    }
    let inherited = candidate.outcome(&mut cx, &voters(5), &log).unwrap();
    let values = Vec::from_iter(inherited.into_iter().map(|(_, value)| value));
    assert_eq!(values, ["0004", "0003", "", "0005", "0001"]);
}

#[test]
fn a_promise_counts_once_all_its_pages_and_its_decisions_are_here() {
    let mut cx = plain();
    let mut candidate = candidate(&mut cx);
    let mut page = |after, slot, more| {
        let votes = reports(&[(slot, 1)]);
        candidate.on_promise(&mut cx, who(1), &promise(after, 1, more), votes, Slot(0));
        let asked = sent(&mut cx).pop().map(|(_, message)| match message {
            Message::Prepare { after, .. } => after.0,
            other => panic!("{other:?}"),
        });
        assert!(candidate.outcome(&mut cx, &voters(3), &log(0, 0)).is_none());
        (asked, candidate.counted_promises().len())
    };
    assert_eq!(page(0, 2, true), (Some(2), 1));
    assert_eq!(page(0, 2, true), (None, 1), "a copy");
    assert_eq!(page(3, 4, false), (None, 1), "a page is missing");
    assert_eq!(page(2, 3, false), (None, 2));

    candidate.ask(&mut cx, ReplicaId(1), Slot(0));
    candidate.ask(&mut cx, ReplicaId(2), Slot(0));
    assert!(matches!(
        sent(&mut cx)[..],
        [
            (
                1,
                Message::Prepare {
                    after: SLOT_MAX,
                    ..
                }
            ),
            (2, Message::Prepare { after: Slot(0), .. })
        ]
    ));
    assert!(candidate.outcome(&mut cx, &voters(3), &log(1, 0)).is_some());
}

#[test]
fn a_campaign_waits_for_disks_only_while_a_majority_is_alive() {
    for (live, expected) in [(&[][..], ELECTION_TICKS), (&[1], ELECTION_TICKS + 60)] {
        let mut cx = plain();
        let candidate = candidate(&mut cx);
        let is_hopeless =
            |cx: &mut Context| candidate.is_hopeless(cx, &voters(3), &alive(cx, live));
        assert_eq!(ticks_until(&mut cx, is_hopeless), expected);
    }
}
