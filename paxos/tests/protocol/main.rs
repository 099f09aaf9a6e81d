//! The pure core, on a scripted network in virtual time.

mod barriers;
mod decoding;
mod disk;
mod elections;
mod founding;
mod harness;
mod membership;
mod random;
mod replication;
mod seeding;
mod snapshots;
