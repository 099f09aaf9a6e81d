//! The store through its public interface.

mod allocator;
mod checkpoints;
mod collections;
mod garbage;
mod indexes;
mod maps;
mod memory;
mod model;
mod ordered;
mod ordered_keys;
mod ordered_model;
mod released;
mod replay;
mod support;
mod threads;
mod traits;
mod values;
mod watches;
