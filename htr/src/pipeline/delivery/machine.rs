//! The replicated state, in the form that this program can hold.
//!
//! If the program's types can read and write the data of the catalogue in force, the data is in the
//! program's own store. If the program must migrate the data, it keeps it in a second store until
//! the switch to the new catalogue.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::Arc;

use htr_stm_core::{Migrated, Writer};
use htr_tob::ReplicaId;

use super::catalogue_file::CatalogueFile;
use crate::api::error::Failure;
use crate::format::catalogue::{Catalogue, Edition, InForce};
use crate::format::upgrade::Position;
use crate::panic::catch_panic;
use crate::pipeline::stages::Pipeline;
use crate::replicated::comparisons::Comparisons;
use crate::replicated::sessions::Sessions;
use crate::replicated::snapshot::{Capture, Tables};
use crate::request::compatibility::{Change, Compatibility};
use crate::request::program::{FirstRelease, OldCode};

const MAY_BE_OLDER: &str = "its data is from the first release of htr, which knew no versions, and \
    this program has raised some; give it the old service with `Service::first_release`, or deploy \
    the unchanged service first";

pub(super) struct Machine<S> {
    pipeline: Arc<Pipeline<S>>,
    own: Writer,
    follower: Option<Follower>,
    first_release: Option<FirstRelease>,
    file: CatalogueFile,
    /// Known from the first message or snapshot on.
    catalogue: Option<(Arc<InForce>, Arc<Compatibility<S>>)>,
    pub(super) stuck: Option<Stuck>,
    pub(super) sessions: Sessions,
    pub(super) comparisons: Comparisons,
}

/// The data in the old program's types, or as plain bytes.
struct Follower {
    writer: Writer,
    code: Option<Arc<dyn OldCode>>,
}

/// The replica has met something that only another program can apply, and passes over the rest.
#[derive(Clone)]
pub(super) struct Stuck {
    /// The message, if the state is still that from just before it.
    pub(super) at: Option<Position>,
    pub(super) reason: String,
    /// Who has sent that message or a later one, and so may have acknowledged it.
    pub(super) senders: BTreeSet<ReplicaId>,
}

/// The state of a hand-over, in this program's types.
pub(super) struct Converted(Tables, Migrated);

impl<S> Machine<S> {
    pub(super) fn new(
        pipeline: Arc<Pipeline<S>>,
        own: Writer,
        first_release: Option<FirstRelease>,
    ) -> Self {
        Machine {
            file: CatalogueFile::read(&*pipeline.cx.environment),
            pipeline,
            own,
            follower: None,
            first_release,
            catalogue: None,
            stuck: None,
            sessions: Sessions::default(),
            comparisons: Comparisons::default(),
        }
    }

    /// The store that the log is applied to.
    #[inline]
    pub(super) fn writer(&self) -> &Writer {
        self.follower.as_ref().map_or(&self.own, |it| &it.writer)
    }

    #[inline]
    pub(super) fn writer_mut(&mut self) -> &mut Writer {
        (self.follower.as_mut()).map_or(&mut self.own, |it| &mut it.writer)
    }

    /// The store that this program's transactions read.
    pub(super) fn own_writer(&self) -> &Writer {
        &self.own
    }

    /// `Some` while the data is in the second store, with the code that can run on it, if any.
    #[inline]
    pub(super) fn follower_code(&self) -> Option<Option<&Arc<dyn OldCode>>> {
        self.follower.as_ref().map(|it| it.code.as_ref())
    }

    #[inline]
    pub(super) fn in_force(&self) -> Option<&InForce> {
        self.catalogue.as_ref().map(|(in_force, _)| &**in_force)
    }

    #[inline]
    pub(super) fn edition(&self) -> Edition {
        self.in_force().map_or(Edition(0), |it| it.edition)
    }

    #[cfg(feature = "testing")]
    pub(super) fn latest_edition(&self) -> Edition {
        (self.file.latest.as_ref()).map_or(self.edition(), |it| it.edition)
    }

    #[inline]
    pub(super) fn compatibility(&self) -> Option<&Arc<Compatibility<S>>> {
        self.catalogue.as_ref().map(|(_, it)| it)
    }

    #[inline]
    pub(super) fn change(&self) -> Change {
        self.compatibility().map_or(Change::None, |it| it.change)
    }

    /// Whether members of the first release may still take part.
    #[inline]
    pub(super) fn is_from_first_release(&self) -> bool {
        self.in_force().is_some_and(|it| it.is_from_first_release)
    }

    /// Whether its state and its digest are those of every other replica at this point.
    #[inline]
    pub(super) fn is_exact(&self) -> bool {
        self.stuck.is_none() && self.writer().has_exact_digest()
    }

    /// Takes the catalogue of the first process that a new cluster hears from.
    pub(super) fn adopt(&mut self, catalogue: Catalogue) -> Result<(), Failure> {
        self.enter(InForce::first(catalogue, false))
    }

    fn own_catalogue(&self) -> Catalogue {
        self.pipeline.program.catalogue(self.own.layout().clone())
    }

    /// Data of the first release has no catalogue, so it is taken to be this program's.
    pub(super) fn assume_first_release(&mut self) -> Result<(), Failure> {
        let given = self.first_release.as_ref().map(|it| &it.catalogue);
        let catalogue =
            (self.file.assumed().or(given).cloned()).unwrap_or_else(|| self.own_catalogue());
        if !catalogue.has_first_versions_only() {
            return Err(Failure::Incompatible(MAY_BE_OLDER.to_owned()));
        }
        self.enter(InForce::first(catalogue, true))
    }

    /// Call it when the first release's data may not have been this program's after all.
    pub(super) fn doubt_assumption(&mut self) {
        (self.file).forget_assumption(&*self.pipeline.cx.environment);
    }

    /// Compares the program with a catalogue that is now in force.
    fn compare(&mut self, in_force: InForce) -> Result<Change, Failure> {
        let compared = Compatibility::new(&self.pipeline.program, &self.own, &in_force.catalogue);
        // A program that is wrong for the first release's data must not be remembered for it.
        if compared.is_ok() || in_force.edition > Edition(0) {
            (self.file).remember(&*self.pipeline.cx.environment, &in_force);
        }
        let compatibility = Arc::new(compared.map_err(Failure::Incompatible)?);
        // The first release stored values of any depth, and its log must replay as it ran.
        self.own.limit_depth(!in_force.is_from_first_release);
        self.pipeline.applier_stats.lock().in_force = Some(in_force.clone());
        self.catalogue = Some((Arc::new(in_force), compatibility));
        Ok(self.change())
    }

    /// Gets a store ready for the first contents, or for a snapshot, of a catalogue.
    fn enter(&mut self, in_force: InForce) -> Result<(), Failure> {
        let catalogue = in_force.catalogue.clone();
        let change = self.compare(in_force)?;
        let old = (self.first_release.as_mut())
            .filter(|it| change >= Change::Code && it.catalogue == catalogue)
            .and_then(|it| Some((it.schema.take()?, Arc::clone(&it.code))));
        self.follower = match old {
            Some((schema, code)) => {
                let mut writer = schema.build().map_err(incompatible)?;
                writer.limit_depth(false);
                let code = Some(code);
                Some(Follower { writer, code })
            }
            None if change == Change::Migration => Some(Follower {
                writer: Writer::untyped(&catalogue.layout),
                code: None,
            }),
            None => {
                self.own.follow(&catalogue.layout).map_err(incompatible)?;
                None
            }
        };
        if self.writer().needs_checkpoint() {
            self.lose_state("it has no snapshot of the old program's first contents");
        }
        Ok(())
    }

    fn lose_state(&mut self, reason: &str) {
        self.stuck = Some(Stuck {
            at: None,
            reason: reason.to_owned(),
            senders: BTreeSet::new(),
        });
    }

    /// Frees the second store, so that a migration needs memory for one copy of the data.
    pub(super) fn drop_untyped_store(&mut self) {
        if let Some(follower) = self.follower.as_mut().filter(|it| it.code.is_none())
            && let Some((in_force, _)) = &self.catalogue
        {
            follower.writer = Writer::untyped(&in_force.catalogue.layout);
            self.lose_state("it gave up its data for a migration that did not finish");
        }
    }

    /// With `in_old_format`, a replica of the first release can read the result.
    pub(super) fn capture(&self, in_old_format: bool) -> Capture {
        // With nothing applied it holds this program's first contents. Without a catalogue they
        // would pass for data of the first release.
        let own = || InForce::first(self.own_catalogue(), false);
        let in_force = || self.in_force().cloned().unwrap_or_else(own);
        let tables = Tables {
            sessions: self.sessions.clone(),
            comparisons: self.comparisons.progress,
            in_force: (!in_old_format).then(in_force),
        };
        Capture {
            tables,
            checkpoint: self.writer().checkpoint(),
            clock: self.writer().clock(),
        }
    }

    /// Replaces the state by a snapshot.
    pub(super) fn restore(&mut self, snapshot: &mut impl Read) -> Result<(), Failure> {
        let mut tables = Tables::read(snapshot).map_err(unreadable)?;
        match tables.in_force.take() {
            None if self.catalogue.is_none() => self.assume_first_release()?,
            None => {}
            Some(in_force) if self.in_force() == Some(&in_force) => {}
            Some(in_force) => self.enter(in_force)?,
        }
        let restored = catch_panic(|| self.writer_mut().restore(snapshot));
        restored.map_err(unreadable)?.map_err(unreadable)?;
        self.take_tables(tables);
        Ok(())
    }

    /// Moves the data to a new store, so that a run which never ends holds only the old one.
    pub(super) fn replace_store(&mut self) -> Result<(), Failure> {
        let mut bytes = Vec::new();
        let writer = self.writer_mut();
        (writer.checkpoint().write_to(&mut bytes)).map_err(unreadable)?;
        writer.restore(&mut &bytes[..]).map_err(unreadable)
    }

    fn take_tables(&mut self, tables: Tables) {
        self.sessions = tables.sessions;
        self.comparisons = Comparisons::restored(tables.comparisons);
        self.stuck = None;
    }

    /// Runs the migrations on the state of a hand-over. Nothing changes yet.
    pub(super) fn convert(&self, mut snapshot: &[u8]) -> Result<Converted, String> {
        let tables = Tables::read(&mut snapshot).map_err(|error| error.to_string())?;
        let in_force = self.in_force().ok_or("no catalogue is in force")?;
        let layout = &in_force.catalogue.layout;
        let migrated = catch_panic(|| self.own.migrated(layout, &mut snapshot))?;
        Ok(Converted(tables, migrated.map_err(|it| it.to_string())?))
    }

    /// Puts the next catalogue in force. After a hand-over, `state` is its outcome, if that was
    /// meant for this program.
    pub(super) fn switch(
        &mut self,
        catalogue: Catalogue,
        state: Option<Option<Converted>>,
    ) -> Result<(), Failure> {
        let in_force = InForce {
            edition: Edition(self.edition().0.saturating_add(1)),
            catalogue,
            is_from_first_release: false,
        };
        match state {
            Some(Some(Converted(tables, migrated))) => {
                self.compare(in_force)?;
                self.follower = None;
                self.own.install(migrated);
                self.own.limit_depth(true);
                self.take_tables(tables);
                return Ok(());
            }
            None if self.follower.is_none() && self.stuck.is_none() => {
                let layout = in_force.catalogue.layout.clone();
                if self.compare(in_force.clone())? < Change::Migration {
                    return self.own.switch(&layout).map_err(incompatible);
                }
            }
            _ => {}
        }
        self.enter(in_force)?;
        self.lose_state("it could not take part in the cluster's last switch");
        Ok(())
    }
}

fn incompatible(error: impl ToString) -> Failure {
    Failure::Incompatible(error.to_string())
}

fn unreadable(error: impl ToString) -> Failure {
    Failure::Snapshot(error.to_string())
}
