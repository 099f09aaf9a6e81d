//! Counting rare paths, since a check proves nothing about code that never ran.

use std::collections::BTreeMap;

macro_rules! paths {
    ($($variant:ident = $name:literal,)*) => {
        /// The paths that the simulator sees from outside. The protocol counts its own.
        #[derive(Clone, Copy, Debug)]
        pub(super) enum Path { $($variant,)* }

        pub(super) const PATH_NAMES: &[&str] = &[$($name,)*];
    };
}

paths! {
    FrameLost = "network: frame lost",
    FrameDuplicated = "network: frame duplicated",
    FrameReordered = "network: frame overtook another",
    FrameFromEarlierProcess = "network: frame arrived from an earlier life",
    FrameReplayed = "network: lost frame arrived after all",
    LinkFiltered = "network: link cut for some kinds of message",
    LinkCut = "network: link cut both ways",
    LinkCutOneWay = "network: link cut one way",
    FrameHeld = "network: frame held up by a cut",
    Triggered = "machine: struck just after a change of role or leader",
    Paused = "machine: paused",
    Killed = "machine: killed",
    TornWrite = "machine: power loss tore unsynced writes",
    Blackout = "machine: all lost power",
    CrashInWrite = "machine: crashed between two disk calls",
    CrashInRecovery = "machine: crashed during recovery",
    Wiped = "machine: disk wiped",
    SetAside = "machine: damaged files set aside",
    DiskFailed = "machine: stopped by a full disk or failed sync",
    DiskHung = "machine: disk hung",
    ApplierStalled = "machine: applier stalled",
    SlowLink = "machine: slow link",
    SlowDisk = "machine: slow disk",
    SlowApplier = "machine: slow applier",
    SlowProcessor = "machine: slow processor",
    DiskBlocked = "machine: writes waited for room or for a lost file",
    KeptPace = "cluster: kept its pace beside a slow minority",
    MajorityLost = "cluster: state lost beyond the failure model",
    Progress = "cluster: progress after healing",
    Transfer = "cluster: leadership transfer accepted",
    Joined = "cluster: new member became a voter",
    Removed = "cluster: removed member stopped",
    StartedFromBackup = "cluster: started from a backup with commits",
    StoppedCleanly = "upgrade: clean stop",
    TakenBack = "upgrade: taken back",
    Untyped = "upgrade: followed data that awaits a migration",
    Stuck = "upgrade: met a request for other code",
    Frozen = "upgrade: hand-over under way",
    Outdated = "upgrade: old program stopped by the switch",
    PreviousProgramNeeded = "upgrade: no member had the state",
    Upgraded = "upgrade: finished",
    Poisoned = "poison: request killed a process",
    Skipped = "poison: request skipped",
    SkipRefused = "poison: skip refused, as a replica had finished",
    TwoCandidates = "election: two candidates at once",
    TwoLeaders = "election: two leaders at once",
    DeposedWithUndecided = "election: leader deposed with undecided entries",
    SlotWithTwoBallots = "election: began with two ballots accepted in one open slot",
    ElectionDuringChange = "election: began during a change of membership",
    Reelected = "election: a process led again",
    StaleAck = "election: leader got an acknowledgement of its older ballot",
    CrashAfterPromise = "machine: crashed after a promise, before any accept",
    CrashAfterInstall = "machine: crashed just after installing a snapshot",
    SendFull = "tob: send queue full",
    Replayed = "tob: message replayed after a restart",
    SnapshotWritten = "snapshot: written",
    Restored = "snapshot: restored",
    Overtaken = "snapshot: overtook a pending request",
    InstalledBelowVotes = "snapshot: installed below undecided votes",
    RestoredUnderRun = "snapshot: restored under a running transaction",
    CommitUnderRun = "run: commit landed in the middle",
    DuCommit = "run: DU commit",
    SmCommit = "run: SM commit",
    ReadAbort = "run: DU abort at a read",
    LocalAbort = "run: DU abort at local certification",
    GlobalAbort = "run: DU abort at global certification",
    HorizonAbort = "run: DU abort for the horizon alone",
    IrrevocableReplayed = "run: irrevocable replayed",
    RolledBack = "request: rolled back",
    Panicked = "request: panicked",
    Duplicate = "request: refused by a unique index",
    Woken = "request: finished after retry",
    WokenByCommit = "request: retry woken by a commit",
    WokenBySnapshot = "request: retry woken by a snapshot",
    WokenAtOnce = "request: retry overtaken by a commit before its suspension",
    Linearizable = "request: read with a promise of freshness answered",
    Cancelled = "request: cancelled",
    Unknown = "request: outcome unknown",
    TooLarge = "request: too large in both modes",
    Overloaded = "request: refused by a full replica",
    NoSpace = "request: refused for a lack of space",
    SubscriptionChanged = "subscription: changed result",
    SubscriptionMoved = "subscription: result through another connection",
    TimerCommitted = "time: timer committed",
    TimerPutOff = "time: timer put off",
    TimerDropped = "time: timer dropped",
    FastClock = "time: run on a machine whose clock is an hour ahead",
    ReplyLost = "session: reply lost",
    ResultRecovered = "session: result fetched through another connection",
    Evicted = "session: evicted",
    ResultDropped = "session: result dropped from a full table",
}

/// How often a path was reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reach {
    /// In all.
    pub times: u64,
    /// In how many seeds.
    pub seeds: u64,
}

/// How often each rare path was reached, including those that never were.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Coverage(BTreeMap<(&'static str, &'static str), Reach>);

impl Coverage {
    /// The paths by name, in alphabetical order.
    pub fn iter(&self) -> impl Iterator<Item = (String, Reach)> {
        let paths = self.0.iter();
        paths.map(|((prefix, name), reach)| (format!("{prefix}{name}"), *reach))
    }

    /// How often the path of this name was reached.
    pub fn times(&self, path: &str) -> Option<u64> {
        let (_, reach) = self.iter().find(|(name, _)| name == path)?;
        Some(reach.times)
    }

    /// The paths that were never reached.
    pub fn missed(&self) -> Vec<String> {
        let missed = self.iter().filter(|(_, reach)| reach.times == 0);
        missed.map(|(name, _)| name).collect()
    }

    /// Counts within one seed.
    pub(super) fn add(&mut self, prefix: &'static str, name: &'static str, times: u64) {
        let reach = self.0.entry((prefix, name)).or_default();
        reach.times += times;
        reach.seeds = reach.times.min(1);
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for (path, reach) in &other.0 {
            let sum = self.0.entry(*path).or_default();
            sum.times += reach.times;
            sum.seeds += reach.seeds;
        }
    }
}
