//! A copy of the catalogue in the data folder, so that an incompatible program is refused at start.

use serde::{Deserialize, Serialize};

use crate::format::catalogue::{Catalogue, InForce};
use crate::pipeline::environment::{Environment, LocalFile};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CatalogueFile {
    /// The newest that this replica has seen in force.
    pub(crate) latest: Option<InForce>,
    /// What the first release's data was taken to be when this replica first read it.
    assumed: Option<Catalogue>,
    #[serde(skip)]
    is_assumed_by_this_process: bool,
}

impl CatalogueFile {
    pub(crate) fn new(latest: InForce) -> Self {
        CatalogueFile {
            latest: Some(latest),
            ..CatalogueFile::default()
        }
    }

    pub(crate) fn read(environment: &dyn Environment) -> Self {
        LocalFile::Catalogue.read(environment).unwrap_or_default()
    }

    pub(super) fn assumed(&self) -> Option<&Catalogue> {
        self.assumed.as_ref()
    }

    /// A replay passes older catalogues, which change nothing here.
    pub(super) fn remember(&mut self, environment: &dyn Environment, in_force: &InForce) {
        if self.latest.as_ref().map(|it| it.edition) >= Some(in_force.edition) {
            return;
        }
        if in_force.is_from_first_release {
            self.assumed = Some(in_force.catalogue.clone());
        }
        self.is_assumed_by_this_process = in_force.is_from_first_release;
        self.latest = Some(in_force.clone());
        self.write(environment);
    }

    /// Takes back this process's assumption, so that it cannot lock the right program out.
    pub(super) fn forget_assumption(&mut self, environment: &dyn Environment) {
        if self.is_assumed_by_this_process {
            *self = CatalogueFile::default();
            self.write(environment);
        }
    }

    fn write(&self, environment: &dyn Environment) {
        // The snapshots and the log are checked too, only later.
        if let Err(error) = LocalFile::Catalogue.write(environment, self, true) {
            tracing::warn!(%error, "cannot write the catalogue to the data folder");
        }
    }
}
