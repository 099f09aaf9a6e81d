//! The pure core, on a scripted network in virtual time.

mod batching;
mod harness;
mod once;
mod random;
