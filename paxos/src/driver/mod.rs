//! The shell around a pure core: sockets, a disk thread, a clock, and hand-offs between threads.
//!
//! A [`Driver`] runs any [`Core`] on its owner's thread, and [`spawn`] gives it a thread of its
//! own. This module is for the layer above; applications use [`start`](crate::start).

mod error;
mod events;

pub use error::StartError;
pub use events::{Events, Outlet};
