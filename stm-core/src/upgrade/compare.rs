//! What it takes for a program to read the data of a stored layout.

use crate::adapter::Form;
use crate::changes::{Migration, Type};
use crate::layout::{CollectionKind, CollectionLayout, Layout, TypeLayout};
use crate::shape::plan::Plan;
use crate::shape::{Mismatch, Rules};
use crate::writer::Writer;

/// How a program's layout differs from a stored one that it can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// Not at all.
    Same,
    /// The store can follow the stored layout, and switch without a copy.
    Everyday,
    /// The data must be migrated into a new store.
    Migration,
}

/// The way from a stored collection to a declared one.
pub(super) struct Route<'a> {
    /// Of the declared collection, in the schema.
    pub(super) index: usize,
    pub(super) renamed: bool,
    /// How it appears in the stored layout, unless its entries must be converted.
    pub(super) form: Option<Form>,
    /// The types as which the keys and the values are read.
    pub(super) readers: [(Type, Plan); 2],
    pub(super) migrations: Vec<&'a Migration>,
}

impl Route<'_> {
    pub(super) fn is_everyday(&self) -> bool {
        self.form.is_some() && !self.renamed
    }
}

impl Writer {
    /// Decides whether and how this program can take over data of the `stored` layout.
    pub fn compare(&self, stored: &Layout) -> Result<Fit, Mismatch> {
        if stored == self.layout() {
            return Ok(Fit::Same);
        }
        let routes = self.routes(stored)?;
        if routes
            .iter()
            .all(|route| route.as_ref().is_some_and(Route::is_everyday))
        {
            return Ok(Fit::Everyday);
        }
        match stored.collections().iter().find(|old| !old.is_walkable()) {
            None => Ok(Fit::Migration),
            Some(old) => Err(Mismatch(format!(
                "a migration needs every stored shape, but `{}` of collection `{}` could not be traced; first deploy the old program with a `schema.sample(..)`",
                old.opaque_paths().join("`, `"),
                old.name,
            ))),
        }
    }

    /// One for each stored collection, or `None` if it is removed.
    pub(super) fn routes(&self, stored: &Layout) -> Result<Vec<Option<Route<'_>>>, Mismatch> {
        if self.schema.is_untyped() {
            return Err(Mismatch(
                "a store with no program cannot change its layout".into(),
            ));
        }
        let mut sources = vec![None; self.schema.declared.len()];
        let mut route = |old: &CollectionLayout| {
            let Some(name) = self.schema.changes.present_name(&old.name) else {
                return Ok(None);
            };
            let route = self.route(old, name)?;
            match sources[route.index].replace(old.name.clone()) {
                Some(other) => Err(format!(
                    "and collection `{other}` would both become `{name}`"
                )),
                None => Ok(Some(route)),
            }
        };
        let named = |old: &CollectionLayout| {
            route(old).map_err(|why| Mismatch(format!("collection `{}` {why}", old.name)))
        };
        stored.collections().iter().map(named).collect()
    }

    /// An error completes a sentence that begins with the stored collection.
    fn route(&self, old: &CollectionLayout, name: &str) -> Result<Route<'_>, String> {
        let (schema, former) = (&self.schema, &old.name);
        let declared = schema
            .typed()
            .enumerate()
            .find(|(_, declared)| declared.0 == name);
        let Some(((index, (_, contents)), own)) = declared.zip(self.layout().get(name)) else {
            return Err(format!(
                "is stored, but this program does not declare it; declare it, or add `schema.rename({former:?}, ..)` or `schema.remove({former:?})`"
            ));
        };
        let (version, next) = (old.version, u64::from(old.version) + 1);
        // A later version of an index is built from its map, so what is stored need not fit.
        let is_rebuilt = own.kind.is_index() && version < own.version;
        let grows = match (&old.kind, &own.kind) {
            (CollectionKind::Array { len }, CollectionKind::Array { len: own_len })
                if len <= own_len =>
            {
                len < own_len
            }
            (
                CollectionKind::Index { map, is_unique },
                CollectionKind::Index {
                    map: own_map,
                    is_unique: own_is_unique,
                },
            ) => {
                let is_same =
                    schema.changes.present_name(map) == Some(own_map) && is_unique == own_is_unique;
                if !is_same && !is_rebuilt {
                    return Err(format!(
                        "has changed from {} to {}; undo that, or add `schema.version({name:?}, {next})`",
                        old.kind, own.kind
                    ));
                }
                false
            }
            (kind, own_kind) if kind == own_kind => false,
            _ => {
                return Err(format!(
                    "has changed from {} to {}; to give up its contents, declare it under a new name and add `schema.remove({former:?})`",
                    old.kind, own.kind
                ));
            }
        };
        if version > own.version {
            return Err(format!(
                "is stored at version {version}, but this program has version {}; run the newer program, or if its migration was deleted add `schema.version({name:?}, {version})`",
                own.version
            ));
        }
        let migrations = schema.changes.after(name, version);
        let old = if is_rebuilt { own } else { old };
        if !is_rebuilt && migrations.len() as u32 != own.version - version {
            return Err(format!(
                "is stored at version {version}, and this program has no migration from there; add `schema.migrate({name:?}, {next}, |old| ..)`"
            ));
        }
        let reader = |stored: &TypeLayout, reader: Type, root, line: &str| {
            let shape = (reader.layout)(&schema.samples).shape;
            match Plan::new(&stored.shape, &shape, Rules::Stored, root) {
                Ok(plan) => Ok((reader, plan)),
                Err(why) if migrations.is_empty() => Err(format!(
                    "cannot be read: {why}; undo that, or add `schema.{line}`"
                )),
                Err(why) => Err(format!(
                    "cannot be read by its migration from version {version}: {why}"
                )),
            }
        };
        let key = migrations
            .iter()
            .find_map(|step| step.keys)
            .map_or(contents.key, |types| types[0]);
        let value = migrations
            .first()
            .map_or(contents.value, |step| step.values[0]);
        let readers = [
            reader(
                &old.key,
                key,
                "key",
                &match own.kind {
                    CollectionKind::Index { .. } => format!("version({name:?}, {next})"),
                    _ => format!("migrate_entries({name:?}, {next}, |key: OldKey, value: Old| ..)"),
                },
            )?,
            reader(
                &old.value,
                value,
                "value",
                &format!("migrate({name:?}, {next}, |old: Old| ..)"),
            )?,
        ];
        let in_place = migrations.is_empty() && !grows && !is_rebuilt;
        let form = in_place
            .then(|| form(old, own, &readers[0].1, &readers[1].1))
            .flatten();
        Ok(Route {
            index,
            renamed: name != former,
            form,
            readers,
            migrations,
        })
    }
}

/// `None` if the keys must be hashed or sorted anew, or the old digest cannot be computed.
fn form(old: &CollectionLayout, own: &CollectionLayout, key: &Plan, value: &Plan) -> Option<Form> {
    let hash_alike =
        |a: &TypeLayout, b: &TypeLayout| a.inline == b.inline && a.regular.is_alike(b.regular);
    let keys_stay = match old.is_ordered() {
        true => key.is_identical(),
        // A wider integer is packed into the same word.
        false => hash_alike(&old.key, &own.key) && (old.key.inline || key.is_verbatim),
    };
    if !keys_stay {
        return None;
    }
    if hash_alike(&old.value, &own.value) && key.is_identical() && value.is_identical() {
        return Some(Form::Own);
    }
    Form::older(old, own)
}
