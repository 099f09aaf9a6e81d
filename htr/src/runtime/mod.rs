//! The shell around the pipeline: threads, the system's clocks, the port, and the public handle.

mod applying;
pub(crate) mod builder;
#[cfg(feature = "metrics-0_25")]
mod metrics;
mod port;
pub(crate) mod replica;
pub(crate) mod threads;
