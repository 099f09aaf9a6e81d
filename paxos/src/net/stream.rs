//! A socket that carries bytes, plain or in TLS.

use std::io::{self, Read};

use mio::net::TcpStream;
use rustix::buffer::spare_capacity;

use super::closed::CloseReason;
use super::handshake::Party;
use super::outbox::Outbox;
use super::tls::Session;

/// What the kernel may hold beyond the bytes that are already on the wire.
#[cfg(target_os = "linux")]
const UNSENT_BYTES_MAX: u32 = 128 << 10;

pub(super) struct Stream {
    pub socket: TcpStream,
    tls: Option<Session>,
}

impl Stream {
    pub fn new(socket: TcpStream, tls: Option<Session>) -> io::Result<Stream> {
        socket.set_nodelay(true)?;
        // Otherwise the kernel queues megabytes behind a slow link, and never refuses a write.
        // It is only a hint, so a kernel without the option is no reason to fail.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&socket).set_tcp_notsent_lowat(UNSENT_BYTES_MAX);
        Ok(Stream { socket, tls })
    }

    /// Reads once and passes the plain text on. Returns how much of `scratch` the socket filled,
    /// or `None` if it had nothing.
    pub fn read(
        &mut self,
        scratch: &mut [u8],
        mut sink: impl FnMut(&[u8]) -> Result<(), CloseReason>,
    ) -> Result<Option<usize>, CloseReason> {
        let Some(len_bytes) = unless_blocked(|| self.socket.read(scratch))? else {
            return Ok(None);
        };
        match &mut self.tls {
            _ if len_bytes == 0 => return Err(CloseReason::Ended),
            Some(tls) => tls.decrypt(&scratch[..len_bytes], sink)?,
            None => sink(&scratch[..len_bytes])?,
        }
        Ok(Some(len_bytes))
    }

    pub fn is_plain(&self) -> bool {
        self.tls.is_none()
    }

    /// Reads a plain stream once, into the spare capacity of `buffer`. Returns whether that was
    /// filled, or `None` if the socket had nothing.
    pub fn read_into(&mut self, buffer: &mut Vec<u8>) -> Result<Option<bool>, CloseReason> {
        // `Read` would need the buffer zeroed first, which costs as much as the copy that this saves.
        let read = || {
            Ok(rustix::io::read(
                &self.socket,
                spare_capacity(&mut *buffer),
            )?)
        };
        match unless_blocked(read)? {
            Some(0) => Err(CloseReason::Ended),
            read => Ok(read.map(|_| buffer.len() == buffer.capacity())),
        }
    }

    /// Writes once. Returns how much the socket took, or `None` if it is full.
    pub fn write(&mut self, outbox: &mut Outbox) -> io::Result<Option<usize>> {
        unless_blocked(|| match &mut self.tls {
            Some(tls) => tls.write(outbox, &mut self.socket),
            None => outbox.write_to(&mut self.socket),
        })
    }

    /// Whether TLS has records of its own to send.
    pub fn wants_write(&self) -> bool {
        self.tls.as_ref().is_some_and(Session::wants_write)
    }

    /// Whether the other side may act as `party`. Without TLS anybody may.
    pub fn may_act_as(&self, party: Party) -> bool {
        self.tls.as_ref().is_none_or(|tls| tls.is_issued_to(party))
    }
}

fn unless_blocked(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<Option<usize>> {
    loop {
        match call() {
            Ok(len_bytes) => return Ok(Some(len_bytes)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            Err(error) => return Err(error),
        }
    }
}
