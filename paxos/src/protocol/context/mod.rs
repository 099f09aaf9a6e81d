//! What every part of the protocol shares: the replica's id, its settings, the clock, the random
//! source, and the queues of frames and disk jobs. Promises, votes and decisions are kept
//! elsewhere.

mod clock;
mod coverage;
mod journal;
mod outbox;

pub use clock::{Clock, Tick};
#[cfg(feature = "testing")]
pub use coverage::CoverageCounters;
pub use coverage::RarePath;
pub use journal::Journal;
pub use outbox::Outbox;

use super::membership::MemberIncarnation;
use super::message::Envelope;
use crate::disk::FolderState;
use crate::settings::Settings;
use crate::types::{Durability, Incarnation, ReplicaId, Time};

#[derive(Debug)]
pub struct Context {
    me: MemberIncarnation,
    settings: Settings,
    pub clock: Clock,
    pub random: fastrand::Rng,
    pub outbox: Outbox,
    pub journal: Journal,
    /// How saturated the driver's network is, in 255ths.
    pub network_load: u8,
    /// What the disk has last said of the data folder.
    pub folder: FolderState,
    #[cfg(feature = "testing")]
    coverage: CoverageCounters,
}

impl Context {
    /// Draws a new incarnation.
    pub fn new(
        now: Time,
        id: ReplicaId,
        settings: Settings,
        durability: Durability,
        seed: u64,
    ) -> Context {
        let mut random = fastrand::Rng::with_seed(seed);
        let incarnation = Incarnation(random.u64(..));
        Context {
            me: MemberIncarnation { id, incarnation },
            clock: Clock::new(now, &settings),
            settings,
            random,
            outbox: Outbox::new(Envelope {
                cluster: None,
                incarnation,
            }),
            journal: Journal::new(durability),
            network_load: 0,
            folder: FolderState::default(),
            #[cfg(feature = "testing")]
            coverage: CoverageCounters::new(),
        }
    }

    /// Goes on as the incarnation that the data folder names.
    pub fn resume(&mut self, incarnation: Incarnation) {
        self.me.incarnation = incarnation;
        self.outbox.set_incarnation(incarnation);
    }

    pub fn me(&self) -> MemberIncarnation {
        self.me
    }

    pub fn id(&self) -> ReplicaId {
        self.me.id
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// For how many ticks the oldest write has been waiting for its sync.
    pub fn sync_wait_ticks(&self) -> u64 {
        let since = self.journal.waiting_since();
        since.map_or(0, |since| self.clock.ticks_since(since))
    }

    /// Whether no sync can be expected soon.
    pub fn is_disk_hung(&self) -> bool {
        self.sync_wait_ticks() >= self.clock.timing().disk_ticks || self.folder.loss.is_some()
    }

    #[cfg(not(feature = "testing"))]
    pub fn count(&mut self, _: RarePath) {}

    #[cfg(feature = "testing")]
    pub fn count(&mut self, path: RarePath) {
        self.coverage.count(path);
    }

    #[cfg(feature = "testing")]
    pub fn coverage(&self) -> &CoverageCounters {
        &self.coverage
    }
}
