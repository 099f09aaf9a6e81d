//! The caller's side: one connection at a time, driven by the caller's own thread.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use mio::net::TcpStream;
use mio::{Events, Poll, Token};

use super::handler::CallId;
use crate::net::closed::CloseReason;
use crate::net::connection::{Connection, decode_answer};
use crate::net::frame::{FRAME_BYTES_MAX, Frame, Kind};
use crate::net::handshake::{CallerKind, Hello, PingInterval, ProcessId};
use crate::net::resolve::{Candidates, Directory, Lookup, Resolver, SystemResolver};
use crate::net::stream::Stream;
use crate::net::tls::{Credentials, TlsError};
use crate::net::waker::Waker;
use crate::types::{ClusterId, ReplicaId};

const SOCKET: Token = Token(0);
const READ_BYTES_MAX: usize = 64 << 10;

/// What has happened to a [`Dialer`]'s connection.
#[derive(Debug)]
#[non_exhaustive]
pub enum DialEvent {
    /// A replica has accepted the connection.
    #[non_exhaustive]
    Connected {
        /// Its id.
        replica: ReplicaId,
        /// Its cluster's name.
        name: String,
        /// Its cluster's identity, if it knows it yet.
        cluster: Option<ClusterId>,
    },
    /// A call was answered.
    Reply(CallId, Bytes),
    /// A call is larger than the replica takes, and was not sent. The connection stays.
    TooLarge {
        /// The call.
        call: CallId,
        /// The limit.
        max_bytes: usize,
    },
    /// The connection has ended or failed. If it was never `Connected`, no call was sent.
    Closed(CloseReason),
}

enum State {
    Closed,
    Resolving {
        lookup: Lookup,
        since: Instant,
    },
    Greeting {
        connection: Connection,
        since: Instant,
        rest: Candidates,
    },
    Open {
        connection: Connection,
        call_bytes_max: usize,
    },
}

/// Makes calls to one replica at a time. Nothing moves except in [`turn`](Dialer::turn).
pub struct Dialer {
    poll: Poll,
    events: Events,
    waker: Waker,
    scratch: Vec<u8>,
    directory: Directory,
    tls: Option<Credentials>,
    timeout: Duration,
    name: Option<String>,
    role: CallerKind,
    state: State,
    /// Calls that wait for the replica's welcome.
    held: Vec<(CallId, Vec<u8>)>,
    happened: Vec<DialEvent>,
}

impl Dialer {
    /// A dialer with no connection.
    pub fn new() -> io::Result<Dialer> {
        let poll = Poll::new()?;
        Ok(Dialer {
            waker: Waker::new(&poll)?,
            poll,
            events: Events::with_capacity(4),
            scratch: vec![0; READ_BYTES_MAX],
            directory: Directory {
                resolver: Arc::new(SystemResolver),
                loopback_only: false,
            },
            tls: None,
            timeout: Duration::from_secs(2),
            name: None,
            role: CallerKind::Client,
            state: State::Closed,
            held: Vec::new(),
            happened: Vec::new(),
        })
    }

    /// Gives up a look-up, a handshake or a silent replica after this long: 2 s by default, and
    /// half a second at least. Set it before connecting, for the replica paces its pings by it.
    pub fn set_timeout(&mut self, timeout: Duration) {
        self.timeout = timeout.clamp(Duration::from_millis(500), Duration::from_secs(1 << 20));
    }

    /// Replaces the system's look-up of host names.
    pub fn set_resolver(&mut self, resolver: Arc<dyn Resolver>) {
        self.directory.resolver = resolver;
    }

    /// Later connections use TLS, with the certificate for `role` from the folder `dir`.
    pub fn set_tls(&mut self, dir: impl AsRef<Path>, role: CallerKind) -> Result<(), TlsError> {
        self.tls = Some(Credentials::load(dir.as_ref(), role.into())?);
        Ok(())
    }

    /// Lets other threads end the present or the next [`turn`](Self::turn).
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Drops the present connection and starts another, to a replica of the cluster `name`.
    pub fn connect(&mut self, address: &str, name: Option<&str>, role: CallerKind) {
        self.disconnect();
        (self.name, self.role) = (name.map(str::to_owned), role);
        let lookup = self.directory.look_up(address, &self.waker);
        self.state = State::Resolving {
            lookup,
            since: Instant::now(),
        };
    }

    /// Drops the present connection and its unsent calls. No further event concerns it.
    pub fn disconnect(&mut self) {
        self.state = State::Closed;
        self.held.clear();
        self.happened.clear();
    }

    /// Queues a call. It may precede `Connected`; with no connection under way it is dropped.
    /// The caller bounds what it has outstanding.
    pub fn send(&mut self, call: CallId, request: &[u8]) {
        match &mut self.state {
            State::Closed => {}
            State::Resolving { .. } | State::Greeting { .. } => {
                self.held.push((call, request.to_vec()));
            }
            State::Open { call_bytes_max, .. } if request.len() > *call_bytes_max => {
                self.happened.push(DialEvent::TooLarge {
                    call,
                    max_bytes: *call_bytes_max,
                });
            }
            State::Open { connection, .. } => {
                connection
                    .outbox
                    .push_copy(Kind::Call, &call.0.to_le_bytes(), request);
            }
        }
    }

    /// Sends what is queued, waits up to `timeout`, and appends what happened to `events`.
    /// It may return early with nothing. Call it regularly, for it also sends the pings.
    #[doc(alias = "poll")]
    pub fn turn(&mut self, timeout: Duration, events: &mut Vec<DialEvent>) {
        if let Err(reason) = self.try_turn(timeout) {
            self.fail(reason);
        }
        events.append(&mut self.happened);
    }

    fn try_turn(&mut self, timeout: Duration) -> Result<(), CloseReason> {
        let now = Instant::now();
        if let Some(connection) = self.connection() {
            connection.ping_if_due(now);
            connection.flush(now)?;
        }
        let timeout = self
            .next_deadline(now)
            .map_or(timeout, |due| timeout.min(due - now));
        self.waker.wait(&mut self.poll, &mut self.events, timeout)?;
        let now = Instant::now();
        if let State::Greeting { connection, .. } | State::Open { connection, .. } = &mut self.state
        {
            let own = self.events.iter().filter(|event| event.token() == SOCKET);
            own.for_each(|event| connection.handle_event(event));
            connection.fill(now, &mut self.scratch);
        }
        while let Some(frame) = self.connection().map_or(Ok(None), Connection::next_frame)? {
            self.handle_frame(frame)?;
        }
        self.check_progress(now)
    }

    fn connection(&mut self) -> Option<&mut Connection> {
        match &mut self.state {
            State::Greeting { connection, .. } | State::Open { connection, .. } => Some(connection),
            State::Closed | State::Resolving { .. } => None,
        }
    }

    fn next_deadline(&mut self, now: Instant) -> Option<Instant> {
        if !self.happened.is_empty() || self.connection().is_some_and(|c| c.has_input()) {
            return Some(now);
        }
        match &self.state {
            State::Closed => None,
            State::Resolving { since, .. } | State::Greeting { since, .. } => {
                Some(*since + self.timeout)
            }
            State::Open { connection, .. } => connection
                .ping_due_at()
                .into_iter()
                .chain([connection.heard_at + self.timeout])
                .min(),
        }
    }

    fn check_progress(&mut self, now: Instant) -> Result<(), CloseReason> {
        if let State::Resolving { lookup, .. } = &self.state
            && let Some(found) = lookup.poll()
        {
            self.dial_next(found?, CloseReason::Ended);
        }
        match &self.state {
            State::Resolving { since, .. } | State::Greeting { since, .. }
                if now - *since >= self.timeout =>
            {
                Err(CloseReason::TimedOut(self.timeout))
            }
            State::Open { connection, .. } => connection.check_alive(now, self.timeout),
            _ => Ok(()),
        }
    }

    fn handle_frame(&mut self, mut frame: Frame) -> Result<(), CloseReason> {
        if matches!(self.state, State::Greeting { .. }) {
            return self.handle_answer(&frame);
        }
        if frame.kind != Kind::Reply {
            return Err(CloseReason::Violation("a frame that is no reply"));
        }
        let call = CallId::split_from(&mut frame.payload)?;
        self.happened.push(DialEvent::Reply(call, frame.payload));
        Ok(())
    }

    fn handle_answer(&mut self, frame: &Frame) -> Result<(), CloseReason> {
        let welcome = decode_answer(frame)?;
        if let State::Greeting { mut connection, .. } =
            std::mem::replace(&mut self.state, State::Closed)
        {
            connection.start_pinging(welcome.ping);
            let call_bytes_max = welcome.frame_bytes_max.saturating_sub(CallId::BYTES);
            self.state = State::Open {
                connection,
                call_bytes_max,
            };
        }
        let (replica, name, cluster) = (welcome.replica, welcome.name, welcome.cluster);
        self.happened.push(DialEvent::Connected {
            replica,
            name,
            cluster,
        });
        for (call, request) in std::mem::take(&mut self.held) {
            self.send(call, &request);
        }
        Ok(())
    }

    /// A name's next address is tried only if nobody answered at this one.
    fn fail(&mut self, reason: CloseReason) {
        let rest = match (std::mem::replace(&mut self.state, State::Closed), &reason) {
            (State::Greeting { rest, .. }, CloseReason::Io(_) | CloseReason::TimedOut(_)) => rest,
            _ => Candidates::default(),
        };
        self.dial_next(rest, reason);
    }

    fn dial_next(&mut self, mut rest: Candidates, mut last_failure: CloseReason) {
        let since = Instant::now();
        while let Some(address) = rest.next() {
            match self.dial(since, address) {
                Ok(connection) => {
                    return self.state = State::Greeting {
                        connection,
                        since,
                        rest,
                    };
                }
                Err(reason) => last_failure = reason,
            }
        }
        self.state = State::Closed;
        self.held.clear();
        self.happened.push(DialEvent::Closed(last_failure));
    }

    fn dial(&self, now: Instant, address: SocketAddr) -> Result<Connection, CloseReason> {
        let tls = self.tls.as_ref().map(|tls| tls.dial(None)).transpose()?;
        let stream = Stream::new(TcpStream::connect(address)?, tls)?;
        let mut connection =
            Connection::new(now, stream, self.poll.registry(), SOCKET, FRAME_BYTES_MAX)?;
        let hello = Hello {
            from: self.role.into(),
            to: None,
            name: self.name.clone(),
            cluster: None,
            process: ProcessId::default(),
            ping: PingInterval::for_timeout(self.timeout),
        };
        connection.send_handshake(Kind::Hello, &hello);
        Ok(connection)
    }
}

impl std::fmt::Debug for Dialer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Dialer")
            .field("role", &self.role)
            .finish_non_exhaustive()
    }
}
