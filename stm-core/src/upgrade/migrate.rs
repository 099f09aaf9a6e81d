//! Streaming a checkpoint of an old layout into a new store.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::{fmt, io};

use super::compare::Route;
use super::follow::mix_contents;
use crate::adapter::Form;
use crate::changes::{Contents, Place};
use crate::checkpoint::read::{CheckpointReader, Heading};
use crate::checkpoint::restore::read_contents;
use crate::committer::Committer;
use crate::engine::collection::{Collection, Kind};
use crate::engine::history::History;
use crate::engine::shared::Shared;
use crate::error::{RestoreError, SchemaError};
use crate::layout::{CollectionLayout, Layout};
use crate::shape::ValueError;
use crate::writer::Writer;

/// A new store, ready for [`Writer::install`].
pub struct Migrated(Committer);

impl Writer {
    /// Builds a store of this program from a checkpoint of the `stored` layout.
    ///
    /// The new store has the checkpoint's clock, and certifies nothing that began before it. Its
    /// digest covers the checkpoint's and all that was converted. It reads no byte past the checkpoint.
    #[doc(hidden)]
    pub fn migrated(
        &self,
        stored: &Layout,
        checkpoint: &mut (impl io::Read + ?Sized),
    ) -> Result<Migrated, RestoreError> {
        self.migrate(stored, &mut &mut *checkpoint).map(Migrated)
    }

    /// Replaces the store, as [`Writer::restore`] does. The layout is then the program's own.
    ///
    /// # Panics
    /// If another writer made `migrated`.
    #[doc(hidden)]
    pub fn install(&mut self, migrated: Migrated) {
        assert!(
            migrated.0.shared().schema == self.schema.id,
            "this store was migrated by another writer"
        );
        self.replace(migrated.0);
    }

    fn migrate(
        &self,
        stored: &Layout,
        input: &mut dyn io::Read,
    ) -> Result<Committer, RestoreError> {
        let (schema, routes) = (&self.schema, self.routes(stored)?);
        let (mut reader, header, headings) = CheckpointReader::open(input)?;
        let mut collections = schema.allocate()?;
        let (mut is_new, mut copied) = (vec![true; collections.len()], Vec::new());
        for heading in &headings {
            let (position, old) = heading.find_in(stored)?;
            // An index is built again, since the entries of its map may change.
            let is_copied = |route: &&Route<'_>| !schema.declared[route.index].is_index;
            let Some(route) = routes[position].as_ref().filter(is_copied) else {
                reader.skip_list()?;
                continue;
            };
            is_new[route.index] = false;
            let declared = &schema.declared[route.index];
            if matches!((heading.kind, declared.kind), (Kind::Array { len }, Kind::Array { len: own }) if len < own)
            {
                schema.initialise(&mut collections, route.index)?;
            }
            let collection = &mut collections[route.index];
            if let Some(form @ Form::Own) = &route.form {
                read_contents(&mut reader, heading, collection, form)?;
                copied.extend((!route.renamed).then_some(old.name()));
            } else {
                let contents = &schema.contents[route.index];
                Converter {
                    route,
                    contents,
                    collection,
                }
                .read(&mut reader, heading, old)?;
            }
        }
        // The records of old updates. The new horizon is past them all.
        reader.skip_list()?;
        for index in (0..is_new.len()).filter(|&index| is_new[index]) {
            schema.initialise(&mut collections, index)?;
        }
        let index_flaws = schema.build_indexes(&mut collections, |_| true);
        let shared = Shared::new(schema.id, collections);
        shared.publish(header.clock, header.clock);
        // Untyped stores that cannot compute the digest would each have another.
        let digest = if stored.is_regular() {
            header.digest
        } else {
            header.clock.0
        };
        let mut committer =
            Committer::new(shared, History::default(), header.horizon_updates, digest);
        committer.digest = mix_contents(&committer, digest, None, |name| !copied.contains(&name))
            .map_err(SchemaError::from)?;
        committer.index_flaws = index_flaws;
        Ok(committer)
    }
}

impl fmt::Debug for Migrated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Migrated").finish_non_exhaustive()
    }
}

/// Fills one collection, an entry at a time.
struct Converter<'a> {
    route: &'a Route<'a>,
    /// Those of `collection`.
    contents: &'a Contents,
    collection: &'a mut Collection,
}

impl Converter<'_> {
    fn read(
        &mut self,
        reader: &mut CheckpointReader<'_>,
        heading: &Heading,
        old: &CollectionLayout,
    ) -> Result<(), RestoreError> {
        let entries = old.entries();
        reader.each_word(heading, |object_key, input| {
            let mut failed_key = Vec::new();
            let taken = entries.take(object_key, input, |key, value| {
                let converted = catch_unwind(AssertUnwindSafe(|| self.convert(key, value)));
                let converted = converted.unwrap_or_else(|panic| Err(panicked(&*panic)));
                converted.inspect_err(|_| _ = entries.key.write_json(key, &mut failed_key))
            });
            taken.map_err(|reason| match failed_key.is_empty() {
                true => heading.mismatch(reason),
                false => RestoreError::Migration {
                    collection: self.collection.name().to_owned(),
                    key: String::from_utf8_lossy(&failed_key).into_owned(),
                    reason: reason.to_string(),
                },
            })
        })?;
        heading.set_counters(self.collection);
        Ok(())
    }

    fn convert(&mut self, key: &[u8], value: &[u8]) -> Result<(), ValueError> {
        let [(key_type, key_plan), (value_type, value_plan)] = &self.route.readers;
        let entry = (
            (key_type.read)(key_plan, key)?,
            (value_type.read)(value_plan, value)?,
        );
        let migrations = self.route.migrations.iter();
        let (key, value) = migrations.fold(entry, |(key, value), step| (step.convert)(key, value));
        let (place, value) = (self.contents.store)(key, value).map_err(ValueError::new)?;
        let collection = &mut *self.collection;
        // SAFETY: the value has the type that the collection was declared with.
        let is_new = unsafe {
            match (place, collection.declared.kind) {
                (Place::Object(index), Kind::Array { .. }) => {
                    collection.fill_element(index as usize, value);
                    true
                }
                (Place::Object(key), _) => {
                    collection.fill_entry(key, value).map_err(ValueError::new)? != 0
                }
                (Place::Sorted(key), _) => collection.fill_sorted(&key, value),
            }
        };
        if !is_new {
            return Err(ValueError::new("another entry has the same new key"));
        }
        Ok(())
    }
}

fn panicked(panic: &(dyn Any + Send)) -> ValueError {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    ValueError::new(format_args!(
        "it panicked: {}",
        text.unwrap_or("no message")
    ))
}
