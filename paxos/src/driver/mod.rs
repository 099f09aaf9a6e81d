//! The shell around a pure core: sockets, a disk thread, a clock, and hand-offs between threads.
//!
//! A [`Driver`] runs any [`Core`] on its owner's thread, and [`spawn`] gives it a thread of its
//! own. This module is for the layer above; applications use [`start`](crate::start).

mod control;
mod disk_thread;
mod error;
mod events;
mod loan;
mod node;
mod open;
mod panic;
mod reminder;
mod thread;
mod turn;

pub use control::Control;
pub use disk_thread::DiskStatus;
pub use error::{ChangeError, StartError};
pub use events::{Events, Outlet};
pub use node::{Node, start};
pub use panic::panic_message;
pub use reminder::Reminder;
pub use thread::{Feed, spawn};
pub use turn::{Core, Driver};
