//! A replica's one port.

use std::io;
use std::net::SocketAddr;

use mio::net::TcpListener;

use super::resolve::Directory;

pub(crate) struct Listener {
    pub(super) socket: TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    /// Binds the first of the address's meanings that this host has.
    pub fn bind(address: &str, directory: &Directory) -> io::Result<Listener> {
        let mut failure = io::ErrorKind::AddrNotAvailable.into();
        for candidate in directory.resolve(address)? {
            match TcpListener::bind(candidate) {
                Ok(socket) => return Listener::new(socket),
                // Moving on would leave two processes behind one name.
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub fn adopt(socket: std::net::TcpListener, directory: &Directory) -> io::Result<Listener> {
        directory.permitted(vec![socket.local_addr()?])?;
        socket.set_nonblocking(true)?;
        Listener::new(TcpListener::from_std(socket))
    }

    fn new(socket: TcpListener) -> io::Result<Listener> {
        // With the usual backlog of 128, a burst of clients waits a second for each lost SYN.
        socket2::SockRef::from(&socket).listen(4096)?;
        Ok(Listener {
            address: socket.local_addr()?,
            socket,
        })
    }
}
