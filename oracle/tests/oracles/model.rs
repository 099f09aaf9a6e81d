//! A queueing model of a cluster under a closed loop, on virtual time.
//!
//! Every replica has its own workers and oracle. All appliers do the same work, so one stands for
//! all, behind one link. Classes use disjoint keys.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::time::Duration;

use htr::{
    Class, Clock, Load, Mode, Note, Oracle, Outcome, Question, RunStats, Setup, Stage, Tick,
};
use htr_oracle::Policy;

pub const MS: u64 = 1_000_000;
const LOAD_INTERVAL_NS: u64 = 10 * MS;
const TICK_NS: u64 = Tick::INTERVAL.as_nanos() as u64;

#[derive(Clone, Copy, Debug)]
pub struct Work {
    pub weight: u64,
    pub reads: u64,
    pub updates: u64,
    pub range: u64,
    pub sleep_ns: u64,
}

impl Work {
    fn execution_ns(&self) -> u64 {
        300 + 15 * (self.reads + self.updates) + self.sleep_ns
    }

    /// The chance that `commits` of this class miss all that one run read.
    fn survival(&self, commits: u64) -> f64 {
        let missed = 1.0 - 1.0 / self.range as f64;
        missed.powf(((self.reads + self.updates) * self.updates * commits) as f64)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub replicas: usize,
    pub workers: usize,
    pub clients: usize,
    pub trip_ns: u64,
    pub link_ns_per_byte: f64,
}

impl Hardware {
    pub const SMALL: Hardware = Hardware {
        replicas: 3,
        workers: 2,
        clients: 64,
        trip_ns: 150_000,
        link_ns_per_byte: 0.5,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Executed,
    Delivered,
    Applied,
    MeasureLoad,
    Tick,
    Hear,
}

#[derive(Clone, Copy)]
struct Request {
    run: RunStats,
    aborts: u32,
    first_run_ns: u64,
    commits_before: u64,
    sent_ns: u64,
}

/// What happened in a stretch of time.
#[derive(Clone, Debug, Default)]
pub struct Counts {
    pub finished: u64,
    pub aborts_max: u32,
    pub notes: u64,
    /// Per class: runs in DU mode, and in SM mode.
    pub runs: Vec<[u64; 2]>,
}

impl Counts {
    pub fn sm_share(&self, class: usize) -> f64 {
        let [du, sm] = self.runs[class];
        sm as f64 / (du + sm) as f64
    }
}

pub struct Model {
    pub classes: Vec<Work>,
    pub oracles: Vec<Box<dyn Oracle>>,
    hardware: Hardware,
    rng: fastrand::Rng,
    now_ns: u64,
    agenda: BinaryHeap<Reverse<(u64, Step, usize)>>,
    requests: Vec<Request>,
    idle_workers: Vec<usize>,
    worker_queues: Vec<VecDeque<usize>>,
    applier_queue: VecDeque<usize>,
    link_free_ns: u64,
    /// Notes on their way, with their senders. Each takes as long as the last broadcast did.
    notes: VecDeque<(Note, usize)>,
    last_trip_ns: u64,
    commits: Vec<u64>,
    /// Busy time of the applier, of all workers, and of a backed-up link, since the last measure.
    busy_ns: [u64; 3],
    load: Load,
    counts: Counts,
}

impl Model {
    pub fn new(policy: &Policy, hardware: Hardware, classes: &[Work]) -> Self {
        let names = (0..classes.len()).map(|index| index.to_string());
        let setup = Setup::new(names, hardware.workers);
        let mut oracles: Vec<_> = (0..hardware.replicas).map(|_| policy.build()).collect();
        oracles.iter_mut().for_each(|oracle| oracle.attach(&setup));
        let run = RunStats::new(Class::new(0), Mode::Du, Outcome::Committed);
        let request = Request {
            run,
            aborts: 0,
            first_run_ns: 0,
            commits_before: 0,
            sent_ns: 0,
        };
        let mut model = Model {
            classes: classes.to_vec(),
            oracles,
            hardware,
            rng: fastrand::Rng::with_seed(7),
            now_ns: 0,
            agenda: BinaryHeap::from([Reverse((LOAD_INTERVAL_NS, Step::MeasureLoad, 0))]),
            requests: vec![request; hardware.replicas * hardware.clients],
            idle_workers: vec![hardware.workers; hardware.replicas],
            worker_queues: vec![VecDeque::new(); hardware.replicas],
            applier_queue: VecDeque::new(),
            link_free_ns: 0,
            notes: VecDeque::new(),
            last_trip_ns: hardware.trip_ns,
            commits: vec![0; classes.len()],
            busy_ns: [0; 3],
            load: Load::default(),
            counts: Counts::default(),
        };
        model.take_counts();
        for replica in 0..hardware.replicas {
            let phase_ns = model.rng.u64(..TICK_NS);
            model.schedule(phase_ns, Step::Tick, replica);
        }
        (0..model.requests.len()).for_each(|id| model.next_request(id));
        model
    }

    pub fn run_for(&mut self, span_ns: u64) -> Counts {
        let end_ns = self.now_ns + span_ns;
        while self.now_ns < end_ns {
            let Reverse((at_ns, step, id)) = self.agenda.pop().unwrap();
            self.pass_time(at_ns);
            match step {
                Step::Executed => self.executed(id),
                Step::Delivered => self.delivered(id),
                Step::Applied => self.applied(id),
                Step::MeasureLoad => self.measure_load(),
                Step::Tick => self.tick(id),
                Step::Hear => self.hear(),
            }
        }
        self.take_counts()
    }

    fn take_counts(&mut self) -> Counts {
        let fresh = Counts {
            runs: vec![[0; 2]; self.classes.len()],
            ..Counts::default()
        };
        std::mem::replace(&mut self.counts, fresh)
    }

    fn pass_time(&mut self, to_ns: u64) {
        let span_ns = to_ns - self.now_ns;
        let workers = self.hardware.replicas * self.hardware.workers;
        self.busy_ns[0] += span_ns * u64::from(!self.applier_queue.is_empty());
        self.busy_ns[1] += span_ns * (workers - self.idle_workers.iter().sum::<usize>()) as u64;
        self.busy_ns[2] += span_ns * u64::from(self.link_free_ns > to_ns + self.hardware.trip_ns);
        self.now_ns = to_ns;
    }

    fn measure_load(&mut self) {
        let [applier, workers, network] =
            std::mem::take(&mut self.busy_ns).map(|ns| ns as f32 / LOAD_INTERVAL_NS as f32);
        let workers = workers / (self.hardware.replicas * self.hardware.workers) as f32;
        self.load.applier += (applier - self.load.applier) / 4.0;
        self.load.workers += (workers - self.load.workers) / 4.0;
        self.load.network += (network - self.load.network) / 4.0;
        self.schedule(LOAD_INTERVAL_NS, Step::MeasureLoad, 0);
    }

    fn tick(&mut self, replica: usize) {
        let mut tick = Tick::new(Duration::from_nanos(self.now_ns));
        tick.clock = Clock(self.commits.iter().sum());
        tick.replicas = self.hardware.replicas;
        tick.load = self.load;
        if let Some(note) = self.oracles[replica].tick(&tick) {
            self.notes.push_back((note, replica));
            self.counts.notes += 1;
            self.schedule(self.last_trip_ns, Step::Hear, 0);
        }
        self.schedule(TICK_NS, Step::Tick, replica);
    }

    fn hear(&mut self) {
        let (note, sender) = self.notes.pop_front().unwrap();
        for (replica, oracle) in self.oracles.iter().enumerate() {
            oracle.hear(note, replica == sender);
        }
    }

    fn schedule(&mut self, after_ns: u64, step: Step, id: usize) {
        self.agenda
            .push(Reverse((self.now_ns + after_ns, step, id)));
    }

    fn work(&self, id: usize) -> Work {
        self.classes[self.requests[id].run.class.index()]
    }

    fn home(&self, id: usize) -> usize {
        id % self.hardware.replicas
    }

    fn next_request(&mut self, id: usize) {
        let mut pick = self
            .rng
            .u64(..self.classes.iter().map(|work| work.weight).sum::<u64>());
        let mut class = 0;
        while pick >= self.classes[class].weight {
            pick -= self.classes[class].weight;
            class += 1;
        }
        self.requests[id].run.class = Class::new(class);
        self.requests[id].aborts = 0;
        self.enqueue(id);
    }

    fn enqueue(&mut self, id: usize) {
        let home = self.home(id);
        self.worker_queues[home].push_back(id);
        self.dispatch(home);
    }

    fn dispatch(&mut self, home: usize) {
        while self.idle_workers[home] > 0
            && let Some(id) = self.worker_queues[home].pop_front()
        {
            let (work, class) = (self.work(id), self.requests[id].run.class);
            let mut question = Question::new(class);
            let request = &mut self.requests[id];
            if request.aborts == 0 {
                request.first_run_ns = self.now_ns;
            }
            question.aborts = request.aborts;
            question.aborting_for = Duration::from_nanos(self.now_ns - request.first_run_ns);
            question.random = self.rng.u64(..);
            question.load = self.load;
            let mode = if work.updates == 0 {
                Mode::Du
            } else {
                self.oracles[home].query(&question)
            };
            self.requests[id].run = RunStats::new(class, mode, Outcome::Committed);
            self.requests[id].run.execution = Duration::from_nanos(work.execution_ns());
            self.requests[id].commits_before = self.commits[class.index()];
            self.idle_workers[home] -= 1;
            let on_worker_ns = if mode == Mode::Du {
                work.execution_ns()
            } else {
                200
            };
            self.schedule(on_worker_ns, Step::Executed, id);
        }
    }

    /// Whether the commits since the last check conflict with the run.
    fn conflicts(&mut self, id: usize) -> bool {
        let commits = self.commits[self.requests[id].run.class.index()];
        let before = std::mem::replace(&mut self.requests[id].commits_before, commits);
        self.rng.u32(..) as f64 / u32::MAX as f64 > self.work(id).survival(commits - before)
    }

    fn executed(&mut self, id: usize) {
        let (home, work) = (self.home(id), self.work(id));
        self.idle_workers[home] += 1;
        if work.updates == 0 {
            self.counts.finished += 1;
            self.next_request(id);
        } else if self.requests[id].run.mode == Mode::Sm {
            self.broadcast(id, 24);
        } else if self.conflicts(id) {
            self.requests[id].run.outcome = Outcome::Aborted(Stage::Local);
            self.finish(id);
        } else {
            self.broadcast(id, 24 + 4 * work.reads + 12 * work.updates);
        }
        self.dispatch(home);
    }

    fn broadcast(&mut self, id: usize, bytes: u64) {
        self.requests[id].run.message_bytes = bytes as usize;
        self.requests[id].sent_ns = self.now_ns;
        let sending_ns = (bytes as f64 * self.hardware.link_ns_per_byte) as u64;
        self.link_free_ns = self.link_free_ns.max(self.now_ns) + sending_ns;
        self.schedule(
            self.link_free_ns - self.now_ns + self.hardware.trip_ns,
            Step::Delivered,
            id,
        );
    }

    fn delivered(&mut self, id: usize) {
        self.applier_queue.push_back(id);
        if self.applier_queue.len() == 1 {
            self.start_applying(id);
        }
    }

    fn start_applying(&mut self, id: usize) {
        let work = self.work(id);
        let aborted = self.requests[id].run.mode == Mode::Du && self.conflicts(id);
        let Request { run, sent_ns, .. } = &mut self.requests[id];
        self.last_trip_ns = self.now_ns - *sent_ns;
        run.broadcast = Duration::from_nanos(self.last_trip_ns);
        if aborted {
            run.outcome = Outcome::Aborted(Stage::Global);
        } else {
            run.apply = Duration::from_nanos(100 + 40 * work.updates);
            self.commits[run.class.index()] += 1;
        }
        let before_apply = match run.mode {
            Mode::Sm => run.execution,
            Mode::Du => {
                run.certification = Duration::from_nanos(100 + 2 * (work.reads + work.updates));
                run.certification
            }
        };
        let busy_ns = (before_apply + run.apply).as_nanos() as u64;
        self.schedule(busy_ns, Step::Applied, id);
    }

    fn applied(&mut self, id: usize) {
        self.applier_queue.pop_front();
        if let Some(&next) = self.applier_queue.front() {
            self.start_applying(next);
        }
        self.finish(id);
    }

    fn finish(&mut self, id: usize) {
        let mut run = self.requests[id].run;
        run.now = Duration::from_nanos(self.now_ns);
        run.load = self.load;
        for (replica, oracle) in self.oracles.iter().enumerate() {
            run.local = replica == self.home(id);
            if run.local || run.mode == Mode::Sm {
                oracle.feed(&run);
            }
        }
        self.counts.runs[run.class.index()][usize::from(run.mode == Mode::Sm)] += 1;
        if run.outcome == Outcome::Committed {
            self.counts.finished += 1;
            self.next_request(id);
        } else {
            self.requests[id].aborts += 1;
            self.counts.aborts_max = self.counts.aborts_max.max(self.requests[id].aborts);
            self.enqueue(id);
        }
    }
}
