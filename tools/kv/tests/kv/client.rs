//! A client that keeps replies as they were sent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::harness::DEADLINE;

pub struct Client(BufReader<TcpStream>);

pub fn encode<W: AsRef<[u8]>>(words: impl IntoIterator<Item = W>) -> Vec<u8> {
    let (mut count, mut body) = (0, Vec::new());
    for word in words {
        count += 1;
        body.extend_from_slice(&bulk(word));
    }
    [format!("*{count}\r\n").into_bytes(), body].concat()
}

pub fn bulk(value: impl AsRef<[u8]>) -> Vec<u8> {
    let value = value.as_ref();
    [format!("${}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

/// The strings in a reply that holds only short lines of text.
pub fn strings(reply: &str) -> Vec<&str> {
    assert!(!reply.starts_with('-'), "{reply}");
    let lines = reply.lines();
    lines.filter(|it| !it.starts_with(['*', '$'])).collect()
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Client> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        Ok(Client(BufReader::new(stream)))
    }

    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub fn try_write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.socket().write_all(bytes.as_ref())
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_write(bytes).unwrap();
    }

    /// Sends commands, parted by `;`, in one write.
    pub fn send(&mut self, commands: &str) {
        let commands = commands.split(';').map(|it| encode(it.split_whitespace()));
        self.write(commands.collect::<Vec<_>>().concat());
    }

    pub fn try_receive(&mut self) -> io::Result<Vec<u8>> {
        let (mut reply, mut frames_left) = (Vec::new(), 1);
        while frames_left > 0 {
            frames_left -= 1;
            let start = reply.len();
            self.0.read_until(b'\n', &mut reply)?;
            let [kind, text @ .., b'\r', b'\n'] = &reply[start..] else {
                return Err(io::ErrorKind::UnexpectedEof.into());
            };
            match (kind, String::from_utf8_lossy(text).parse::<usize>()) {
                (b'*', Ok(len)) => frames_left += len,
                (b'%', Ok(len)) => frames_left += 2 * len,
                (b'$' | b'=', Ok(len)) => {
                    let mut value = vec![0; len + 2];
                    self.0.read_exact(&mut value)?;
                    reply.extend_from_slice(&value);
                }
                _ => {}
            }
        }
        Ok(reply)
    }

    pub fn receive(&mut self) -> String {
        String::from_utf8(self.try_receive().unwrap()).unwrap()
    }

    /// Sends commands as [`send`](Self::send) does, and joins their replies.
    pub fn call(&mut self, commands: &str) -> String {
        self.send(commands);
        commands.split(';').map(|_| self.receive()).collect()
    }

    /// Repeats a command that is safe to repeat, until the cluster can answer it.
    pub fn insist(&mut self, command: &str) -> String {
        crate::harness::wait_for(command, || {
            let reply = self.call(command);
            (!reply.starts_with("-TRYAGAIN") && !reply.starts_with("-UNCERTAIN")).then_some(reply)
        })
    }

    /// All that comes until the server closes.
    pub fn rest(mut self) -> String {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        String::from_utf8_lossy(&rest).into_owned()
    }

    /// Runs lines of `commands => replies`, in which `|` stands for a line end.
    #[track_caller]
    pub fn expect(&mut self, script: &str) {
        for line in script.lines().filter(|it| !it.trim().is_empty()) {
            let (commands, expected) = line.split_once(" => ").unwrap();
            let replies = self.call(commands).replace("\r\n", "|");
            assert_eq!(replies, format!("{expected}|"), "{}", commands.trim());
        }
    }
}
