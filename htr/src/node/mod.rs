//! One replica's logic, with no thread, socket or clock of its own.

pub(crate) mod alarm;
mod algorithm;
pub(crate) mod applier;
pub(crate) mod bodies;
mod counters;
pub(crate) mod environment;
mod gate;
pub(crate) mod load;
mod outbox;
mod queue;
pub(crate) mod registry;
pub(crate) mod request;
mod sending;
pub(crate) mod shared;
pub(crate) mod snapshot;
mod suspended;
mod sweep;
mod timers;
pub(crate) mod worker;
