//! What a type looks like to postcard, and reading bytes that another version of it wrote.
//!
//! Postcard is positional, so bytes alone cannot tell `i64` from `u64`, or one order of fields from
//! another. A [`Shape`] is kept beside the bytes instead. A [`Resolver`] matches the writer's shape
//! with the reader's by name, as Avro does, and a [`Projection`] writes for an older reader.

#![deny(unsafe_code)]

pub(crate) mod cursor;
pub(crate) mod depth;
pub(crate) mod digest;
mod display;
mod error;
pub(crate) mod fingerprint;
pub(crate) mod graph;
pub(crate) mod json;
mod key;
mod pass;
pub(crate) mod plan;
mod probe;
mod project;
mod resolve;
pub(crate) mod samples;
pub(crate) mod scalar;
mod stored;
pub(crate) mod tape;
pub(crate) mod trace;

pub use depth::{LEVELS_MAX, TooDeep};
pub use error::{Mismatch, ValueError};
pub use fingerprint::check_depth;
pub use graph::Shape;
pub use plan::Rules;
pub use project::{Projection, project};
pub use resolve::Resolver;
