//! The oracle interface. A replica asks its oracle for a mode before each run, and reports the
//! run's statistics to it afterwards.

use std::fmt;
use std::time::Duration;

use htr_stm_core::Clock;

/// Chooses the mode of each run of a deterministic update.
///
/// A choice affects speed alone, never a result, so replicas may use different oracles.
/// Its methods are called from many threads at once, the applier among them, and must not block.
/// An oracle that wraps another must pass every call on.
///
/// Every argument has a constructor and public fields, so an oracle can be tested by itself:
///
/// ```
/// use htr::{Class, Mode, Oracle, Question};
///
/// struct Cautious;
///
/// impl Oracle for Cautious {
///     fn query(&self, question: &Question) -> Mode {
///         if question.load.workers < 0.9 { Mode::Du } else { Mode::Sm }
///     }
/// }
///
/// let mut question = Question::new(Class::new(0));
/// assert_eq!(Cautious.query(&question), Mode::Du);
/// question.load.workers = 1.0;
/// assert_eq!(Cautious.query(&question), Mode::Sm);
/// ```
pub trait Oracle: Send + Sync + 'static {
    /// Called once, before the first query.
    fn attach(&mut self, _setup: &Setup) {}

    /// Picks the mode of the next run.
    fn query(&self, question: &Question) -> Mode;

    /// Learns from a finished run, whatever its outcome.
    fn feed(&self, _run: &RunStats) {}

    /// Takes stock. Called about every [`Tick::INTERVAL`] while runs start or end, and not while
    /// the replica is idle. A note that it returns is sent to the oracles of all replicas.
    fn tick(&self, _tick: &Tick) -> Option<Note> {
        None
    }

    /// Receives a note, which is `own` if this replica sent it.
    #[doc(alias = "receive")]
    fn hear(&self, _note: Note, _own: bool) {}

    /// What the oracle now favours for a class, if it has a view.
    fn preference(&self, _class: Class) -> Option<Preference> {
        None
    }
}

impl<O: Oracle + ?Sized> Oracle for Box<O> {
    fn attach(&mut self, setup: &Setup) {
        (**self).attach(setup);
    }

    fn query(&self, question: &Question) -> Mode {
        (**self).query(question)
    }

    fn feed(&self, run: &RunStats) {
        (**self).feed(run);
    }

    fn tick(&self, tick: &Tick) -> Option<Note> {
        (**self).tick(tick)
    }

    fn hear(&self, note: Note, own: bool) {
        (**self).hear(note, own);
    }

    fn preference(&self, class: Class) -> Option<Preference> {
        (**self).preference(class)
    }
}

/// How a run is executed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Deferred update: run on one replica, then certified by all.
    Du,
    /// State machine: ordered first, then run on all.
    Sm,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Mode::Du => "du",
            Mode::Sm => "sm",
        })
    }
}

/// A group of similar transactions, numbered from 0 in the order of [`Setup::classes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Class(usize);

impl Class {
    /// The class at this position.
    pub const fn new(index: usize) -> Self {
        Class(index)
    }

    /// Its position in [`Setup::classes`].
    pub const fn index(self) -> usize {
        self.0
    }
}

/// What an oracle learns about its replica when it is attached.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Setup {
    /// The name of every class. No other class is ever queried or fed.
    pub classes: Vec<String>,
    /// Worker threads on this replica.
    pub workers: usize,
}

impl Setup {
    /// A setup for testing an oracle by itself.
    pub fn new(classes: impl IntoIterator<Item = impl Into<String>>, workers: usize) -> Self {
        Setup {
            classes: classes.into_iter().map(Into::into).collect(),
            workers,
        }
    }
}

/// How busy the replica has lately been, each part from 0 (idle) to 1 (saturated).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// Share of time in which the applier had work.
    pub applier: f32,
    /// Share of time in which a worker had work, averaged over the workers.
    pub workers: f32,
    /// Share of time in which the network could take no more.
    pub network: f32,
    /// Share of the time in which a thread could run that it waited for a core. Only Linux tells
    /// this; elsewhere it is 0.
    pub cores: f32,
}

/// The state of the replica and its cluster at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tick {
    /// The moment, on the clock of [`Question::now`].
    pub now: Duration,
    /// The last commit applied here. It counts the updates of all replicas.
    pub clock: Clock,
    /// Replicas in the cluster.
    pub replicas: usize,
    /// The replica's load since the last tick.
    pub load: Load,
}

impl Tick {
    /// The usual time between ticks: short, so that a new workload shows soon, but longer than a
    /// time slice.
    pub const INTERVAL: Duration = Duration::from_millis(25);

    /// A lone, idle replica, for testing an oracle by itself.
    pub fn new(now: Duration) -> Self {
        Tick {
            now,
            clock: Clock::default(),
            replicas: 1,
            load: Load::default(),
        }
    }
}

/// What an oracle tells the oracles of all replicas, so that they can act together.
///
/// Notes pass through the log, so each costs a broadcast and all replicas hear them in one order.
/// A replica misses those from before its start, and those that a snapshot takes it past. The
/// sender may be another kind of oracle: mark your notes, and ignore the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(alias = "OracleMessage")]
pub struct Note(pub u64);

/// A run that is about to start.
#[derive(Clone, Copy, Debug)]
#[doc(alias = "OracleQuery")]
#[non_exhaustive]
pub struct Question {
    /// The request's class.
    pub class: Class,
    /// How many runs of this request have aborted since it arrived or last woke from `retry`.
    pub aborts: u32,
    /// How long ago the first of those runs began. It is zero if there was none.
    pub aborting_for: Duration,
    /// Time on the replica's monotonic clock.
    pub now: Duration,
    /// Fresh random bits, so that an oracle can explore and still replay from a seed.
    pub random: u64,
    /// The replica's load.
    pub load: Load,
}

impl Question {
    /// A first run on an idle replica, for testing an oracle by itself.
    pub fn new(class: Class) -> Self {
        Question {
            class,
            aborts: 0,
            aborting_for: Duration::ZERO,
            now: Duration::ZERO,
            random: 0,
            load: Load::default(),
        }
    }
}

/// Where a conflict was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stage {
    /// At a read, while the transaction ran.
    Read,
    /// In local certification, before the broadcast.
    Local,
    /// In global certification, after the broadcast.
    Global,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It committed, with or without updates.
    Committed,
    /// It met a conflict, and the request runs again.
    Aborted(Stage),
    /// It rolled back, panicked or was refused, which ends the request.
    RolledBack,
    /// It called `retry`, or for another reason than a conflict must run again.
    Retried,
}

/// The statistics of one run. Times are elapsed times, and zero for a step that was not reached.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RunStats {
    /// The request's class.
    pub class: Class,
    /// The mode that it ran in.
    pub mode: Mode,
    /// How it ended.
    pub outcome: Outcome,
    /// Whether this replica took the request. An SM run is fed on every replica, a DU run on its own.
    pub local: bool,
    /// When the run ended, on the clock of [`Question::now`].
    pub now: Duration,
    /// Running the transaction's code: on a worker in DU mode (with local certification and
    /// encoding), on the applier in SM mode (with decoding).
    pub execution: Duration,
    /// From the broadcast until the applier took the message up. Zero unless `local`.
    pub broadcast: Duration,
    /// Global certification, on the applier.
    pub certification: Duration,
    /// Applying the updates, on the applier.
    pub apply: Duration,
    /// Size of the broadcast message.
    pub message_bytes: usize,
    /// Entries in the read set.
    pub reads: usize,
    /// Objects updated.
    pub updates: usize,
    /// The replica's load.
    pub load: Load,
}

impl RunStats {
    /// A local run with all measures at zero, for testing an oracle by itself.
    pub fn new(class: Class, mode: Mode, outcome: Outcome) -> Self {
        RunStats {
            class,
            mode,
            outcome,
            local: true,
            now: Duration::ZERO,
            execution: Duration::ZERO,
            broadcast: Duration::ZERO,
            certification: Duration::ZERO,
            apply: Duration::ZERO,
            message_bytes: 0,
            reads: 0,
            updates: 0,
            load: Load::default(),
        }
    }
}

/// The mode that an oracle favours for a class, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preference {
    /// The favoured mode.
    pub mode: Mode,
    /// One line for a person.
    pub reason: String,
}

impl Preference {
    /// A preference with its reason.
    pub fn new(mode: Mode, reason: impl Into<String>) -> Self {
        Preference {
            mode,
            reason: reason.into(),
        }
    }
}
