//! A client's socket and its two buffers.

use std::io;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::memory::Reservation;
use crate::limits::{CONNECTION_BYTES_FREE, REQUEST_BYTES_MAX, UNSENT_BYTES_MAX};
use crate::resp::Protocol;

/// The least room that a read is given.
const READ_BYTES: usize = 8 << 10;

/// Closing a socket with unread input resets it, and can take the last replies with it.
const LINGER: Duration = Duration::from_secs(1);

/// Why a connection ends before its client has had all its replies.
#[derive(Debug, thiserror::Error)]
pub enum Hangup {
    #[error(transparent)]
    Socket(#[from] io::Error),
    #[error("the server's memory for clients is used up; see --client-memory")]
    Memory,
    #[error("too much was sent behind a blocked command")]
    Backlog,
}

#[derive(Default)]
struct Buffer {
    bytes: BytesMut,
    /// Stands for the allocation, which `bytes` no longer shows once it has been advanced.
    peak_bytes: usize,
}

impl Buffer {
    /// Gives back a large allocation that is no longer needed, and tells what is held.
    fn shrink(&mut self) -> usize {
        if self.peak_bytes > CONNECTION_BYTES_FREE / 4 && self.bytes.len() < READ_BYTES {
            (self.bytes, self.peak_bytes) = (BytesMut::from(&self.bytes[..]), 0);
        }
        self.peak_bytes = self.peak_bytes.max(self.bytes.len());
        self.peak_bytes
    }
}

pub struct Link {
    stream: TcpStream,
    input: Buffer,
    output: Buffer,
    received_bytes: u64,
    input_ended: bool,
    reservation: Reservation,
    /// What the connection holds outside the buffers.
    parsed_bytes: usize,
}

impl Link {
    pub fn new(stream: TcpStream, reservation: Reservation) -> Link {
        Link {
            stream,
            input: Buffer::default(),
            output: Buffer::default(),
            received_bytes: 0,
            input_ended: false,
            reservation,
            parsed_bytes: 0,
        }
    }

    pub fn socket(&self) -> &TcpStream {
        &self.stream
    }

    pub fn input(&mut self) -> &mut BytesMut {
        &mut self.input.bytes
    }

    pub fn input_ended(&self) -> bool {
        self.input_ended
    }

    /// Whether the client is known to be there still, as one that waits for an element must be.
    pub fn check_connected(&self) -> Result<(), Hangup> {
        if self.input_ended {
            // A client that has only closed its sending half gets what fits of its replies.
            let _ = self.stream.try_write(&self.output.bytes);
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        (self.input.bytes.len() <= REQUEST_BYTES_MAX)
            .then_some(())
            .ok_or(Hangup::Backlog)
    }

    /// The position in the client's stream up to which bytes have arrived.
    pub fn received_bytes(&self) -> u64 {
        self.received_bytes
    }

    /// The position up to which they have been taken from the input.
    pub fn taken_bytes(&self) -> u64 {
        self.received_bytes - self.input.bytes.len() as u64
    }

    pub fn queue_reply(&mut self, reply: &[u8], protocol: Protocol) {
        protocol.put(&mut self.output.bytes, reply);
    }

    pub fn is_flushed(&self) -> bool {
        self.output.bytes.is_empty()
    }

    pub fn has_room_for_replies(&self) -> bool {
        self.output.bytes.len() < self.allowance(UNSENT_BYTES_MAX)
    }

    pub fn has_room_to_read_ahead(&self) -> bool {
        self.input.bytes.len() < self.allowance(REQUEST_BYTES_MAX)
    }

    fn allowance(&self, usual_bytes: usize) -> usize {
        if self.reservation.is_tight() {
            CONNECTION_BYTES_FREE / 4
        } else {
            usual_bytes
        }
    }

    pub fn reservation(&self) -> &Reservation {
        &self.reservation
    }

    /// Charges the buffers, and `parsed_bytes` beside them, to the pool.
    pub fn account(&mut self, parsed_bytes: usize) -> Result<(), Hangup> {
        self.parsed_bytes = parsed_bytes;
        let held_bytes = self.input.shrink() + self.output.shrink() + parsed_bytes;
        (self.reservation.resize(held_bytes).then_some(())).ok_or(Hangup::Memory)
    }

    /// Once much has gathered, sends what the socket takes and lets other connections run.
    pub async fn flush_and_yield(&mut self) -> Result<(), Hangup> {
        if self.output.bytes.len() < CONNECTION_BYTES_FREE {
            return Ok(());
        }
        self.output.shrink();
        match self.stream.try_write(&self.output.bytes) {
            Ok(len_bytes) => self.output.bytes.advance(len_bytes),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
        self.account(self.parsed_bytes)?;
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Makes one write or, if `read` allows, one read. With neither to do it never ends. It loses
    /// nothing when it is dropped.
    pub async fn pump(&mut self, read: bool) -> Result<(), Hangup> {
        let (read, write) = (read && !self.input_ended, !self.is_flushed());
        if read {
            self.input.bytes.reserve(READ_BYTES);
        }
        let (mut reader, mut writer) = self.stream.split();
        tokio::select! {
            biased;
            written = writer.write_buf(&mut self.output.bytes), if write => drop(written?),
            len_bytes = reader.read_buf(&mut self.input.bytes), if read => match len_bytes? {
                0 => self.input_ended = true,
                len_bytes => self.received_bytes += len_bytes as u64,
            },
            else => std::future::pending().await,
        }
        self.account(self.parsed_bytes)
    }

    /// Ends the stream after `farewell`. Buffered bytes are dropped.
    pub async fn close(self, farewell: &[u8]) {
        let mut stream = self.stream;
        drop((self.input, self.output, self.reservation));
        let linger = async {
            stream.write_all(farewell).await?;
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        // The connection is over whatever comes of it.
        let _ = tokio::time::timeout(LINGER, linger).await;
    }
}
