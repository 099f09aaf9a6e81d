//! The I/O around a pure protocol: sockets, a disk thread, a clock, and queues between threads.
//!
//! An [`IoDriver`] runs any [`DrivenProtocol`] on its owner's thread, and [`spawn`] gives it a
//! thread of its own. This module is for the layer above; applications use [`start`](crate::start).

mod control;
mod disk_thread;
mod error;
mod events;
mod io_driver;
mod io_handover;
mod monitor;
mod network_thread;
mod node;
mod open;
mod panic;
mod retry_timer;

pub use control::Control;
pub use disk_thread::DiskStatus;
pub use error::{ChangeError, StartError};
pub use events::{EventSender, Events};
pub use io_driver::{DrivenProtocol, IoDriver};
pub use network_thread::{InputSource, IoThreads, spawn};
pub use node::{Node, start};
pub use panic::panic_message;
pub use retry_timer::RetryTimer;
