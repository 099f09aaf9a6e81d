//! Stands in for the TLS types when the feature `tls` is off.
//!
//! Loading credentials then fails, so no value of these types can exist.

use std::io;
use std::path::Path;

use mio::net::TcpStream;

use super::error::TlsError;
use crate::net::handshake::Party;
use crate::net::outbox::Outbox;
use crate::types::ReplicaId;

pub(crate) enum Credentials {}

impl Credentials {
    pub fn load(_: &Path, _: Party) -> Result<Credentials, TlsError> {
        Err(TlsError::NotBuilt)
    }

    pub fn expiry(&self) -> Option<std::time::SystemTime> {
        match *self {}
    }

    pub fn accept(&self) -> Result<Session, TlsError> {
        match *self {}
    }

    pub fn dial(&self, _: Option<ReplicaId>) -> Result<Session, TlsError> {
        match *self {}
    }
}

pub(crate) enum Session {}

impl Session {
    pub fn decrypt<E>(&mut self, _: &[u8], _: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        match *self {}
    }

    pub(in crate::net) fn write(&mut self, _: &mut Outbox, _: &mut TcpStream) -> io::Result<usize> {
        match *self {}
    }

    pub fn wants_write(&self) -> bool {
        match *self {}
    }

    pub fn is_issued_to(&self, _: Party) -> bool {
        match *self {}
    }
}
