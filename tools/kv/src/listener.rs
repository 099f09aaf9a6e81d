//! Listening sockets with a bound on their connections.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinSet;

/// With the usual 128, a burst of clients waits a second for each connection that is dropped.
const BACKLOG: u32 = 4096;

/// An error such as a lack of memory would come again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    connections: JoinSet<()>,
    connections_max: usize,
    /// What a connection past the bound is told.
    refusal: &'static [u8],
}

impl Listener {
    pub fn bind(
        address: SocketAddr,
        connections_max: usize,
        refusal: &'static [u8],
    ) -> io::Result<Listener> {
        let socket = match address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        // A restart must not wait for old connections. On Windows the option means another thing.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        Ok(Listener {
            address: socket.local_addr()?,
            socket: socket.listen(BACKLOG)?,
            connections: JoinSet::new(),
            connections_max,
            refusal,
        })
    }

    /// Gives each connection a task, until it is dropped.
    pub async fn serve<F>(&mut self, mut serve: impl FnMut(TcpStream) -> F) -> !
    where
        F: Future<Output = ()> + Send + 'static,
    {
        loop {
            let stream = match self.socket.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            while self.connections.try_join_next().is_some() {}
            if self.connections.len() >= self.connections_max {
                // It does not block, and a new socket has room for it.
                let _ = (stream.into_std()).and_then(|mut it| it.write_all(self.refusal));
            } else if stream.set_nodelay(true).is_ok() {
                self.connections.spawn(serve(stream));
            }
        }
    }

    /// Accepts no more, and gives the connections `patience` to end.
    pub async fn close(mut self, patience: Duration) {
        drop(self.socket);
        let ended = async { while self.connections.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(patience, ended).await;
    }
}

/// Raises the limit on open files as far as it goes, and tells how many clients it leaves room
/// for. They must never take the last: a replica that cannot open its log stops.
#[cfg(unix)]
pub fn room_for_clients() -> usize {
    use rustix::process::{Resource, getrlimit, setrlimit};

    /// For the log, the metrics, and the connections to the replica's own port.
    const FILES_KEPT: usize = 2048;

    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // If the system refuses, the old limit is used.
    let _ = setrlimit(Resource::Nofile, limit);
    let files = getrlimit(Resource::Nofile).current;
    let files = files
        .and_then(|it| it.try_into().ok())
        .unwrap_or(usize::MAX);
    files - FILES_KEPT.min(files / 2)
}

#[cfg(not(unix))]
pub fn room_for_clients() -> usize {
    usize::MAX
}
