//! The pure core, on a scripted network in virtual time.

mod barriers;
mod bootstrap;
mod contests;
mod decoding;
mod disk;
mod elections;
mod harness;
mod initial_snapshots;
mod membership;
mod random;
mod replication;
mod slowness;
mod snapshots;
