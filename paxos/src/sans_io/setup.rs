//! Who a replica is, and how it runs.

use std::collections::BTreeSet;

use super::error::StartError;
use crate::protocol::MEMBERS_MAX;
use crate::settings::Settings;
use crate::types::{Durability, Member, ReplicaId};

/// The configuration of a [`Replica`](super::Replica).
#[derive(Clone, Debug)]
#[must_use]
pub struct Setup {
    pub(super) cluster_name: String,
    pub(super) id: ReplicaId,
    members: Vec<Member>,
    pub(super) settings: Settings,
    pub(super) durability: Durability,
    join: bool,
    pub(super) seed: Option<u64>,
}

impl Setup {
    /// Replica `id` of the cluster with this name. The members include the replica itself.
    ///
    /// A new cluster is bootstrapped once all its members run with equal lists and empty logs. From
    /// then on the log says who is a member. An address is any text that the transport understands,
    /// and one given here overrides the one in the log.
    pub fn new(
        cluster_name: impl Into<String>,
        id: ReplicaId,
        members: impl IntoIterator<Item = Member>,
    ) -> Setup {
        Setup {
            cluster_name: cluster_name.into(),
            id,
            members: members.into_iter().collect(),
            settings: Settings::default(),
            durability: Durability::Disk,
            join: false,
            seed: None,
        }
    }

    /// Replaces the default timeouts and limits.
    pub fn settings(self, settings: Settings) -> Setup {
        Setup { settings, ..self }
    }

    /// With [`Durability::Memory`] the replica asks for no writes, and recovers from its peers
    /// after every restart. The default is [`Durability::Disk`].
    pub fn durability(self, durability: Durability) -> Setup {
        Setup { durability, ..self }
    }

    /// Makes a replica with an empty log wait for a running cluster, and never help to create one.
    ///
    /// Use it for a member that is added later, and for one whose log was lost or damaged.
    pub fn join(self) -> Setup {
        Setup { join: true, ..self }
    }

    /// Fixes the replica's random choices, for a deterministic test. By default the system
    /// supplies the seed.
    ///
    /// Never give two starts the same seed. Nothing else tells a replica that has lost its log
    /// from its former self, so a repeated seed can lose decisions.
    pub fn seed(self, seed: u64) -> Setup {
        let seed = Some(seed);
        Setup { seed, ..self }
    }

    /// The members as the bootstrap sees them.
    pub(super) fn first_members(&self) -> Result<Vec<Member>, StartError> {
        let (mut members, mut ids) = (self.members.clone(), BTreeSet::new());
        if let Some(twice) = members.iter().find(|it| !ids.insert(it.id)) {
            return Err(StartError::DuplicateMember(twice.id));
        }
        if members.len() > MEMBERS_MAX {
            return Err(StartError::TooManyMembers(MEMBERS_MAX));
        }
        let own = members.iter_mut().find(|it| it.id == self.id);
        // With no vote in its own list, a joining replica has no part in the bootstrap.
        own.ok_or(StartError::NotMember(self.id))?.voter &= !self.join;
        match members.iter().any(|it| it.voter) {
            true => Ok(members),
            false => Err(StartError::NoVoter),
        }
    }
}
