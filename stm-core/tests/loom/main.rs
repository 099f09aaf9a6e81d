//! The store's real source, compiled over loom's atomics and run in every interleaving.

// The models use only part of the crate, and tables of one entry.
#![allow(unsafe_code, dead_code, unused_imports, clippy::modulo_one)]

mod models;
mod platform;

#[path = "../../src/adapter.rs"]
mod adapter;
#[path = "../../src/changes.rs"]
mod changes;
#[path = "../../src/checkpoint/mod.rs"]
mod checkpoint;
#[path = "../../src/collections/mod.rs"]
mod collections;
#[path = "../../src/committer.rs"]
mod committer;
#[path = "../../src/descriptor/mod.rs"]
mod descriptor;
#[path = "../../src/engine/mod.rs"]
mod engine;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/exclusive.rs"]
mod exclusive;
#[path = "../../src/hash.rs"]
mod hash;
#[path = "../../src/id.rs"]
mod id;
#[path = "../../src/layout.rs"]
mod layout;
#[path = "../../src/pool.rs"]
mod pool;
#[path = "../../src/read_log.rs"]
mod read_log;
#[path = "../../src/run/mod.rs"]
mod run;
#[path = "../../src/schema.rs"]
mod schema;
#[path = "../../src/scratch.rs"]
mod scratch;
#[path = "../../src/shape/mod.rs"]
mod shape;
#[path = "../../src/store.rs"]
mod store;
#[path = "../../src/value/mod.rs"]
mod value;
#[path = "../../src/watch/mod.rs"]
mod watch;
#[path = "../../src/wire.rs"]
mod wire;
#[path = "../../src/writer.rs"]
mod writer;
