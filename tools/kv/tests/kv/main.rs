//! Tests of the `htr-kv` program, through its command line and its sockets.

#![cfg(unix)]

mod auth;
mod blocking;
mod bounds;
mod client;
mod commands;
mod differential;
mod expiry;
mod faults;
mod harness;
mod metrics;
mod program;
mod scan;
#[cfg(target_os = "linux")]
mod shortages;
mod upgrade;
mod watch;
