//! The crate's behaviour through its public API.

mod arguments;
mod bank;
mod callers;
mod clients;
mod decoders;
mod depot;
mod destructors;
mod deviants;
mod digests;
mod fixtures;
mod hostile;
mod lab;
mod limits;
mod model;
mod overload;
mod recovery;
mod redeploys;
mod retry;
mod sessions;
mod shop;
mod sickness;
mod skipping;
mod stopping;
mod traits;
mod transactions;
mod upgrades;
