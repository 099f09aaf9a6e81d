//! Each rule is broken on purpose, to show that its check can fail.

use htr::{Cause, Clock, Error, ReplicaId};
use htr_tob::{BarrierId, Batch, Packer, Seq, Slot};

use super::*;
use crate::faults::work::{Ending, RequestId, Stamp, State, Step, Work};

fn broken<T>(verdict: Verdict<T>) -> Option<Rule> {
    verdict.err().map(|violation| violation.rule)
}

/// A history in which request 0 has set keys 0 and 1 to 7.
fn history() -> History {
    let mut history = History::new();
    reach(&mut history, 0, 0, [0, 0]).unwrap();
    let first = begin(&mut history, &[Step::Write(0), Step::Write(1)], 0);
    ran(&mut history, first, 7, &[]).unwrap();
    reach(&mut history, 1, 1, [7, 7]).unwrap();
    history
}

fn begin(history: &mut History, steps: &[Step], floor: Version) -> RequestId {
    let (request, steps, ending) = (history.next_request(), steps.to_vec(), Ending::Commit);
    history.begin(
        Work {
            request,
            steps,
            ending,
        },
        floor,
    );
    request
}

fn ran(history: &mut History, request: RequestId, stamp: u64, seen: &[u64]) -> Verdict {
    let (stamp, seen, ending) = (Stamp(stamp), seen.to_vec(), Ending::Commit);
    history.ran(
        Run {
            request,
            stamp,
            seen,
            ending,
        },
        0,
    )
}

fn reach(
    history: &mut History,
    position: Position,
    clock: u64,
    values: [u64; 2],
) -> Verdict<Version> {
    let mut state = State::default();
    state.0[..2].copy_from_slice(&values);
    history.reached(position, state, Clock(clock), clock)
}

#[test]
fn a_run_that_mixes_two_states_breaks_opacity() {
    let history = &mut history();
    let reader = begin(history, &[Step::Read(0), Step::Read(1)], 0);
    assert_eq!(broken(ran(history, reader, 8, &[0, 0])), None);
    assert_eq!(
        broken(ran(history, reader, 9, &[0, 7])),
        Some(Rule::Opacity)
    );
}

#[test]
fn a_lost_update_or_half_a_commit_breaks_serializability() {
    for (seen, values) in [(0, [9, 9]), (7, [9, 7])] {
        let history = &mut history();
        let writer = begin(history, &[Step::Read(0), Step::Write(0), Step::Write(1)], 0);
        ran(history, writer, 9, &[seen]).unwrap();
        assert_eq!(
            broken(reach(history, 2, 2, values)),
            Some(Rule::Serializability)
        );
    }
}

#[test]
fn a_stale_answer_to_a_fresh_read_breaks_real_time() {
    for (floor, rule) in [(0, None), (1, Some(Rule::RealTime))] {
        let history = &mut history();
        let reader = begin(history, &[Step::Read(0)], floor);
        ran(history, reader, 9, &[0]).unwrap();
        assert_eq!(broken(history.finish(reader, &Ok(Stamp(9)))), rule);
    }
}

#[test]
fn a_second_commit_or_an_untrue_answer_breaks_exactly_once() {
    let (first, rule) = (RequestId(0), Some(Rule::ExactlyOnce));
    let refusal = Err(Error::NotApplied(Cause::TimedOut));
    assert_eq!(broken(history().finish(first, &Ok(Stamp(7)))), None);
    assert_eq!(broken(history().finish(first, &Ok(Stamp(9)))), rule);
    assert_eq!(broken(history().finish(first, &refusal)), rule);

    let twice = &mut history();
    ran(twice, first, 9, &[]).unwrap();
    assert_eq!(broken(reach(twice, 2, 2, [9, 9])), rule);

    let late = &mut history();
    let refused = begin(late, &[Step::Write(0)], 0);
    ran(late, refused, 9, &[]).unwrap();
    late.finish(refused, &refusal).unwrap();
    assert_eq!(broken(reach(late, 2, 2, [9, 7])), rule);
}

#[test]
fn other_contents_clock_or_digest_break_equal_replicas() {
    let rule = Some(Rule::EqualReplicas);
    assert_eq!(broken(reach(&mut history(), 1, 1, [7, 7])), None);
    assert_eq!(broken(reach(&mut history(), 1, 1, [0, 0])), rule);
    assert_eq!(broken(reach(&mut history(), 2, 2, [7, 7])), rule);
    assert_eq!(
        broken(history().reached(0, State::default(), Clock(0), 1)),
        rule
    );
}

/// Two messages of one sender, and two other replicas that have delivered nothing.
fn stream() -> (Stream, [Batch; 2], [Cursor; 2]) {
    let mut stream = Stream::default();
    let sender = stream.begin_life(ReplicaId(0));
    let batches = [0, 1].map(|seq| {
        let mut packer = Packer::new();
        packer.push(&stream.next_envelope(sender).wrap(b"same"));
        stream.sent(sender, Seq(seq), b"same").unwrap();
        Batch::new(ReplicaId(0), None, false, packer.freeze())
    });
    let lives = [1, 2].map(|id| stream.begin_life(ReplicaId(id)));
    (
        stream,
        batches,
        lives.map(|life| Cursor { life, position: 0 }),
    )
}

#[test]
fn a_gap_a_duplicate_and_another_order_are_noticed() {
    let (mut stream, [first, second], [mut one, mut other]) = stream();
    assert_eq!(
        broken(stream.delivered(&mut one, &second)),
        Some(Rule::Delivery)
    );
    assert_eq!(broken(stream.delivered(&mut one, &first)), None);
    assert_eq!(
        broken(stream.delivered(&mut one, &first)),
        Some(Rule::Delivery)
    );
    assert_eq!(
        broken(stream.delivered(&mut other, &second)),
        Some(Rule::Agreement)
    );
}

#[test]
fn an_early_barrier_and_a_snapshot_from_the_past_are_noticed() {
    let (mut stream, [first, _], [mut one, other]) = stream();
    stream.snapshot_taken(one, Slot(0)).unwrap();
    stream.delivered(&mut one, &first).unwrap();
    stream.asked_barrier(other.life, BarrierId(1));
    assert_eq!(
        broken(stream.passed_barrier(other, BarrierId(1))),
        Some(Rule::Barrier)
    );
    assert_eq!(
        broken(stream.restored(&mut one, Slot(0), Seq(0))),
        Some(Rule::Delivery)
    );
}
