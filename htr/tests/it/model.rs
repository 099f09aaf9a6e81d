//! Random transactions on three replicas, in step with a plain copy of the paper's pseudocode.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::{Arc, OnceLock, Weak};

use htr::{
    Array, Error, Mode, Oracle, Outcome, Query, Question, Replica, RunStats, Service, Stage, Tx,
    TxResult, Update, View,
};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::lab::{Log, Site};

const OBJECTS: usize = 6;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Op {
    Read(usize),
    /// Writes a value that depends on all that the run has read.
    Write(usize, u64),
    RollbackIfOdd,
    /// Lets the replica deliver a message in the middle of the run.
    Pause,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Policy {
    Du,
    Sm,
    DuOnce,
    ReadOnly,
}

impl Policy {
    fn mode(self, aborts: u32) -> Mode {
        match self {
            Policy::Du => Mode::Du,
            Policy::DuOnce if aborts == 0 => Mode::Du,
            _ => Mode::Sm,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Program(Policy, Vec<Op>);

/// The values read, as the output of a commit or the error of a rollback.
type Seen = Result<Vec<u64>, Vec<u64>>;

fn mix(seen: &[u64], salt: u64) -> u64 {
    seen.iter()
        .fold(salt, |sum, value| sum.wrapping_mul(31).wrapping_add(*value))
}

struct Objects {
    values: Array<u64>,
    site: Arc<OnceLock<Weak<Site<Objects>>>>,
}

impl Objects {
    fn pause(&self) {
        self.site.get().unwrap().upgrade().unwrap().deliver();
    }
}

impl Update<Objects> for Program {
    const NAME: &str = "program";
    type Output = Vec<u64>;
    type Error = Vec<u64>;

    fn run(&self, objects: &Objects, tx: &mut Tx) -> TxResult<Vec<u64>, Vec<u64>> {
        let mut seen = Vec::new();
        for &op in &self.1 {
            match op {
                Op::Read(id) => seen.push(objects.values.get(tx, id)?),
                Op::Write(id, salt) => objects.values.set(tx, id, mix(&seen, salt)),
                Op::RollbackIfOdd if mix(&seen, 0) % 2 == 1 => return tx.rollback(seen),
                Op::RollbackIfOdd => {}
                Op::Pause => objects.pause(),
            }
        }
        Ok(seen)
    }
}

#[derive(Serialize, Deserialize)]
struct Look(Vec<Op>);

impl Query<Objects> for Look {
    const NAME: &str = "look";
    type Output = Vec<u64>;

    fn run(&self, objects: &Objects, view: &mut View) -> Vec<u64> {
        let mut seen = Vec::new();
        for &op in &self.0 {
            match op {
                Op::Read(id) => seen.push(objects.values.get(view, id)),
                _ => objects.pause(),
            }
        }
        seen
    }
}

/// All that can be observed of one replica, in order.
#[derive(Debug, Default, PartialEq)]
struct Record {
    fed: Vec<(Mode, Outcome, bool)>,
    results: Vec<(usize, Seen)>,
}

struct Scripted(Arc<Mutex<Record>>);

impl Oracle for Scripted {
    fn query(&self, question: &Question) -> Mode {
        [Policy::Du, Policy::Sm, Policy::DuOnce][question.class.index()].mode(question.aborts)
    }

    fn feed(&self, run: &RunStats) {
        self.0.lock().fed.push((run.mode, run.outcome, run.local));
    }
}

#[derive(Clone)]
struct Request {
    number: usize,
    program: Program,
    aborts: u32,
}

#[derive(Clone, Default)]
struct Descriptor {
    start: usize,
    readset: BTreeSet<usize>,
    updates: BTreeMap<usize, u64>,
    seen: Vec<u64>,
}

#[derive(Clone)]
struct Message {
    origin: usize,
    request: Request,
    descriptor: Option<Descriptor>,
}

/// One process of the paper. `LC` is the length of `log`.
#[derive(Default)]
struct Process {
    id: usize,
    log: Vec<BTreeMap<usize, u64>>,
    delivered: usize,
    queue: VecDeque<Request>,
    record: Record,
}

impl Process {
    fn certify(&self, start: usize, readset: &BTreeSet<usize>) -> bool {
        let writeset = |updates: &BTreeMap<_, _>| updates.keys().copied().collect();
        self.log[start..]
            .iter()
            .all(|updates| readset.is_disjoint(&writeset(updates)))
    }

    fn value_at(&self, clock: usize, id: usize) -> u64 {
        let mut versions = self.log[..clock]
            .iter()
            .filter_map(|updates| updates.get(&id));
        versions.next_back().copied().unwrap_or(0)
    }

    /// `tob` is `None` in the main thread, where nothing else can be delivered meanwhile.
    fn execute(&mut self, program: &Program, tob: Option<&[Message]>) -> (Descriptor, Outcome) {
        let mut t = Descriptor {
            start: self.log.len(),
            ..Descriptor::default()
        };
        for &op in &program.1 {
            match op {
                Op::Read(id) if program.0 == Policy::ReadOnly => {
                    t.seen.push(self.value_at(t.start, id))
                }
                Op::Read(id) => {
                    t.readset.insert(id);
                    if !self.certify(t.start, &BTreeSet::from([id])) {
                        return (t, Outcome::Aborted(Stage::Read));
                    }
                    let latest = self.value_at(self.log.len(), id);
                    t.seen.push(t.updates.get(&id).copied().unwrap_or(latest));
                }
                Op::Write(id, salt) => drop(t.updates.insert(id, mix(&t.seen, salt))),
                Op::RollbackIfOdd if mix(&t.seen, 0) % 2 == 1 => return (t, Outcome::RolledBack),
                Op::RollbackIfOdd => {}
                Op::Pause => drop(tob.map(|tob| self.deliver(tob))),
            }
        }
        (t, Outcome::Committed)
    }

    fn respond(&mut self, request: &Request, outcome: Outcome, seen: Vec<u64>) {
        let seen = if outcome == Outcome::Committed {
            Ok(seen)
        } else {
            Err(seen)
        };
        self.record.results.push((request.number, seen));
    }

    fn transaction(&mut self, mut request: Request, tob: &mut Vec<Message>) {
        let origin = self.id;
        if request.program.0 == Policy::ReadOnly {
            let (t, outcome) = self.execute(&request.program, Some(tob));
            return self.respond(&request, outcome, t.seen);
        }
        if request.program.0.mode(request.aborts) == Mode::Sm {
            return tob.push(Message {
                origin,
                request,
                descriptor: None,
            });
        }
        let (t, mut outcome) = self.execute(&request.program, Some(tob));
        if outcome == Outcome::Committed && !t.updates.is_empty() {
            if self.certify(t.start, &t.readset) {
                return tob.push(Message {
                    origin,
                    request,
                    descriptor: Some(t),
                });
            }
            outcome = Outcome::Aborted(Stage::Local);
        }
        self.record.fed.push((Mode::Du, outcome, true));
        if let Outcome::Aborted(_) = outcome {
            request.aborts += 1;
            self.transaction(request, tob);
        } else {
            self.respond(&request, outcome, t.seen);
        }
    }

    fn deliver(&mut self, tob: &[Message]) -> bool {
        let Some(message) = tob.get(self.delivered).cloned() else {
            return false;
        };
        self.delivered += 1;
        let Message {
            origin,
            mut request,
            descriptor,
        } = message;
        let (mode, (t, outcome)) = match descriptor {
            Some(t) if self.certify(t.start, &t.readset) => (Mode::Du, (t, Outcome::Committed)),
            Some(t) => (Mode::Du, (t, Outcome::Aborted(Stage::Global))),
            None => (Mode::Sm, self.execute(&request.program, None)),
        };
        if outcome == Outcome::Committed && !t.updates.is_empty() {
            self.log.push(t.updates);
        }
        let local = origin == self.id;
        if local || mode == Mode::Sm {
            self.record.fed.push((mode, outcome, local));
        }
        if local && outcome == Outcome::Aborted(Stage::Global) {
            request.aborts += 1;
            self.queue.push_back(request);
        } else if local {
            self.respond(&request, outcome, t.seen);
        }
        true
    }
}

fn random_program(rng: &mut fastrand::Rng) -> Program {
    let policy = [
        Policy::Du,
        Policy::Du,
        Policy::Sm,
        Policy::DuOnce,
        Policy::ReadOnly,
    ][rng.usize(..5)];
    let ops = (0..rng.usize(..8)).map(|_| match rng.u8(..12) {
        0..=2 => Op::Pause,
        3..=6 if policy != Policy::ReadOnly => Op::Write(rng.usize(..OBJECTS), rng.u64(..)),
        7 if policy != Policy::ReadOnly => Op::RollbackIfOdd,
        _ => Op::Read(rng.usize(..OBJECTS)),
    });
    Program(policy, ops.collect())
}

struct Pair {
    site: Arc<Site<Objects>>,
    record: Arc<Mutex<Record>>,
    model: Process,
}

impl Pair {
    fn new(log: &Arc<Log>, id: usize) -> Pair {
        let (hook, record) = (Arc::new(OnceLock::new()), Arc::<Mutex<Record>>::default());
        let service = Service::new(|schema| Objects {
            values: schema.array("values", OBJECTS, |_| 0),
            site: Arc::clone(&hook),
        });
        let classes = ["du", "sm", "du once"];
        let service = service.classified_update(classes, |it: &Program| it.0 as usize);
        let builder = Replica::builder(service).oracle(Scripted(Arc::clone(&record)));
        let site = Arc::new(Site::new(log, id as u64, builder));
        hook.set(Arc::downgrade(&site)).unwrap();
        let model = Process {
            id,
            ..Process::default()
        };
        Pair {
            site,
            record,
            model,
        }
    }

    fn submit(&mut self, number: usize, program: Program) {
        let (record, replica) = (Arc::clone(&self.record), &self.site.replica);
        let note = move |seen| record.lock().results.push((number, seen));
        if program.0 == Policy::ReadOnly {
            replica.submit_then(Look(program.1.clone()), move |seen| note(Ok(seen.unwrap())));
        } else {
            replica.submit_then(program.clone(), move |seen| match seen {
                Err(Error::RolledBack(seen)) => note(Err(seen)),
                committed => note(Ok(committed.unwrap())),
            });
        }
        self.model.queue.push_back(Request {
            number,
            program,
            aborts: 0,
        });
    }

    fn assert_alike(&self, seed: u64) {
        assert_eq!(*self.record.lock(), self.model.record, "seed {seed}");
        let clock = self.model.log.len();
        assert_eq!(self.site.replica.clock().0, clock as u64, "seed {seed}");
        let values: Vec<_> = self
            .site
            .replica
            .read(|it, view| it.values.iter(view).collect());
        let expected: Vec<_> = (0..OBJECTS)
            .map(|id| self.model.value_at(clock, id))
            .collect();
        assert_eq!(values, expected, "seed {seed}");
    }
}

#[test]
fn verdicts_and_values_are_those_of_the_papers_pseudocode() {
    let mut reached = Vec::new();
    for seed in 0..200 {
        let (mut rng, log, mut tob) = (fastrand::Rng::with_seed(seed), Arc::default(), Vec::new());
        let mut pairs = [0, 1, 2].map(|id| Pair::new(&log, id));
        pairs.iter().for_each(|it| it.site.settle());
        for number in 0..400 {
            let pair = &mut pairs[rng.usize(..3)];
            match rng.u8(..4) {
                0 => pair.submit(number, random_program(&mut rng)),
                1 => assert_eq!(pair.site.deliver(), pair.model.deliver(&tob), "seed {seed}"),
                _ => {
                    let next = pair.model.queue.pop_front();
                    assert_eq!(pair.site.step(), next.is_some(), "seed {seed}");
                    next.into_iter()
                        .for_each(|it| pair.model.transaction(it, &mut tob));
                }
            }
            pair.assert_alike(seed);
        }
        reached.extend(pairs.iter().flat_map(|pair| pair.model.record.fed.clone()));
    }
    let aborts = [Stage::Read, Stage::Local, Stage::Global].map(Outcome::Aborted);
    let ends = [Outcome::Committed, Outcome::RolledBack];
    let du = ends
        .iter()
        .chain(&aborts)
        .map(|&outcome| (Mode::Du, outcome, true));
    for run in du.chain(ends.map(|outcome| (Mode::Sm, outcome, true))) {
        assert!(reached.contains(&run), "no run was {run:?}");
    }
}
