//! The store on which new runs begin, and what the catalogue in force allows those runs to do.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;

use htr_stm_core::{Adapter, Store};

use crate::api::error::Cause;
use crate::api::transaction::Kind;
use crate::format::catalogue::Edition;
use crate::request::{Origin, Request};

/// Replaced as a whole, so that a run's message always names the edition that it was made for.
pub(crate) struct Current {
    pub(crate) store: Store,
    pub(crate) standing: Standing,
    pub(crate) edition: Edition,
    /// See `Catalogue::reshaped`.
    pub(crate) reshaped: BTreeSet<String>,
    pub(crate) serial: Serial,
}

/// Counts the replacements of [`Current`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Serial(pub(crate) u64);

pub(crate) enum Standing {
    /// The replica has not got far enough in the log to know the catalogue.
    Starting,
    /// The program's own catalogue is in force.
    InForce,
    /// An older one is, and the program can do all that fits it.
    Everyday {
        /// Absent if the collections are unchanged.
        adapter: Option<Arc<Adapter>>,
        /// The transactions that the old program would run just as this one does.
        orderable: BTreeSet<&'static str>,
    },
    /// Commits have stopped for a hand-over.
    Frozen,
    /// The program can do nothing until the switch.
    Waiting,
    /// Nothing can run until an operator acts, for this reason.
    Halted(String),
}

/// Whether a request may run now.
pub(super) enum Clearance {
    Run,
    /// It waits for the next [`Current`].
    Wait,
    /// It needs the switch to this program.
    NeedsSwitch,
    Refuse(Cause),
}

impl Current {
    pub(crate) fn starting(store: Store) -> Self {
        Current {
            store,
            standing: Standing::Starting,
            edition: Edition::default(),
            reshaped: BTreeSet::new(),
            serial: Serial::default(),
        }
    }

    #[inline]
    pub(super) fn clear<S>(&self, request: &Request<S>) -> Clearance {
        let (kind, name) = (request.label.kind, request.label.name);
        let is_unchecked = request.origin == Origin::FirstReleaseClient;
        let may_be_misread = is_unchecked && self.reshaped.contains(name);
        match &self.standing {
            Standing::Halted(reason) => Clearance::Refuse(Cause::Stopped(reason.clone())),
            Standing::Starting => Clearance::Wait,
            Standing::Waiting => Clearance::NeedsSwitch,
            Standing::Frozen if kind != Kind::Query || may_be_misread => Clearance::Wait,
            Standing::Everyday { .. } if may_be_misread => Clearance::NeedsSwitch,
            _ if may_be_misread => Clearance::Refuse(Cause::Encoding(format!(
                "the types of transaction `{name}` have changed, and this client cannot say which \
                 it has; build it with a newer version of htr"
            ))),
            _ => Clearance::Run,
        }
    }

    /// Whether a request may run in SM mode, where replicas with the old program run it too.
    #[inline]
    pub(super) fn may_order<S>(&self, request: &Request<S>) -> bool {
        request.label.kind == Kind::Session || self.may_order_by_name(request.label.name)
    }

    #[inline]
    pub(super) fn may_order_by_name(&self, name: &str) -> bool {
        match &self.standing {
            Standing::Everyday { orderable, .. } => orderable.contains(name),
            _ => true,
        }
    }

    #[inline]
    pub(super) fn adapter(&self) -> Option<&Adapter> {
        match &self.standing {
            Standing::Everyday { adapter, .. } => adapter.as_deref(),
            _ => None,
        }
    }
}

impl Deref for Current {
    type Target = Store;

    #[inline]
    fn deref(&self) -> &Store {
        &self.store
    }
}
