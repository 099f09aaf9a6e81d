//! Each rule is broken on purpose, to show that its check can fail.

use htr::{Cause, Clock, Error, ReplicaId, Stage};
use htr_tob::{BarrierId, Batch, Packer, Seq, Slot};

use super::*;
use crate::faults::workload::{
    ArrayName, Ending, Firing, Key, Micros, Model, ReadOp, Replay, RequestId, Stamp, Step, Version,
    Work, WriteOp,
};

const READ_0: Step = Step::Read(ReadOp::Element(ArrayName::Words, Key(0)));
const READ_1: Step = Step::Read(ReadOp::Element(ArrayName::Words, Key(1)));
const WRITE_0: Step = Step::Write(WriteOp::Set(ArrayName::Words, Key(0)));
const WRITE_1: Step = Step::Write(WriteOp::Set(ArrayName::Words, Key(1)));
const NOW: Micros = 1_000_000;
const HORIZON_UPDATES: u64 = 3;

fn broken<T>(verdict: Verdict<T>) -> Option<Rule> {
    verdict.err().map(|violation| violation.rule)
}

/// A history, and a store that does whatever a test tells it to.
struct Cluster {
    history: History,
    store: Model,
    position: Position,
    runs: u64,
}

impl Cluster {
    /// Its first commit has written elements 0 and 1.
    fn new() -> (Self, Run) {
        let mut cluster = Self {
            history: History::new(HORIZON_UPDATES),
            store: Model::new(HORIZON_UPDATES),
            position: 0,
            runs: 0,
        };
        cluster.report(Applied::Other).unwrap();
        let first = cluster.run(&[WRITE_0, WRITE_1], 0);
        cluster.deliver(&first, true).unwrap();
        (cluster, first)
    }

    fn begin(&mut self, steps: &[Step], floor: Version) -> RequestId {
        let request = self.history.requests.next_id();
        let (steps, ending) = (steps.to_vec(), Ending::Commit);
        self.history.requests.begin(
            Work {
                request,
                steps,
                ending,
            },
            floor,
        );
        request
    }

    /// A run that the history is not told of.
    fn attempt(&mut self, request: RequestId, start: Version) -> Run {
        self.runs += 1;
        let (work, stamp) = (self.history.requests.work(request), Stamp(self.runs));
        let replay = &mut Replay::new(&self.store, start, stamp).at(NOW);
        let (seen, ending) = work.perform(replay, stamp, usize::MAX, || {});
        Run {
            request,
            stamp,
            now: NOW,
            seen,
            ending,
        }
    }

    fn rerun(&mut self, request: RequestId, start: Version) -> Run {
        let run = self.attempt(request, start);
        self.history.ran(run.clone(), start, start).unwrap();
        run
    }

    fn run(&mut self, steps: &[Step], start: Version) -> Run {
        let request = self.begin(steps, 0);
        self.rerun(request, start)
    }

    fn commit(&mut self, run: &Run) {
        let mut replay = Replay::new(&self.store, self.store.version(), run.stamp).at(NOW);
        let work = self.history.requests.work(run.request);
        work.perform(&mut replay, run.stamp, usize::MAX, || {});
        let updates = replay.updates();
        self.store.commit(updates);
    }

    fn deliver(&mut self, run: &Run, commits: bool) -> Verdict<Option<Abort>> {
        if commits {
            self.commit(run);
        }
        self.report(Applied::Descriptor(run.stamp))
    }

    fn observe(&self) -> Observed {
        let mut latest = Replay::new(&self.store, self.store.version(), Stamp(0));
        Observed {
            survey: ReadOp::survey().map(|op| latest.look(op)).collect(),
            clock: Clock(self.store.version() as u64),
            digest: Some(0),
            sessions_checksum: 0,
        }
    }

    fn report(&mut self, last: Applied) -> Verdict<Option<Abort>> {
        self.position += 1;
        self.history
            .reached(self.position - 1, last, self.observe())
    }
}

#[test]
fn a_run_that_mixes_two_states_breaks_opacity() {
    let (mut cluster, _) = Cluster::new();
    let request = cluster.begin(&[READ_0, READ_1], 0);
    let (mut mixed, later) = (cluster.attempt(request, 0), cluster.attempt(request, 1));
    mixed.seen[1] = later.seen[1];
    assert_eq!(broken(cluster.history.ran(later, 1, 1)), None);
    assert_eq!(
        broken(cluster.history.ran(mixed, 0, 1)),
        Some(Rule::Opacity)
    );
}

#[test]
fn a_wrong_verdict_in_either_direction_breaks_certification() {
    for (start, commits) in [(0, false), (0, true), (1, false), (1, true)] {
        let (mut cluster, _) = Cluster::new();
        let run = cluster.run(&[READ_0, WRITE_1], start);
        let rule = (commits != (start == 1)).then_some(Rule::Certification);
        assert_eq!(broken(cluster.deliver(&run, commits)), rule);
    }
}

#[test]
fn a_run_must_abort_once_the_commit_after_its_start_is_forgotten() {
    for (later_updates, abort) in [(2, None), (3, Some(Abort::BehindHorizon))] {
        let (mut cluster, _) = Cluster::new();
        let old = cluster.run(&[WRITE_0], 0);
        for version in 1..=later_updates {
            let run = cluster.run(&[WRITE_1], version);
            cluster.deliver(&run, true).unwrap();
        }
        assert_eq!(cluster.deliver(&old, abort.is_none()), Ok(abort));
    }
}

#[test]
fn a_needless_or_missing_local_abort_breaks_certification() {
    let ((mut cluster, _), rule) = (Cluster::new(), Some(Rule::Certification));
    let fresh = cluster.run(&[READ_0, WRITE_1], 1);
    assert_eq!(
        broken(cluster.history.aborted_locally(fresh.stamp, Stage::Local)),
        rule
    );

    for (start, rule) in [(0, None), (1, rule)] {
        let mut run = cluster.attempt(fresh.request, start);
        (run.seen, run.ending) = (Vec::new(), Ending::Conflict);
        assert_eq!(broken(cluster.history.ran(run, start, 1)), rule);
    }

    let doomed = cluster.attempt(fresh.request, 0);
    cluster.history.ran(doomed.clone(), 0, 1).unwrap();
    assert_eq!(broken(cluster.deliver(&doomed, false)), rule);
}

#[test]
fn half_a_commit_or_one_without_a_run_breaks_serializability() {
    for is_announced in [true, false] {
        let (mut cluster, _) = Cluster::new();
        let whole = cluster.run(&[WRITE_0, WRITE_1], 1);
        let request = cluster.begin(&[WRITE_0], 0);
        cluster.commit(&Run {
            request,
            ..whole.clone()
        });
        let last = is_announced.then_some(Applied::Request(whole.stamp));
        let verdict = cluster.report(last.unwrap_or_default());
        assert_eq!(broken(verdict), Some(Rule::Serializability));
    }
}

#[test]
fn a_retry_that_sleeps_through_a_change_breaks_wakeup() {
    for (version, suspended, rule) in [(0, 1, None), (1, 0, None), (1, 1, Some(Rule::Wakeup))] {
        let ((mut cluster, _), mut retries) = (Cluster::new(), Retries::default());
        retries.add(cluster.run(&[READ_0], 0).stamp);
        assert_eq!(
            broken(retries.check(&cluster.history, version, suspended)),
            rule
        );
    }
}

#[test]
fn a_stale_answer_to_a_fresh_read_breaks_real_time() {
    for (floor, rule) in [(0, None), (1, Some(Rule::RealTime))] {
        let (mut cluster, _) = Cluster::new();
        let request = cluster.begin(&[READ_0], floor);
        let stamp = cluster.rerun(request, 0).stamp;
        assert_eq!(broken(cluster.history.finish(request, &Ok(stamp))), rule);
    }
}

#[test]
fn a_second_commit_or_an_untrue_answer_breaks_exactly_once() {
    let (rule, refusal) = (
        Some(Rule::ExactlyOnce),
        Err(Error::NotApplied(Cause::TimedOut)),
    );
    for (answer, rule) in [
        (Ok(Stamp(1)), None),
        (Ok(Stamp(9)), rule),
        (refusal.clone(), rule),
    ] {
        let (mut cluster, first) = Cluster::new();
        assert_eq!(broken(cluster.history.finish(first.request, &answer)), rule);
    }

    let (mut cluster, first) = Cluster::new();
    let again = cluster.rerun(first.request, 1);
    assert_eq!(broken(cluster.deliver(&again, true)), rule);

    let (mut cluster, _) = Cluster::new();
    let late = cluster.run(&[WRITE_0], 1);
    cluster.history.finish(late.request, &refusal).unwrap();
    assert_eq!(broken(cluster.deliver(&late, true)), rule);
}

#[test]
fn other_contents_clock_digest_or_sessions_break_equal_replicas() {
    let (mut cluster, _) = Cluster::new();
    let changes: [fn(&mut Observed); 4] = [
        |it| it.survey[0] += 1,
        |it| it.clock.0 += 1,
        |it| it.digest = Some(1),
        |it| it.sessions_checksum += 1,
    ];
    assert_eq!(
        broken(
            cluster
                .history
                .reached(1, Applied::Other, cluster.observe())
        ),
        None
    );
    for change in changes {
        let mut state = cluster.observe();
        change(&mut state);
        let verdict = cluster.history.reached(1, Applied::Other, state);
        assert_eq!(broken(verdict), Some(Rule::EqualReplicas));
    }
}

/// Two messages of one sender, and two other replicas that have delivered nothing.
fn stream() -> (Stream, [Batch; 2], [Cursor; 2]) {
    let mut stream = Stream::default();
    let sender = stream.begin_process(ReplicaId(0));
    let batches = [0, 1].map(|seq| {
        let mut packer = Packer::new();
        packer.push(&stream.next_message_id(sender).wrap(b"same"));
        stream.sent(sender, Seq(seq), b"same", None).unwrap();
        Batch::new(ReplicaId(0), None, false, packer.freeze())
    });
    let processes = [1, 2].map(|id| stream.begin_process(ReplicaId(id)));
    (
        stream,
        batches,
        processes.map(|process| Cursor {
            process,
            position: 0,
        }),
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
    stream.asked_barrier(other.process, BarrierId(1));
    assert_eq!(
        broken(stream.passed_barrier(other, BarrierId(1))),
        Some(Rule::Barrier)
    );
    assert_eq!(
        broken(stream.restored(&mut one, Slot(0), Seq(0))),
        Some(Rule::Delivery)
    );
}

#[test]
fn a_timer_runs_in_its_turn_and_not_before_its_time() {
    let (mut cluster, _) = Cluster::new();
    let run = cluster.run(&[0, 1].map(|it| Step::Write(WriteOp::Schedule(Key(it)))), 1);
    cluster.deliver(&run, true).unwrap();
    let (now, key, value) = (Replay::new(&cluster.store, 2, run.stamp).first_timer()).unwrap();
    let firing = |key, now| Firing {
        key,
        value,
        now,
        stamp: Stamp(9),
    };
    for wrong in [firing(key, now - 1), firing(Key(1 - key.0), 2 * NOW)] {
        let verdict = cluster.report(Applied::Timer(wrong));
        assert_eq!(broken(verdict), Some(Rule::Time));
    }
    let mut replay = Replay::new(&cluster.store, 2, run.stamp).at(now);
    replay.fire(firing(key, now));
    let updates = replay.updates();
    cluster.store.commit(updates);
    let mut report = || broken(cluster.report(Applied::Timer(firing(key, now))));
    assert_eq!([report(), report()], [None, Some(Rule::Time)]);
}
