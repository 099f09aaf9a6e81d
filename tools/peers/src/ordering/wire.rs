//! A lean transport for the rows that bring none.
//!
//! A turn costs one write for each peer with output, one wait, and one read for each peer with
//! input. A frame is a head and any number of attachments, which are log entries: large ones
//! go from the log to the socket without a copy. There is no checksum and no reconnecting.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{self, Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::{Buf, Bytes};
use htr_tob::rpc::BusyPoll;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::closed_loop::{REPLICAS, TICK};

const SHARED_BYTES_MIN: usize = 2048;
const INBOX_BYTES: usize = 1 << 20;
const SLICES_MAX: usize = 64;

/// One replica's connections. Replicas are numbered from 0.
pub struct Wire {
    pub me: usize,
    poll: Poll,
    busy_poll: BusyPoll,
    events: Events,
    links: [Option<Link>; REPLICAS],
    tick_at: Instant,
}

/// Three wires, connected to each other. They poll before they sleep as `tob` does, for `poll_time`.
pub fn mesh(poll_time: Duration) -> Result<Vec<Wire>> {
    let wires = (0..REPLICAS).map(|me| Wire::new(me, poll_time));
    let mut wires = wires.collect::<Result<Vec<_>>>()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    for a in 0..REPLICAS {
        for b in 0..a {
            wires[a].attach(b, net::TcpStream::connect(listener.local_addr()?)?)?;
            wires[b].attach(a, listener.accept()?.0)?;
        }
    }
    Ok(wires)
}

impl Wire {
    fn new(me: usize, poll_time: Duration) -> Result<Wire> {
        Ok(Wire {
            me,
            busy_poll: BusyPoll::new(poll_time),
            poll: Poll::new()?,
            events: Events::with_capacity(REPLICAS),
            links: Default::default(),
            tick_at: Instant::now() + TICK,
        })
    }

    fn attach(&mut self, peer: usize, socket: net::TcpStream) -> Result<()> {
        socket.set_nodelay(true)?;
        socket.set_nonblocking(true)?;
        let mut socket = TcpStream::from_std(socket);
        let interest = Interest::READABLE | Interest::WRITABLE;
        (self.poll.registry()).register(&mut socket, Token(peer), interest)?;
        self.links[peer] = Some(Link {
            socket,
            chunks: VecDeque::new(),
            tail: Vec::new(),
            inbox: vec![0; INBOX_BYTES],
            inbox_bytes: 0,
        });
        Ok(())
    }

    /// Queues a frame, whose head `encode` appends to the buffer.
    pub fn send(
        &mut self,
        to: usize,
        attachments: &[Bytes],
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let link = self.links[to].as_mut().context("no such peer")?;
        let start = link.tail.len();
        link.tail.extend([0; 8]);
        encode(&mut link.tail)?;
        let head_bytes = link.tail.len() - start - 8;
        let rest_bytes: usize = attachments.iter().map(|it| 4 + it.len()).sum();
        link.tail[start..][..4].copy_from_slice(&length(4 + head_bytes + rest_bytes));
        link.tail[start + 4..][..4].copy_from_slice(&length(head_bytes));
        attachments.iter().for_each(|it| link.attach(it));
        Ok(())
    }

    /// Writes what is queued, waits for a tick at most, and hands over each frame that came.
    pub fn turn(&mut self, mut handle: impl FnMut(Frame<'_>) -> Result<()>) -> Result<()> {
        self.links.iter_mut().flatten().try_for_each(Link::write)?;
        let waited = self.busy_poll.wait(TICK, |timeout| {
            self.poll.poll(&mut self.events, Some(timeout))?;
            Ok(!self.events.is_empty())
        });
        match waited {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            other => other?,
        }
        for event in self.events.iter().filter(|event| event.is_readable()) {
            if let Some(link) = &mut self.links[event.token().0] {
                link.read(&mut handle)?;
            }
        }
        Ok(())
    }

    /// Whether a tick has passed since this last said so.
    pub fn has_ticked(&mut self) -> bool {
        let now = Instant::now();
        let is_due = now >= self.tick_at;
        if is_due {
            self.tick_at = now + TICK;
        }
        is_due
    }
}

/// A head, and an iterator over the attachments.
pub struct Frame<'a> {
    pub head: &'a [u8],
    rest: &'a [u8],
}

impl<'a> Iterator for Frame<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        cut(&mut self.rest)
    }
}

fn length(len_bytes: usize) -> [u8; 4] {
    (len_bytes as u32).to_le_bytes()
}

/// Takes a length and so many bytes off the front, if they are all there.
fn cut<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len_bytes, rest) = bytes.split_first_chunk()?;
    let (piece, rest) = rest.split_at_checked(u32::from_le_bytes(*len_bytes) as usize)?;
    *bytes = rest;
    Some(piece)
}

struct Link {
    socket: TcpStream,
    chunks: VecDeque<Bytes>,
    /// Output that follows the chunks.
    tail: Vec<u8>,
    inbox: Vec<u8>,
    inbox_bytes: usize,
}

impl Link {
    fn attach(&mut self, attachment: &Bytes) {
        self.tail.extend(length(attachment.len()));
        if attachment.len() < SHARED_BYTES_MIN {
            self.tail.extend_from_slice(attachment);
        } else {
            let before = Bytes::copy_from_slice(&self.tail);
            self.chunks.extend([before, attachment.clone()]);
            self.tail.clear();
        }
    }

    fn write(&mut self) -> Result<()> {
        while !self.chunks.is_empty() || !self.tail.is_empty() {
            let Some(mut written_bytes) = unless_blocked(self.write_once())? else {
                break;
            };
            while let Some(chunk) = self.chunks.pop_front_if(|it| it.len() <= written_bytes) {
                written_bytes -= chunk.len();
            }
            match self.chunks.front_mut() {
                Some(chunk) => chunk.advance(written_bytes),
                None => drop(self.tail.drain(..written_bytes)),
            }
        }
        Ok(())
    }

    fn write_once(&mut self) -> io::Result<usize> {
        if self.chunks.is_empty() {
            return self.socket.write(&self.tail);
        }
        let pieces = self.chunks.iter().map(|it| &it[..]).chain([&self.tail[..]]);
        let slices: Vec<_> = pieces.take(SLICES_MAX).map(IoSlice::new).collect();
        self.socket.write_vectored(&slices)
    }

    fn read(&mut self, handle: &mut impl FnMut(Frame<'_>) -> Result<()>) -> Result<()> {
        loop {
            if self.inbox_bytes == self.inbox.len() {
                self.inbox.resize(2 * self.inbox.len(), 0);
            }
            let room = &mut self.inbox[self.inbox_bytes..];
            let Some(read_bytes) = unless_blocked(self.socket.read(room))? else {
                return Ok(());
            };
            ensure!(read_bytes > 0, "a peer closed its connection");
            // With epoll a short read drains the socket, which spares the read that would fail.
            let is_drained = cfg!(target_os = "linux") && read_bytes < room.len();
            let end = self.inbox_bytes + read_bytes;
            let mut unread = &self.inbox[..end];
            while let Some(mut rest) = cut(&mut unread) {
                let head = cut(&mut rest).context("a frame has no head")?;
                handle(Frame { head, rest })?;
            }
            self.inbox_bytes = unread.len();
            if self.inbox_bytes < end {
                self.inbox.copy_within(end - self.inbox_bytes..end, 0);
            }
            if is_drained {
                return Ok(());
            }
        }
    }
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
