//! Multi-Paxos for a program that brings its own runtime, transport and storage.
//!
//! A [`Replica`] opens no socket or file, starts no thread and reads no clock. Its owner runs this
//! loop:
//!
//! 1. Pass in what has happened: messages, finished writes and proposals.
//! 2. Carry out every [`Output`] of [`Replica::poll_output`].
//! 3. Apply the [`Event`]s of [`Replica::poll_event`] to the application's state.
//! 4. Sleep until there is input, or until [`Replica::deadline`].
//!
//! Messages and log records are opaque bytes, each with a format version and a checksum.
//!
//! - **The transport** delivers a message whole or not at all. It may lose, repeat and reorder
//!   messages. It must keep strangers out, because replicas believe what they receive.
//! - **The log** keeps records in order, each whole or not at all, and gives them back to
//!   [`Replica::start`] after a restart.
//!
//! Paxos is safe only if a promise or a vote is durable before it is sent. The types see to that:
//! the replica withholds such a message until it gets the [`Write`] back in
//! [`Replica::persisted`]. So every message may be sent at once, and a write may finish on another
//! thread while the loop goes on.
//!
//! ```
//! use std::time::Instant;
//!
//! use htr_paxos::sans_io::{Event, Output, Replica, Setup};
//! use htr_paxos::{Member, ReplicaId, Role};
//!
//! // Three replicas with vectors for logs, calls for a network, and a clock that jumps ahead.
//! let members = [0, 1, 2].map(|id| Member::new(ReplicaId(id), format!("node-{id}")));
//! let (mut now, mut logs, mut replicas) = (Instant::now(), [vec![], vec![], vec![]], vec![]);
//! for (member, log) in members.iter().zip(&logs) {
//!     replicas.push(Replica::start(Setup::new("demo", member.id, members.clone()), log, now)?);
//! }
//!
//! let (mut proposed, mut decisions) = (false, 0);
//! while decisions < 3 {
//!     for at in 0..3 {
//!         if !proposed && replicas[at].status().role == Role::Leader {
//!             proposed = replicas[at].propose("hello").is_ok();
//!         }
//!         while let Some(output) = replicas[at].poll_output(now) {
//!             match output {
//!                 Output::Send { to, message } => replicas[to.0 as usize].receive(now, message)?,
//!                 Output::Write(write) => {
//!                     logs[at].push(write.to_bytes());
//!                     replicas[at].persisted(write)?;
//!                 }
//!                 Output::Peers(_) => {}
//!             }
//!         }
//!         while let Some(event) = replicas[at].poll_event() {
//!             if let Event::Decided { value, .. } = event {
//!                 assert_eq!(value, "hello");
//!                 decisions += 1;
//!             }
//!         }
//!     }
//!     now = replicas.iter().map(Replica::deadline).min().unwrap();
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The example `own_runtime` does the same over tokio, with TCP, files and snapshots.
//!
//! # Limits
//!
//! A snapshot is held in memory, and is copied on the thread that calls the replica. These replicas
//! cannot share a cluster with those of [`start`](crate::start). Where an error speaks of a data
//! folder, it means the log.

mod envelope;
mod error;
mod event;
mod log;
mod replica;
mod setup;
mod ticket;

pub use error::{DecodeError, StartError, WrongReplica};
pub use event::{Event, Output, SnapshotRequest};
pub use log::Write;
pub use replica::Replica;
pub use setup::Setup;
