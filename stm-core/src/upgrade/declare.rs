//! How a programmer says what has changed.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::changes::{Migration, Type, unerase};
use crate::layout::{CollectionLayout, Layout};
use crate::schema::Schema;
use crate::shape::Shape;
use crate::value::encoding::Value;
use crate::writer::Writer;

impl Schema {
    /// Converts the values of a collection from the version before `version`.
    ///
    /// Every collection starts at version 1, and migrations run one after another from the stored
    /// version on. `Old` is matched with the stored values by name. `convert` must be deterministic.
    /// Once the data has reached `version` this does nothing.
    ///
    /// ```
    /// # let mut schema = htr_stm_core::Schema::new();
    /// let mills = schema.map::<String, i64>("balances");
    /// schema.migrate("balances", 2, |cents: i64| cents * 10);
    /// # schema.build().unwrap();
    /// ```
    pub fn migrate<Old: Value, New: Value>(
        &mut self,
        name: &str,
        version: u32,
        convert: impl Fn(Old) -> New + Send + 'static,
    ) -> &mut Self {
        self.changes.migrations.push(Migration {
            collection: name.into(),
            version,
            keys: None,
            values: [Type::of::<Old>(), Type::of::<New>()],
            convert: Box::new(move |key, value| (key, Box::new(convert(unerase(value))))),
        });
        self
    }

    /// Like [`Schema::migrate`], for the keys and values of a map. It fails if two keys become one.
    pub fn migrate_entries<OldKey: Value, Old: Value, NewKey: Value, New: Value>(
        &mut self,
        name: &str,
        version: u32,
        convert: impl Fn(OldKey, Old) -> (NewKey, New) + Send + 'static,
    ) -> &mut Self {
        self.changes.migrations.push(Migration {
            collection: name.into(),
            version,
            keys: Some([Type::of::<OldKey>(), Type::of::<NewKey>()]),
            values: [Type::of::<Old>(), Type::of::<New>()],
            convert: Box::new(move |key, value| {
                let (key, value) = convert(unerase(key), unerase(value));
                (Box::new(key), Box::new(value))
            }),
        });
        self
    }

    /// States the version of a collection, in place of migrations that have been deleted.
    pub fn version(&mut self, name: &str, version: u32) -> &mut Self {
        self.changes.versions.push((name.into(), version));
        self
    }

    /// Gives the contents of a stored collection `old` to the one declared as `new`.
    ///
    /// Migrations go by the new name. Once `old` is no longer stored this does nothing.
    pub fn rename(&mut self, old: &str, new: &str) -> &mut Self {
        self.changes.successors.push((old.into(), Some(new.into())));
        self
    }

    /// Deletes a stored collection that is no longer declared. Once it is gone this does nothing.
    pub fn remove(&mut self, name: &str) -> &mut Self {
        self.changes.successors.push((name.into(), None));
        self
    }

    /// Gives a valid value of a type that checks what it decodes.
    ///
    /// Shapes are found by offering values to `Deserialize`. A type that rejects them all hides the
    /// elements after it in a tuple, and the defaults of the fields after it in a struct.
    pub fn sample<T: Serialize>(&mut self, value: T) -> &mut Self {
        self.samples.add(&value);
        self
    }

    /// The shape of any type, traced with the samples.
    #[doc(hidden)]
    pub fn shape_of<T: DeserializeOwned>(&self) -> Shape {
        Shape::traced::<T>(&self.samples)
    }

    /// Traces the types of all the collections.
    pub fn layout(&self) -> Layout {
        let collections = self.typed().map(|(name, contents)| CollectionLayout {
            name: name.into(),
            kind: contents.kind.clone(),
            version: self.changes.version(name),
            key: (contents.key.layout)(&self.samples),
            value: (contents.value.layout)(&self.samples),
        });
        Layout::new(collections.collect())
    }
}

impl Writer {
    /// The program's own layout, whichever one the store follows.
    pub fn layout(&self) -> &Layout {
        self.layout.get_or_init(|| self.schema.layout())
    }

    /// See [`Schema::shape_of`].
    #[doc(hidden)]
    pub fn shape_of<T: DeserializeOwned>(&self) -> Shape {
        self.schema.shape_of::<T>()
    }
}
