//! Runs the program at a reduced scale.

mod cluster;
mod harness;
mod runs;
mod usage;
