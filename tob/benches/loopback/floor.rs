//! The least that any replication must do over these sockets, as a yardstick for this machine.

use std::hint::black_box;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

use crate::MESSAGE;

struct Link {
    socket: mio::net::TcpStream,
    unsent: Vec<u8>,
    acknowledged_bytes: u64,
}

pub struct Floor {
    poll: Poll,
    events: Events,
    links: [Link; 2],
    sent: u64,
}

/// Answers each read with the count of bytes so far, until the leader goes.
fn follow(mut socket: TcpStream) {
    let (mut buffer, mut total_bytes) = (vec![0; 512 << 10], 0u64);
    socket.set_nodelay(true).unwrap();
    while let Ok(len_bytes @ 1..) = socket.read(&mut buffer) {
        total_bytes += len_bytes as u64;
        let _ = socket.write_all(&total_bytes.to_le_bytes());
    }
}

impl Floor {
    pub fn start() -> Floor {
        let poll = Poll::new().unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let links = [0, 1].map(|index| {
            let socket = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let follower = listener.accept().unwrap().0;
            thread::spawn(move || follow(follower));
            socket
                .set_nodelay(true)
                .and(socket.set_nonblocking(true))
                .unwrap();
            let mut socket = mio::net::TcpStream::from_std(socket);
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry()
                .register(&mut socket, Token(index), interest)
                .unwrap();
            Link {
                socket,
                unsent: Vec::new(),
                acknowledged_bytes: 0,
            }
        });
        Floor {
            poll,
            events: Events::with_capacity(4),
            links,
            sent: 0,
        }
    }

    pub fn run(&mut self, in_flight: u64, total: u64) -> Duration {
        let (start, end, mut batch) = (Instant::now(), self.sent + total, Vec::new());
        while self.delivered() < end {
            batch.clear();
            while self.sent < end.min(self.delivered() + in_flight) {
                batch.extend_from_slice(black_box(&MESSAGE));
                self.sent += 1;
            }
            self.links.iter_mut().for_each(|link| link.write(&batch));
            let _ = self.poll.poll(&mut self.events, None);
            for event in self.events.iter().filter(|event| event.is_readable()) {
                self.links[event.token().0].read();
            }
        }
        start.elapsed()
    }

    fn delivered(&self) -> u64 {
        let [first, second] = &self.links;
        first.acknowledged_bytes.max(second.acknowledged_bytes) / MESSAGE.len() as u64
    }
}

impl Link {
    fn write(&mut self, batch: &[u8]) {
        let mut offer = |bytes: &[u8]| match self.socket.write(bytes) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            result => result.unwrap(),
        };
        if !self.unsent.is_empty() {
            self.unsent.extend_from_slice(batch);
            let taken_bytes = offer(&self.unsent);
            self.unsent.drain(..taken_bytes);
        } else if !batch.is_empty() {
            self.unsent.extend_from_slice(&batch[offer(batch)..]);
        }
    }

    fn read(&mut self) {
        let mut counts = [0; 4096];
        while let Ok(len_bytes @ 1..) = self.socket.read(&mut counts) {
            let (whole, []) = counts[..len_bytes].as_chunks() else {
                panic!("a count was split")
            };
            self.acknowledged_bytes = u64::from_le_bytes(whole[whole.len() - 1]);
            if len_bytes < counts.len() {
                break;
            }
        }
    }
}
