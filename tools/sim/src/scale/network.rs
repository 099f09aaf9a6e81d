//! Full-duplex links to one switch. A frame waits for its sender's link, and then for the delay.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use htr_paxos::Time;

use super::profile::{Profile, nanos};

/// The transport's own prefix on each frame.
const FRAME_PREFIX_BYTES: usize = 5;
/// Ethernet, IP and TCP headers, charged once a write.
const WRITE_OVERHEAD_BYTES: usize = 78;
/// The time constant of the real transport's load meter.
const LOAD_MEMORY: Duration = Duration::from_millis(250);

/// The frames of one write to a socket. They arrive together.
pub struct Write {
    pub from: usize,
    pub frames: Vec<Bytes>,
}

impl Write {
    pub fn len_bytes(&self) -> usize {
        let frames = self.frames.iter();
        frames.map(|frame| FRAME_PREFIX_BYTES + frame.len()).sum()
    }
}

/// The latest writes to a peer that fit its socket's buffer together, and when each has left.
#[derive(Clone, Default)]
struct Socket {
    writes: VecDeque<(Time, usize)>,
    len_bytes: usize,
}

#[derive(Default)]
struct Host {
    sockets: Vec<Socket>,
    link_free_at: Time,
    /// Until then, some socket refuses writes.
    blocked_until: Time,
    load: f64,
    load_as_of: Time,
    inbox: BTreeMap<(Time, u64), Write>,
}

impl Host {
    fn advance_load(&mut self, now: Time) {
        if self.load == 0.0 && self.blocked_until <= self.load_as_of {
            self.load_as_of = now;
            return;
        }
        let kept = |span: Duration| (-span.div_duration_f64(LOAD_MEMORY)).exp();
        let unblocked = self.blocked_until.clamp(self.load_as_of, now);
        self.load = 1.0 - (1.0 - self.load) * kept(unblocked - self.load_as_of);
        self.load *= kept(now - unblocked);
        self.load_as_of = now;
    }
}

pub struct Network {
    hosts: Vec<Host>,
    delay: Duration,
    byte_ns: f64,
    socket_buffer_bytes: usize,
    writes: u64,
}

impl Network {
    pub fn new(hosts: usize, profile: &Profile) -> Self {
        let host = |_| Host {
            sockets: vec![Socket::default(); hosts],
            ..Host::default()
        };
        Network {
            hosts: (0..hosts).map(host).collect(),
            delay: nanos(profile.link_delay_ns),
            byte_ns: 8e3 / profile.link_mbit_per_s,
            socket_buffer_bytes: profile.socket_buffer_bytes,
            writes: 0,
        }
    }

    /// Returns when the write arrives.
    pub fn send(&mut self, now: Time, to: usize, write: Write) -> Time {
        let (len_bytes, host) = (write.len_bytes(), &mut self.hosts[write.from]);
        let on_link = nanos((len_bytes + WRITE_OVERHEAD_BYTES) as f64 * self.byte_ns);
        host.link_free_at = host.link_free_at.max(now) + on_link;
        host.advance_load(now);

        let socket = &mut host.sockets[to];
        socket.writes.push_back((host.link_free_at, len_bytes));
        socket.len_bytes += len_bytes;
        while socket.len_bytes > self.socket_buffer_bytes
            && let Some((left_at, len_bytes)) = socket.writes.pop_front()
        {
            socket.len_bytes -= len_bytes;
            host.blocked_until = host.blocked_until.max(left_at);
        }

        let arrival = host.link_free_at + self.delay;
        self.writes += 1;
        self.hosts[to].inbox.insert((arrival, self.writes), write);
        arrival
    }

    pub fn next_arrival(&self, host: usize) -> Time {
        let first = self.hosts[host].inbox.first_key_value();
        first.map_or(Time::NEVER, |((time, _), _)| *time)
    }

    pub fn receive(&mut self, now: Time, host: usize) -> Option<Write> {
        let first = self.hosts[host].inbox.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    /// The recent share of time in which one of the host's sockets refused writes.
    pub fn load(&mut self, now: Time, host: usize) -> f32 {
        self.hosts[host].advance_load(now);
        self.hosts[host].load as f32
    }
}
