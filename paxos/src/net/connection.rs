//! One connection: frames in, frames out, and the times at which it last showed life.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use mio::event::Event;
use mio::{Interest, Registry, Token};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::closed::CloseReason;
use super::frame::{Decoder, Frame, Kind, LONG_BYTES_MIN};
use super::handshake::{Party, PingInterval, Refusal, Welcome};
use super::outbox::Outbox;
use super::stream::Stream;

/// mio promises a new event only after `WouldBlock`. But epoll(7) documents that a short read
/// drains a stream just as well, which saves a system call for every message.
const SHORT_READ_DRAINS: bool = cfg!(target_os = "linux");

/// While long frames are coming, so much is read to learn the length of the next.
const OPENING_BYTES: usize = 4096;

pub(super) struct Connection {
    stream: Stream,
    decoder: Decoder,
    inbox: VecDeque<Frame>,
    /// Reported once the frames before it have been taken.
    failure: Option<CloseReason>,
    pub outbox: Outbox,
    readable: bool,
    writable: bool,
    hung_up: bool,
    expects_long_frame: bool,
    pub heard_at: Instant,
    pub wrote_at: Instant,
    /// Known once the handshake is done.
    ping_interval: Option<Duration>,
}

impl Connection {
    pub fn new(
        now: Instant,
        mut stream: Stream,
        registry: &Registry,
        token: Token,
        frame_bytes_max: usize,
    ) -> io::Result<Connection> {
        registry.register(
            &mut stream.socket,
            token,
            Interest::READABLE | Interest::WRITABLE,
        )?;
        Ok(Connection {
            stream,
            decoder: Decoder::new(frame_bytes_max),
            inbox: VecDeque::new(),
            failure: None,
            outbox: Outbox::default(),
            readable: false,
            writable: false,
            hung_up: false,
            expects_long_frame: false,
            heard_at: now,
            wrote_at: now,
            ping_interval: None,
        })
    }

    /// Closing alone leaves the socket registered while a forked child still holds it.
    pub fn deregister(&mut self, registry: &Registry) {
        let _ = registry.deregister(&mut self.stream.socket);
    }

    pub fn handle_event(&mut self, event: &Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
        self.readable |= event.is_readable() || self.hung_up;
        self.writable |= event.is_writable();
    }

    /// Reads once, unless earlier frames still wait. True if bytes came and completed no frame.
    pub fn fill(&mut self, now: Instant, scratch: &mut [u8]) -> bool {
        if !self.may_read() {
            return false;
        }
        let read = self.stream.read(scratch, |bytes| {
            Ok(self.decoder.feed(bytes, &mut self.inbox)?)
        });
        self.note_read(now, read.map(|it| it.map(|len| len == scratch.len())))
    }

    /// The same for a peer, whose long frames go from the socket straight into their own buffers.
    pub fn fill_from_peer(&mut self, now: Instant, mut scratch: &mut [u8]) -> bool {
        if !self.may_read() || !self.stream.is_plain() {
            return self.fill(now, scratch);
        }
        let mut has_read = false;
        if !self.decoder.is_in_long_frame() {
            if self.expects_long_frame {
                scratch = &mut scratch[..OPENING_BYTES];
            }
            has_read = self.fill(now, scratch);
            // Short frames that come in bulk need the whole of `scratch` again.
            self.expects_long_frame &= !self.readable;
            self.expects_long_frame |=
                (self.inbox.iter()).any(|it| it.payload.len() >= LONG_BYTES_MIN);
        }
        if self.decoder.is_in_long_frame() && self.may_read() {
            self.expects_long_frame = true;
            let read = |buffer: &mut _| self.stream.read_into(buffer);
            let read = self.decoder.feed_in_place(read, &mut self.inbox);
            has_read |= self.note_read(now, read.unwrap_or_else(|error| Err(error.into())));
        }
        has_read && self.inbox.is_empty()
    }

    fn may_read(&self) -> bool {
        self.readable && self.inbox.is_empty() && self.failure.is_none()
    }

    /// `read` says whether the buffer was filled. True if bytes came and completed no frame.
    fn note_read(&mut self, now: Instant, read: Result<Option<bool>, CloseReason>) -> bool {
        match read {
            Ok(Some(is_filled)) => {
                self.heard_at = now;
                // An end of stream behind the data raises no second event.
                self.readable = is_filled || self.hung_up || !SHORT_READ_DRAINS;
                return self.inbox.is_empty();
            }
            Ok(None) => self.readable = false,
            Err(reason) => self.failure = Some(reason),
        }
        false
    }

    /// The next frame that has been read, pings aside.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, CloseReason> {
        while let Some(frame) = self.inbox.pop_front() {
            if frame.kind != Kind::Ping || self.ping_interval.is_none() {
                return Ok(Some(frame));
            }
        }
        self.failure.take().map_or(Ok(None), Err)
    }

    /// Whether there is input that no further event will announce.
    pub fn has_input(&self) -> bool {
        self.readable || !self.inbox.is_empty() || self.failure.is_some()
    }

    pub fn has_output(&self) -> bool {
        !self.outbox.is_empty() || self.stream.wants_write()
    }

    /// Whether output waits because the socket refused it.
    pub fn is_blocked(&self) -> bool {
        !self.writable && self.has_output()
    }

    pub fn has_hung_up(&self) -> bool {
        self.hung_up
    }

    pub fn may_act_as(&self, party: Party) -> bool {
        self.stream.may_act_as(party)
    }

    /// Writes until nothing is left or the socket is full.
    pub fn flush(&mut self, now: Instant) -> Result<(), CloseReason> {
        while self.writable && self.has_output() {
            match self.stream.write(&mut self.outbox)? {
                Some(0) => break,
                Some(_) => self.wrote_at = now,
                None => self.writable = false,
            }
        }
        Ok(())
    }

    /// Queues the preamble and this side's first frame.
    pub fn send_handshake(&mut self, kind: Kind, message: &impl Serialize) {
        let payload = postcard::to_stdvec(message).expect("plain data encodes into a vector");
        self.outbox.push_preamble();
        self.outbox.push_copy(kind, &payload, &[]);
    }

    /// Ends the handshake.
    pub fn start_pinging(&mut self, interval: PingInterval) {
        self.ping_interval = Some(interval.duration());
    }

    /// When the other side next needs a sign of life.
    pub fn ping_due_at(&self) -> Option<Instant> {
        self.wrote_at
            .checked_add(self.ping_interval.filter(|_| !self.has_output())?)
    }

    pub fn ping_if_due(&mut self, now: Instant) {
        if self.ping_due_at().is_some_and(|due| due <= now) {
            self.outbox.shrink();
            self.inbox.shrink_to_fit();
            self.outbox.push_copy(Kind::Ping, &[], &[]);
        }
    }

    /// Fails if nothing has come for `timeout`. Unread input counts, for we may have been paused.
    pub fn check_alive(&self, now: Instant, timeout: Duration) -> Result<(), CloseReason> {
        if now - self.heard_at >= timeout && !self.has_input() && !self.has_unannounced_input() {
            return Err(CloseReason::TimedOut(timeout));
        }
        Ok(())
    }

    fn has_unannounced_input(&self) -> bool {
        self.stream.socket.peek(&mut [0]).is_ok()
    }

    pub fn buffered_bytes(&self) -> usize {
        let inbox_bytes: usize = self.inbox.iter().map(|frame| frame.payload.len()).sum();
        self.decoder.held_bytes() + inbox_bytes + self.outbox.len_bytes()
    }
}

/// Bytes after the known fields are ignored: there a later version says what more it speaks.
pub(super) fn decode<T: DeserializeOwned>(frame: &Frame, kind: Kind) -> Result<T, CloseReason> {
    match postcard::from_bytes(&frame.payload) {
        Ok(message) if frame.kind == kind => Ok(message),
        _ => Err(CloseReason::Violation("its first frame is no handshake")),
    }
}

/// Reads the answer to a hello.
pub(super) fn decode_answer(frame: &Frame) -> Result<Welcome, CloseReason> {
    match frame.kind {
        Kind::Refusal => Err(decode::<Refusal>(frame, Kind::Refusal)?.into()),
        _ => decode(frame, Kind::Welcome),
    }
}
