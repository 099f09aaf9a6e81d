//! The catalogue: the shape and version of every collection and transaction that the cluster uses.

use std::collections::{BTreeMap, BTreeSet};

use htr_stm_core::Layout;
use htr_stm_core::shape::Shape;
use serde::{Deserialize, Serialize};

use super::codec::to_bytes;

/// Counts the switches from one catalogue to the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Edition(pub(crate) u64);

/// A checksum of a catalogue, by which replicas tell who wants the same one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CatalogueId(pub(crate) u32);

/// How a named transaction runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum TransactionKind {
    /// A [`Query`](crate::Query).
    Query,
    /// An [`Update`](crate::Update).
    Update,
    /// An [`Irrevocable`](crate::Irrevocable).
    Irrevocable,
    /// The firing of one of the [`Timers`](crate::Timers) of this name.
    Timers,
}

/// What a transaction takes and gives. The result is a `Result` of its output and its error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature {
    pub(crate) kind: TransactionKind,
    pub(crate) version: u32,
    pub(crate) arguments: Shape,
    pub(crate) result: Shape,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Catalogue {
    pub(crate) layout: Layout,
    pub(crate) transactions: BTreeMap<String, Signature>,
    /// The last version of each retired transaction, so that an old program cannot bring it back.
    pub(crate) retired: BTreeMap<String, u32>,
    /// The transactions whose arguments or result have ever changed. A client of the first release
    /// does not say which shapes it has, so it may not call these.
    pub(crate) reshaped: BTreeSet<String>,
}

impl Catalogue {
    pub(crate) fn id(&self) -> CatalogueId {
        CatalogueId(crc32fast::hash(&to_bytes(self)))
    }

    pub(crate) fn warn_of_opaque_parts(&self) {
        let collections = self.layout.collections().iter();
        let collections = collections.map(|it| ("collection", it.name(), it.opaque_paths()));
        let transactions = self.transactions.iter().map(|(name, it)| {
            let paths = [it.arguments.opaque_paths(), it.result.opaque_paths()];
            ("transaction", &**name, paths.concat())
        });
        for (what, name, paths) in collections
            .chain(transactions)
            .filter(|it| !it.2.is_empty())
        {
            tracing::warn!(
                "{what} `{name}` has parts whose shape cannot be traced ({}), so a change to them \
                 goes unnoticed; give the schema a `sample`, or raise the version when they change",
                paths.join(", ")
            );
        }
    }

    /// Whether data of the first release, which knew no versions, can be of this catalogue.
    pub(crate) fn has_first_versions_only(&self) -> bool {
        self.transactions.values().all(|it| it.version == 1)
            && self.layout.collections().iter().all(|it| it.version() == 1)
    }
}

/// The catalogue that the log's messages are written for, from one switch to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct InForce {
    pub(crate) edition: Edition,
    pub(crate) catalogue: Catalogue,
    /// The first release began the log, and there has been no switch since.
    pub(crate) is_from_first_release: bool,
}

impl InForce {
    pub(crate) fn first(catalogue: Catalogue, is_from_first_release: bool) -> Self {
        InForce {
            edition: Edition(0),
            catalogue,
            is_from_first_release,
        }
    }
}
