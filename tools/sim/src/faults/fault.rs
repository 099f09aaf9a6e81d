//! The kinds of fault, and the moments at which they are aimed.

use htr_paxos::Durability;

use self::Fault::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    CutLink,
    /// Cuts the victim off from all, in one direction or both.
    Isolate,
    /// Isolates the victim, and only the others notice: a leader then rules beside its successor.
    Depose,
    Partition,
    /// Leaves only the victim's links.
    Hub,
    /// Stops only some kinds of message, on many links.
    Filter,
    /// The others see their connections to the victim close, and nothing is lost.
    Suspect,
    /// Frames for the victim that were lost earlier arrive after all, as do copies of some that were not.
    ReplayLost,
    Pause,
    Kill,
    StallApplier,
    HangDisk,
    /// Slows the victim's links, disk, applier or processor.
    SlowDown,
    /// Leaves little room on the victim's disk, or on all.
    FillDisks,
    DropClient,
    /// A burst of requests to the victim.
    Requests,
    Transfer,
    AddMember,
    RemoveMember,
    /// Adds or removes a learner that never starts, which costs only the entry in the log.
    ChangeLearners,
    /// Restarts the victim with a new program.
    Deploy,
    DeployToAll,
    TakeBack,
    PowerLoss,
    Blackout,
    CrashInWrite,
    FailDisk,
    Wipe,
    Damage,
}

impl Fault {
    /// A fault that is listed twice is drawn twice as often.
    pub const ALL: &[Self] = &[
        CutLink,
        Isolate,
        Depose,
        Partition,
        Hub,
        Filter,
        Suspect,
        ReplayLost,
        Pause,
        Kill,
        Kill,
        StallApplier,
        HangDisk,
        SlowDown,
        FillDisks,
        DropClient,
        Transfer,
        AddMember,
        RemoveMember,
        ChangeLearners,
        PowerLoss,
        Blackout,
        CrashInWrite,
        FailDisk,
        Wipe,
        Damage,
    ];

    /// Those that make leaders compete.
    pub const ELECTIONS: &[Self] = &[
        Depose,
        Depose,
        Partition,
        Filter,
        Filter,
        Suspect,
        ReplayLost,
        Pause,
        SlowDown,
        Transfer,
        AddMember,
        RemoveMember,
        ChangeLearners,
        PowerLoss,
    ];

    /// Those that leave runs and sessions behind the log, while commits go on.
    pub const TRANSACTIONS: &[Self] = &[Isolate, Pause, Kill, StallApplier, DropClient];

    /// Those that end processes, and those that leave something of them behind.
    pub const CRASHES: &[Self] = &[
        Kill,
        Blackout,
        CrashInWrite,
        FailDisk,
        FailDisk,
        Wipe,
        Damage,
        ReplayLost,
        ReplayLost,
        Filter,
    ];

    pub fn is_possible(self, durability: Durability) -> bool {
        durability == Durability::Disk
            || !matches!(
                self,
                PowerLoss | Blackout | CrashInWrite | FailDisk | FillDisks | Wipe | Damage
            )
    }
}

/// A moment in one replica that is over too quickly for a fault at a random time to hit it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trigger {
    BeganPhase1,
    SentPromise,
    Elected,
    /// It was cut off from the others, and does not know yet.
    Deposed,
    ProposedMembership,
    ChangedMembership,
    InstalledSnapshot,
}

impl Trigger {
    pub const ALL: &[Self] = &[
        Self::BeganPhase1,
        Self::SentPromise,
        Self::Elected,
        Self::Elected,
        Self::Deposed,
        Self::ProposedMembership,
        Self::ChangedMembership,
        Self::InstalledSnapshot,
    ];

    /// The faults that are most likely to do harm at this moment.
    pub fn faults(self) -> &'static [Fault] {
        match self {
            Self::BeganPhase1 => &[Suspect, Depose, Filter, Pause, PowerLoss, ReplayLost],
            Self::SentPromise => &[PowerLoss, PowerLoss, Kill, ReplayLost],
            Self::Elected => &[
                Depose,
                Depose,
                Partition,
                Filter,
                Suspect,
                ReplayLost,
                ReplayLost,
                ChangeLearners,
                AddMember,
                RemoveMember,
            ],
            Self::Deposed => &[Requests, ChangeLearners, AddMember, RemoveMember],
            Self::ProposedMembership => &[Depose, Depose, Partition, Filter, Suspect, PowerLoss],
            Self::ChangedMembership => &[
                Depose,
                Kill,
                PowerLoss,
                ReplayLost,
                ChangeLearners,
                RemoveMember,
            ],
            Self::InstalledSnapshot => &[PowerLoss, Kill, CrashInWrite, Transfer],
        }
    }
}
