//! One replica's sans-IO logic, with no thread, socket, file or clock of its own.
//!
//! A request passes these stages in order:
//!
//! | Stage | What happens |
//! |---|---|
//! | [`admission`] | It is counted against the limits, or refused. |
//! | [`scheduling`] | It waits for any clock, barrier or change that it needs, then for a worker. |
//! | [`execution`] | A worker runs it once, by the [`algorithm`]. |
//! | [`broadcast`] | Its message goes to the log, and it waits until that is delivered. |
//! | [`delivery`] | The applier gives the message to the [`algorithm`], on every replica. |
//! | [`reply`] | Its caller gets the result. |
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
