//! Turns addresses into socket addresses, away from the thread that serves sockets.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::thread;

use crossbeam_channel::{Receiver, TryRecvError};

use super::closed::CloseReason;
use super::waker::Waker;

/// Looks up host names. It is asked anew for every attempt to connect, and may block.
pub trait Resolver: Send + Sync + 'static {
    /// The socket addresses of `host:port`, in the order in which to try them.
    fn resolve(&self, address: &str) -> io::Result<Vec<SocketAddr>>;
}

pub(crate) struct SystemResolver;

impl Resolver for SystemResolver {
    fn resolve(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        Ok(address.to_socket_addrs()?.collect())
    }
}

pub(crate) fn is_loopback(address: &SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// A resolver, and the rule for which of its answers may be used.
#[derive(Clone)]
pub(crate) struct Directory {
    pub resolver: Arc<dyn Resolver>,
    pub loopback_only: bool,
}

impl Directory {
    /// Blocks, and yields at least one address.
    pub fn resolve(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        match address.parse() {
            Ok(literal) => self.permitted(vec![literal]),
            Err(_) => self.permitted(self.resolver.resolve(address)?),
        }
    }

    pub fn permitted(&self, mut found: Vec<SocketAddr>) -> io::Result<Vec<SocketAddr>> {
        let first = *found
            .first()
            .ok_or_else(|| io::Error::other("the name has no address"))?;
        found.retain(|address| !self.loopback_only || is_loopback(address));
        if found.is_empty() {
            return Err(io::Error::other(format!(
                "{first} is beyond loopback, which needs a [tls] table or `insecure = true` in \
                 the cluster file"
            )));
        }
        Ok(found)
    }

    /// Starts a look-up, which wakes the network thread when it is done.
    pub(super) fn look_up(&self, address: &str, waker: &Waker) -> Lookup {
        let (sender, receiver) = crossbeam_channel::bounded(1);
        let is_literal = address.parse::<SocketAddr>().is_ok();
        let (directory, address, waker) = (self.clone(), address.to_owned(), waker.clone());
        let job = move || {
            let _ = sender.send(directory.resolve(&address));
            waker.wake();
        };
        if is_literal {
            job();
        } else {
            // A thread each, so that a slow name delays no other. Nobody joins it, because the
            // system's look-up cannot be interrupted. If it cannot start, the channel closes.
            let _ = thread::Builder::new().name("htr-resolve".into()).spawn(job);
        }
        Lookup(receiver)
    }
}

/// A look-up under way.
pub(super) struct Lookup(Receiver<io::Result<Vec<SocketAddr>>>);

/// The addresses that have not been tried yet.
pub(super) type Candidates = std::vec::IntoIter<SocketAddr>;

impl Lookup {
    pub fn poll(&self) -> Option<Result<Candidates, CloseReason>> {
        let result = match self.0.try_recv() {
            Ok(result) => result,
            Err(TryRecvError::Empty) => return None,
            Err(TryRecvError::Disconnected) => Err(io::Error::other("the look-up did not run")),
        };
        Some(
            result
                .map(Vec::into_iter)
                .map_err(|error| CloseReason::Unresolved(Arc::new(error))),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Fixed(&'static [&'static str]);

    impl Resolver for Fixed {
        fn resolve(&self, _: &str) -> io::Result<Vec<SocketAddr>> {
            Ok(self
                .0
                .iter()
                .map(|address| address.parse().unwrap())
                .collect())
        }
    }

    fn resolve(answers: &'static [&'static str], loopback_only: bool) -> io::Result<usize> {
        let directory = Directory {
            resolver: Arc::new(Fixed(answers)),
            loopback_only,
        };
        directory.resolve("name:1").map(|found| found.len())
    }

    #[test]
    fn a_name_beyond_loopback_yields_nothing_to_dial_unless_allowed() {
        let error = resolve(&["192.0.2.1:1"], true).unwrap_err();
        assert!(
            error.to_string().contains("192.0.2.1:1 is beyond loopback"),
            "{error}"
        );
        assert_eq!(resolve(&["192.0.2.1:1", "[::1]:1"], true).unwrap(), 1);
        assert_eq!(resolve(&["192.0.2.1:1", "[::1]:1"], false).unwrap(), 2);
        assert!(resolve(&[], false).is_err());
    }
}
