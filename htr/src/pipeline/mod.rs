//! One replica's logic, with no thread, socket, file or clock of its own.
//!
//! A request passes these stages in order:
//!
//! | Stage | What happens |
//! |---|---|
//! | [`admission`] | It is counted against the limits, or refused. |
//! | [`scheduling`] | It waits for a worker, and first for a clock, a barrier or a change if it must. |
//! | [`execution`] | A worker gives it one turn of the [`algorithm`]. |
//! | [`broadcast`] | Its message goes to the log, and it waits for that to come back. |
//! | [`delivery`] | The applier gives the message to the [`algorithm`], on every replica. |
//! | [`reply`] | Its caller is told. |
//!
//! A request that must run again, after a conflict or a `retry`, goes back to scheduling.
//! [`subscriptions`] makes a request for each run of a subscribed query, and [`time`] broadcasts one
//! for each timer that is due.

pub(crate) mod admission;
mod algorithm;
mod broadcast;
pub(crate) mod delivery;
pub(crate) mod execution;
mod reply;
mod scheduling;
pub(crate) mod subscriptions;
mod time;

// What the stages share.
mod alarm;
mod comparison_timer;
pub(crate) mod context;
mod current;
pub(crate) mod environment;
pub(crate) mod instance;
mod local_file;
pub(crate) mod oracle;
pub(crate) mod stages;
mod sweep;
mod window;
