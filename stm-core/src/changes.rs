//! What a schema says about its past: migrations, versions, renames and removals.

use std::any::{Any, TypeId, type_name};
use std::collections::BTreeMap;

use crate::error::SchemaError;
use crate::layout::{CollectionKind, TypeLayout};
use crate::shape::ValueError;
use crate::shape::fingerprint::fingerprint;
use crate::shape::plan::Plan;
use crate::shape::samples::Samples;
use crate::value::bucket::Bucket;
use crate::value::codec::Owned;
use crate::value::encoding::{Unstorable, Value, as_stored};
use crate::value::inline::pack;
use crate::value::key::Key;

/// A key or a value on its way through migrations.
pub(crate) type Erased = Box<dyn Any>;

/// A key or value type.
#[derive(Clone, Copy)]
pub(crate) struct Type {
    id: TypeId,
    name: &'static str,
    pub(crate) layout: fn(&Samples) -> TypeLayout,
    pub(crate) read: fn(&Plan, &[u8]) -> Result<Erased, ValueError>,
}

impl Type {
    pub(crate) fn of<T: Value>() -> Self {
        Self {
            id: TypeId::of::<T>(),
            name: type_name::<T>(),
            layout: TypeLayout::of::<T>,
            read: |plan, mut bytes| Ok(Box::new(plan.take::<T>(&mut bytes)?)),
        }
    }
}

pub(crate) fn unerase<T: 'static>(erased: Erased) -> T {
    *erased
        .downcast()
        .expect("the types of a chain of migrations were checked")
}

/// The types with which a collection is declared.
pub(crate) struct Contents {
    pub(crate) kind: CollectionKind,
    pub(crate) key: Type,
    pub(crate) value: Type,
    /// Makes an entry into a word of the collection, and says where it goes.
    pub(crate) store: fn(Erased, Erased) -> Result<(Place, Owned), Unstorable>,
}

pub(crate) enum Place {
    Object(u64),
    /// In an ordered map.
    Sorted(Key),
}

impl Contents {
    pub(crate) fn of<K: Value + Eq, V: Value>(kind: CollectionKind) -> Self {
        let store = |key, value| {
            let (key, value) = (
                as_stored::<K>(unerase(key))?,
                as_stored::<V>(unerase(value))?,
            );
            Ok(match pack(&key) {
                Some(word) => (Place::Object(word), Owned::new(value)),
                None => (
                    Place::Object(fingerprint(&key)),
                    Owned::new(Bucket::single(key, value)),
                ),
            })
        };
        Self {
            kind,
            key: Type::of::<K>(),
            value: Type::of::<V>(),
            store,
        }
    }

    pub(crate) fn sorted<K: Value + Ord, V: Value>() -> Self {
        Self {
            kind: CollectionKind::OrderedMap,
            key: Type::of::<K>(),
            value: Type::of::<V>(),
            store: |key, value| {
                let place = Place::Sorted(Key::checked::<K>(&unerase(key))?);
                Ok((place, Owned::new(as_stored::<V>(unerase(value))?)))
            },
        }
    }
}

type Convert = dyn Fn(Erased, Erased) -> (Erased, Erased) + Send;

/// Converts the entries of a collection from the version before to `version`.
pub(crate) struct Migration {
    pub(crate) collection: String,
    pub(crate) version: u32,
    /// The old type and the new, if it converts keys.
    pub(crate) keys: Option<[Type; 2]>,
    pub(crate) values: [Type; 2],
    pub(crate) convert: Box<Convert>,
}

#[derive(Default)]
pub(crate) struct Changes {
    pub(crate) migrations: Vec<Migration>,
    pub(crate) versions: Vec<(String, u32)>,
    /// A former name, and the next name or `None` for a removal.
    pub(crate) successors: Vec<(String, Option<String>)>,
}

impl Changes {
    /// The migrations of a collection that lead on from `version`, in order.
    pub(crate) fn after(&self, name: &str, version: u32) -> Vec<&Migration> {
        let leads_on = |step: &&Migration| step.collection == name && step.version > version;
        let mut chain: Vec<_> = self.migrations.iter().filter(leads_on).collect();
        chain.sort_by_key(|step| step.version);
        chain
    }

    pub(crate) fn version(&self, name: &str) -> u32 {
        let versions = self.stated().filter(|stated| stated.0 == name);
        versions.fold(1, |highest, stated| highest.max(stated.1))
    }

    fn stated(&self) -> impl Iterator<Item = (&str, u32)> {
        let migrated = self
            .migrations
            .iter()
            .map(|step| (&*step.collection, step.version));
        migrated.chain(
            self.versions
                .iter()
                .map(|(name, version)| (&**name, *version)),
        )
    }

    /// The name after all renames, or `None` after a removal.
    pub(crate) fn present_name<'a>(&'a self, mut name: &'a str) -> Option<&'a str> {
        // A cycle ends at some former name, which `check` refuses.
        for _ in 0..self.successors.len() {
            match self.successors.iter().find(|(former, _)| former == name) {
                Some((_, next)) => name = next.as_deref()?,
                None => break,
            }
        }
        Some(name)
    }

    pub(crate) fn check(&self, declared: &BTreeMap<&str, &Contents>) -> Result<(), SchemaError> {
        let refuse = |name: &str, reason: String| {
            Err(SchemaError::Change {
                collection: name.to_owned(),
                reason,
            })
        };
        for (position, (former, _)) in self.successors.iter().enumerate() {
            if declared.contains_key(&**former) {
                return refuse(former, "it is renamed or removed, and also declared".into());
            }
            if self.successors[..position]
                .iter()
                .any(|other| other.0 == *former)
            {
                return refuse(former, "it is renamed or removed twice".into());
            }
            if let Some(name) = self
                .present_name(former)
                .filter(|name| !declared.contains_key(name))
            {
                return refuse(former, format!("its new name `{name}` is not declared"));
            }
        }
        for (name, version) in self.stated() {
            let Some(contents) = declared.get(name) else {
                return refuse(
                    name,
                    "it has a migration or a version, and is not declared".into(),
                );
            };
            if version == 0 {
                return refuse(name, "its versions start at 1".into());
            }
            self.check_chain(name, contents)
                .or_else(|reason| refuse(name, reason))?;
        }
        Ok(())
    }

    /// Walks back from the declared types, through each migration's result to its argument.
    fn check_chain(&self, name: &str, contents: &Contents) -> Result<(), String> {
        let (mut version, mut key, mut value) = (self.version(name), contents.key, contents.value);
        for step in self.after(name, 0).into_iter().rev() {
            if step.version < 2 {
                return Err(
                    "it starts at version 1, so its first migration is to version 2".into(),
                );
            } else if step.version > version {
                return Err(format!("it has two migrations to version {}", step.version));
            } else if step.version < version {
                return Err(format!("it lacks a migration to version {version}"));
            } else if step.keys.is_some() && !contents.kind.has_keys() {
                return Err("it is not a map, so it has no keys to migrate".into());
            }
            for (needed, types) in [(&mut key, step.keys), (&mut value, Some(step.values))] {
                let Some([old, new]) = types else { continue };
                if new.id != needed.id {
                    let (given, needed) = (new.name, needed.name);
                    return Err(format!(
                        "its migration to version {version} gives `{given}` where `{needed}` is needed"
                    ));
                }
                *needed = old;
            }
            version -= 1;
        }
        Ok(())
    }
}
