//! A lock-free multiversion object store with exact certification.
//!
//! One [`Writer`] commits, and any number of threads run transactions on snapshots without waiting
//! for it. The crate knows nothing of networks, but it is made to be replicated: a run can be
//! turned into bytes, and writers that are given the same bytes in the same order stay equal.
//!
//! | Run | Where | Writes | Can conflict |
//! |---|---|---|---|
//! | [`View`] | any thread | no | no |
//! | [`Tx`] | any thread | once its descriptor is certified | yes |
//! | [`Exclusive`] | on the writer | when it commits | no |
//!
//! A [`Schema`] declares the collections: [`Var`], [`Array`], [`Map`], [`OrderedMap`], [`Queue`] and
//! [`Heap`]. When their types change, [`Writer::compare`] says how the program fits the stored
//! [`Layout`].
//!
//! ```
//! use htr_stm_core::{Conflict, RunId, Schema, Scratch};
//!
//! let mut schema = Schema::new();
//! let accounts = schema.array("accounts", 3, |_| 100_i64);
//! let mut writer = schema.build()?;
//! let store = writer.store();
//! let before = store.view();
//!
//! // Two optimistic runs take money from the same account.
//! let mut scratch = Scratch::default();
//! let mut descriptors = [Vec::new(), Vec::new()];
//! for (to, descriptor) in (1..).zip(&mut descriptors) {
//!     let mut tx = store.begin(&mut scratch, RunId(to as u128));
//!     accounts.update(&mut tx, 0, |balance| balance - 70)?;
//!     accounts.update(&mut tx, to, |balance| balance + 70)?;
//!     tx.encode(descriptor)?;
//! }
//!
//! // The first commits, so the second has read a balance that is out of date.
//! writer.certify(&descriptors[0])??.apply()?;
//! assert_eq!(writer.certify(&descriptors[1])?.err(), Some(Conflict));
//!
//! assert!(accounts.iter(&store.view()).eq([30, 170, 100]));
//! assert!(accounts.iter(&before).eq([100, 100, 100]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![allow(unsafe_code)]

mod adapter;
mod changes;
mod checkpoint;
mod collections;
mod committer;
mod descriptor;
mod engine;
mod error;
mod exclusive;
mod hash;
mod id;
mod layout;
mod platform;
mod pool;
mod read_log;
mod run;
mod schema;
mod scratch;
#[doc(hidden)]
pub mod shape;
mod store;
mod upgrade;
mod value;
mod watch;
mod wire;
mod writer;

#[doc(hidden)]
pub use adapter::Adapter;
pub use checkpoint::write::Checkpoint;
pub use collections::array::Array;
pub use collections::heap::{Heap, Link};
pub use collections::index::{Index, IndexRange, Indexable};
pub use collections::map::Map;
pub use collections::ordered_map::{OrderedMap, Range};
pub use collections::prefix::Prefix;
pub use collections::queue::Queue;
pub use collections::var::Var;
pub use error::{Conflict, DescriptorError, EncodeError, RestoreError, SchemaError};
pub use exclusive::Exclusive;
pub use id::{Clock, ObjectId, RunId};
pub use layout::{CollectionKind, CollectionLayout, Layout};
#[doc(hidden)]
pub use run::borrowed::{ExclusiveMut, TxMut};
#[doc(hidden)]
pub use run::ending::{Ending, Ends};
pub use run::source::{Read, ReadResult, Sink, Source, Write};
pub use run::tx::Tx;
pub use run::view::View;
pub use schema::Schema;
pub use scratch::Scratch;
pub use shape::{Mismatch, Shape};
pub use store::{Store, StoreStats};
pub use upgrade::compare::Fit;
pub use upgrade::dump::{DumpError, dump};
#[doc(hidden)]
pub use upgrade::migrate::Migrated;
pub use value::encoding::Value;
pub use value::reference::Ref;
#[doc(hidden)]
pub use watch::{Watches, read_set::ReadSet, write_set::WriteSet};
pub use writer::{Certified, Writer};

/// How arrays are allocated and prefetched, so that a benchmark's baseline can do the same.
pub mod memory {
    pub use crate::platform::{Words, prefetch};
    pub use crate::run::gather::AHEAD as PREFETCH_DISTANCE;
}
