//! Notices a client whose machine has gone without closing the connection.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

const PROBES: u32 = 3;

/// The whole seconds of silence after which a connection fails.
#[derive(Clone, Copy, Debug)]
pub struct Keepalive(u64);

impl Keepalive {
    pub fn parse(text: &str) -> Result<Keepalive, String> {
        let span = humantime::parse_duration(text).map_err(|error| error.to_string())?;
        // The system counts in seconds, and needs one before each probe and one after the last.
        match span.as_secs() {
            seconds @ 4..=3600 => Ok(Keepalive(seconds)),
            _ => Err("it must be from 4s to 1h".to_owned()),
        }
    }

    pub fn enable(self, stream: &TcpStream) -> io::Result<()> {
        let gap = Duration::from_secs((self.0 / 6).max(1));
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(self.0) - gap * PROBES)
            .with_interval(gap)
            .with_retries(PROBES);
        SockRef::from(stream).set_tcp_keepalive(&probes)
    }

    /// No probe is sent while a reply is unacknowledged, so that needs a limit of its own. It also
    /// ends a live client that leaves its replies unread, and so is on only while one is blocked.
    #[cfg(target_os = "linux")]
    pub fn limit_replies(self, stream: &TcpStream, on: bool) -> io::Result<()> {
        SockRef::from(stream).set_tcp_user_timeout(on.then_some(Duration::from_secs(self.0)))
    }

    #[cfg(not(target_os = "linux"))]
    pub fn limit_replies(self, _: &TcpStream, _: bool) -> io::Result<()> {
        Ok(())
    }
}
