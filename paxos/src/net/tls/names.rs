//! The names of certificate files, and the names inside them.
//!
//! The DNS names are never looked up. They name roles instead of hosts, so that a replica keeps
//! its certificate when it moves.

use std::path::{Path, PathBuf};

use crate::net::handshake::Party;

pub(super) const AUTHORITY: &str = "ca";
/// Carried by every replica besides its own, for callers that know only an address.
pub(super) const ANY_REPLICA: &str = "replica.htr.invalid";

pub(super) fn stem(party: Party) -> String {
    match party {
        Party::Replica(id) => format!("replica-{id}"),
        Party::Client => "client".into(),
        Party::Admin => "admin".into(),
    }
}

pub(super) fn dns_name(party: Party) -> String {
    format!("{}.htr.invalid", stem(party))
}

pub(super) fn certificate_path(dir: &Path, stem: &str) -> PathBuf {
    dir.join(format!("{stem}.pem"))
}

pub(super) fn key_path(dir: &Path, stem: &str) -> PathBuf {
    dir.join(format!("{stem}.key"))
}
