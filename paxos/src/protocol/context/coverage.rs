//! Counts of rare paths, by which a simulator proves that it reached them.
//!
//! Nothing is counted without the feature `testing`.

macro_rules! rare_paths {
    ($($path:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum RarePath { $($path,)* }

        #[cfg(feature = "testing")]
        const NAMES: &[&str] = &[$($name,)*];
    };
}

rare_paths! {
    Bootstrapped = "cluster bootstrapped",
    JoinedWithoutVote = "joined without a vote",
    Restarted = "restarted from disk",
    RestartedFromSnapshot = "restarted from a snapshot",
    PreVoteRefused = "pre-vote refused",
    Elected = "leader elected",
    CampaignAbandoned = "campaign abandoned",
    PromisePaged = "promise continued in another frame",
    ValueRecovered = "accepted value proposed again",
    GapFilled = "gap filled with a no-op",
    MembershipRecovered = "membership entry proposed again",
    BallotRejected = "lower ballot rejected",
    QuorumLost = "leader without a majority stepped down",
    DiskHung = "leader with a hung disk stepped down",
    Resent = "entries resent after a loss",
    Learned = "entries fetched from a peer",
    FetchRepeated = "lost fetch repeated",
    Relayed = "relayed for a cut-off peer",
    IncarnationSwapped = "new incarnation given the vote",
    SnapshotTaken = "snapshot taken",
    SnapshotOnDemand = "snapshot taken for a peer",
    SnapshotInstalled = "snapshot installed",
    SnapshotDamaged = "snapshot found damaged while serving",
    TransferAbandoned = "snapshot transfer abandoned",
    Throttled = "senders slowed",
    Paced = "senders slowed for a follower close behind",
    LaggardDropped = "log no longer kept for a laggard",
    SlowLeaderChallenged = "slow leader challenged",
    ChallengeFutile = "successor of a slow leader was slow too",
    DecidedEarly = "follower decided by its vote and the leader's",
    SlotFenced = "idle leader filled the slot of a possible change",
    SnapshotForSpace = "snapshot taken to free space",
    BarrierPassed = "barrier passed",
    LearnerPromoted = "learner promoted",
    TookOver = "leadership handed over",
    Removed = "removed replica stopped",
}

/// How often each rare path was reached.
#[cfg(feature = "testing")]
#[derive(Clone, Debug)]
pub struct CoverageCounters(Vec<(&'static str, u64)>);

#[cfg(feature = "testing")]
impl CoverageCounters {
    pub(super) fn new() -> CoverageCounters {
        CoverageCounters(NAMES.iter().map(|name| (*name, 0)).collect())
    }

    pub(super) fn count(&mut self, path: RarePath) {
        self.0[path as usize].1 += 1;
    }

    /// Adds a count of the layer above.
    #[must_use]
    pub fn with(mut self, name: &'static str, count: u64) -> CoverageCounters {
        self.0.push((name, count));
        self
    }

    /// Every path with its count, those never reached included.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        self.0.iter().copied()
    }
}
