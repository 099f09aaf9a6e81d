//! Cluster files, and a replica's port as its callers see it, over loopback.

mod bad_input;
mod calls;
mod cluster_file;
mod harness;
mod node;
mod processes;
mod raw;
#[cfg(feature = "tls")]
mod tls;
