//! The crate's behaviour through its public API.

mod callers;
mod clients;
mod destructors;
mod digests;
mod lab;
mod limits;
mod model;
mod recovery;
mod retry;
mod sessions;
mod shop;
mod traits;
mod transactions;
mod upgrades;
