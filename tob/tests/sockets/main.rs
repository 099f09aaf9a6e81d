//! Whole replicas on their own threads, over loopback sockets and real files.

mod admin;
mod harness;
mod inline;
mod io_handover;
mod links;
mod local;
mod order;
mod proxy;
mod recovery;
mod traits;
