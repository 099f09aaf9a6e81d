//! The wire format, written from its documentation and not from the library's code.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::harness::{DEADLINE, NAME};

pub const PREAMBLE: &[u8] = b"HTR\0\x01\0\0\0";
pub const HELLO: u8 = 1;
pub const WELCOME: u8 = 2;
pub const REFUSAL: u8 = 3;
pub const PING: u8 = 4;
pub const MESSAGE: u8 = 5;
pub const CALL: u8 = 6;
pub const REPLY: u8 = 7;

pub fn header(kind: u8, len_bytes: u32, checksum: u32) -> Vec<u8> {
    let mut header = [
        &len_bytes.to_le_bytes()[..],
        &checksum.to_le_bytes(),
        &[kind],
    ]
    .concat();
    header.extend_from_slice(&crc32fast::hash(&header).to_le_bytes()[..3]);
    header
}

pub fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
    [
        &header(kind, payload.len() as u32, crc32fast::hash(payload)),
        payload,
    ]
    .concat()
}

pub fn call(id: u64, request: &[u8]) -> Vec<u8> {
    frame(CALL, &[&id.to_le_bytes(), request].concat())
}

/// Numbers below 128 take one byte. The hello asks for a ping every 100 ms.
fn hello(from: &[u8], process: u8) -> Vec<u8> {
    let (any_replica, any_cluster_id, name) = (0, 0, [1, NAME.len() as u8]);
    let payload = [
        from,
        &[any_replica],
        &name,
        NAME.as_bytes(),
        &[any_cluster_id, process, 100],
    ];
    [PREAMBLE, &frame(HELLO, &payload.concat())].concat()
}

pub fn client_hello() -> Vec<u8> {
    hello(&[1], 0)
}

pub fn peer_hello(id: u8, process: u8) -> Vec<u8> {
    hello(&[0, id], process)
}

pub struct Raw(pub TcpStream);

impl Raw {
    pub fn connect(address: &str) -> Raw {
        let socket = TcpStream::connect(address).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        Raw(socket)
    }

    /// Sends a hello, and returns the kind of the answer.
    pub fn greet(&mut self, hello: &[u8]) -> u8 {
        self.send(hello);
        let mut preamble = [0; 8];
        self.0.read_exact(&mut preamble).unwrap();
        assert_eq!(preamble, PREAMBLE);
        self.receive().0
    }

    pub fn welcomed(address: &str, hello: &[u8]) -> Raw {
        let mut raw = Raw::connect(address);
        assert_eq!(raw.greet(hello), WELCOME);
        raw
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut header = [0; 12];
        self.0.read_exact(&mut header).unwrap();
        let mut payload = vec![0; u32::from_le_bytes(*header.first_chunk().unwrap()) as usize];
        self.0.read_exact(&mut payload).unwrap();
        assert_eq!(frame(header[8], &payload)[..12], header);
        (header[8], payload)
    }

    /// Waits until the replica closes the connection, and returns what came before.
    #[track_caller]
    pub fn expect_close(mut self) -> Vec<u8> {
        let (start, mut rest) = (std::time::Instant::now(), Vec::new());
        let mut buffer = [0; 4096];
        loop {
            assert!(start.elapsed() < DEADLINE, "the connection stays open");
            match self.0.read(&mut buffer) {
                Ok(0) => return rest,
                Ok(len) => rest.extend_from_slice(&buffer[..len]),
                Err(error) if error.kind() == ErrorKind::ConnectionReset => return rest,
                Err(error) => panic!("the connection stays open: {error}"),
            }
        }
    }
}
