//! What can go wrong.

use std::io;

use thiserror::Error;

use crate::shape::Mismatch;

/// Something that the run read has changed since it began. Run it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[error("the transaction conflicts with one that committed after it began")]
pub struct Conflict;

/// A value cannot be replicated: it does not encode, or does not come back from its encoding.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[error("a value in collection `{collection}` cannot be stored: {reason}")]
#[non_exhaustive]
pub struct EncodeError {
    /// The collection that was to hold the value.
    pub collection: String,
    /// What is wrong with the value.
    pub reason: String,
    pub(crate) needs_switch: bool,
}

impl EncodeError {
    /// Whether the value was refused only because the store still follows an older layout.
    #[doc(hidden)]
    pub fn needs_switch(&self) -> bool {
        self.needs_switch
    }

    pub(crate) fn new(collection: &str, reason: impl ToString) -> Self {
        Self {
            collection: collection.to_owned(),
            reason: reason.to_string(),
            needs_switch: false,
        }
    }
}

/// A descriptor cannot be used. The store is unchanged.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum DescriptorError {
    /// It names a collection that this schema lacks.
    #[error("the descriptor uses collection `{0}`, which this program does not declare")]
    UnknownCollection(String),
    /// It is in a format that this version does not know.
    #[error("the descriptor has format {0}, which this version cannot read")]
    UnknownFormat(u8),
    /// It has another idea of a collection's kind, length or value type.
    #[error("the descriptor does not fit collection `{collection}`: {reason}")]
    Mismatch {
        /// The collection's name.
        collection: String,
        /// What does not fit.
        reason: &'static str,
    },
    /// It pops more than this queue holds, so it comes from a store with other contents.
    #[error("the descriptor pops more than queue `{0}` holds")]
    QueueTooShort(String),
    /// The store lacks its contents. See [`Writer::needs_checkpoint`](crate::Writer::needs_checkpoint).
    #[error("the old program's initial contents are unknown, so the store needs a checkpoint")]
    NeedsCheckpoint,
    /// It is not a descriptor.
    #[error("the descriptor is malformed: {0}")]
    Malformed(&'static str),
}

/// A schema cannot be built.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum SchemaError {
    /// Two collections have the same name.
    #[error("two collections are named `{0}`")]
    DuplicateName(String),
    /// The system has no room for an array.
    #[error("there is not enough memory for the {len} elements of `{collection}`")]
    OutOfMemory {
        /// The array's name.
        collection: String,
        /// Its length.
        len: usize,
    },
    /// An initial value cannot be replicated.
    #[error(transparent)]
    InitialValue(#[from] EncodeError),
    /// A migration, version, rename or removal does not fit the declared collections.
    #[error("the changes to collection `{collection}` are wrong: {reason}")]
    Change {
        /// The name that the change was given.
        collection: String,
        /// What is wrong.
        reason: String,
    },
    /// This compiler names types in a way that would change the hashes of stored keys.
    #[error("this version of Rust names `HashSet` in a new way; build with an earlier one")]
    TypeNames,
}

/// A checkpoint cannot be restored. The writer keeps the store that it had.
#[derive(Debug, Error)]
#[non_exhaustive]
pub enum RestoreError {
    /// Reading failed, or the checkpoint is cut short.
    #[error("cannot read the checkpoint: {0}")]
    Io(#[from] io::Error),
    /// It holds a collection that this schema lacks.
    #[error("the checkpoint holds collection `{0}`, which this program does not declare")]
    UnknownCollection(String),
    /// It is in a format that this version does not know.
    #[error("the checkpoint has format {0}, which this version cannot read")]
    UnknownFormat(u8),
    /// It has another idea of a collection's kind, length or value type.
    #[error("the checkpoint does not fit collection `{collection}`: {reason}")]
    Mismatch {
        /// The collection's name.
        collection: String,
        /// What does not fit.
        reason: String,
    },
    /// It is not a checkpoint.
    #[error("the checkpoint is malformed: {0}")]
    Malformed(&'static str),
    /// This program cannot read the layout that it was written in.
    #[error(transparent)]
    Layout(#[from] Mismatch),
    /// One of its entries cannot be migrated.
    #[error("the migration of collection `{collection}` fails at key {key}: {reason}")]
    Migration {
        /// The collection's present name.
        collection: String,
        /// The old key, index, link or position, as JSON.
        key: String,
        /// What went wrong.
        reason: String,
    },
    /// The new store cannot be built.
    #[error(transparent)]
    Schema(#[from] SchemaError),
}

/// Bytes that break their format, before it is known whose they are.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Malformed(pub(crate) &'static str);

impl From<Malformed> for DescriptorError {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed.0)
    }
}

impl From<Malformed> for RestoreError {
    fn from(malformed: Malformed) -> Self {
        Self::Malformed(malformed.0)
    }
}
