//! Listening sockets with a bound on their connections.

use std::fs::File;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rustix::io::Errno;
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
    /// A further condition for a new connection.
    pub admits: fn(&TcpStream) -> bool,
    /// Without a descriptor a connection cannot even be refused, and would wait in silence.
    spare: Option<File>,
}

fn spare() -> Option<File> {
    File::open("/dev/null").ok()
}

fn is_out_of_files(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::MFILE | Errno::NFILE)
    )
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
            admits: |_| true,
            spare: spare(),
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
                Err(error) if is_out_of_files(&error) && self.refuse_with_spare() => continue,
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            while self.connections.try_join_next().is_some() {}
            if self.connections.len() >= self.connections_max || !(self.admits)(&stream) {
                self.refuse(stream);
            } else if stream.set_nodelay(true).is_ok() {
                self.connections.spawn(serve(stream));
            }
        }
    }

    fn refuse(&self, stream: TcpStream) {
        // It does not block, and a new socket has room for it.
        let _ = (stream.into_std()).and_then(|mut it| it.write_all(self.refusal));
    }

    /// Refuses the next connection, if one waits. False if even that cannot be done.
    fn refuse_with_spare(&mut self) -> bool {
        self.spare = None;
        let next = (self.socket).poll_accept(&mut Context::from_waker(Waker::noop()));
        let refused = next.map_ok(|(stream, _)| self.refuse(stream));
        self.spare = spare();
        !matches!(refused, Poll::Ready(Err(_)))
    }

    /// Accepts no more, and gives the connections `patience` to end.
    pub async fn close(mut self, patience: Duration) {
        drop(self.socket);
        let ended = async { while self.connections.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(patience, ended).await;
    }
}
