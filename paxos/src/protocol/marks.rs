//! Counts of rare paths, by which a simulator proves that it reached them.

macro_rules! marks {
    ($($mark:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        pub(super) enum Mark { $($mark,)* }

        const NAMES: &[&str] = &[$($name,)*];
    };
}

marks! {
    Founded = "cluster founded",
    JoinedWithoutVote = "joined without a vote",
    Restarted = "restarted from disk",
    RestartedFromSnapshot = "restarted from a snapshot",
    CanvassRefused = "pre-vote refused",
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
    LaggardDropped = "stuck peer no longer waited for",
    BarrierPassed = "barrier passed",
    LearnerPromoted = "learner promoted",
    TookOver = "leadership handed over",
    Dismissed = "removed replica stopped",
}

#[derive(Debug)]
pub(super) struct Counters([u64; NAMES.len()]);

impl Counters {
    pub fn new() -> Counters {
        Counters([0; NAMES.len()])
    }

    pub fn hit(&mut self, mark: Mark) {
        self.0[mark as usize] += 1;
    }

    pub fn report(&self) -> Marks {
        Marks(NAMES.iter().copied().zip(self.0).collect())
    }
}

/// How often each rare path was reached.
#[derive(Clone, Debug)]
pub struct Marks(Vec<(&'static str, u64)>);

impl Marks {
    /// Adds a count of the layer above.
    #[must_use]
    pub fn with(mut self, name: &'static str, count: u64) -> Marks {
        self.0.push((name, count));
        self
    }

    /// Every path with its count, those never reached included.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        self.0.iter().copied()
    }
}
