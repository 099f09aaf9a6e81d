//! A replica on the caller's own thread.

use std::fmt;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use htr_paxos::driver::{DrivenProtocol, IoDriver};
use htr_paxos::protocol::{Change, Protocol};
use htr_paxos::rpc::Waker;
use htr_paxos::storage::SnapshotInfo;
use htr_paxos::{BarrierId, ChangeError, Config, NetworkStatus, StartError, Status};

use crate::error::SendError;
use crate::event::{Event, Seq};
use crate::protocol::Tob;

/// A replica that runs on its caller's thread, which spares each message two thread wake-ups.
/// Only the disk has a thread of its own.
///
/// Send, call [`turn`](Self::turn), take the events, and repeat. All I/O happens in `turn`, so a
/// replica that goes an election timeout without that call looks dead to its peers. Dropping it
/// frees the port and the folder at once; [`shutdown`](Self::shutdown) hands over first.
pub struct Inline {
    driver: IoDriver<Tob>,
    /// Taken from the protocol to learn that `turn` must not sleep.
    next: Option<Event>,
    stopped: bool,
}

impl Inline {
    /// Recovers the data folder and binds the port.
    pub fn start(config: Config) -> Result<Inline, StartError> {
        Ok(Inline {
            driver: IoDriver::open(config)?,
            next: None,
            stopped: false,
        })
    }

    /// Queues a message for the next [`turn`](Self::turn).
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<Seq, SendError> {
        if self.stopped {
            return Err(SendError::Stopped);
        }
        self.driver.protocol.try_send(message)
    }

    /// Sends what is queued, then waits up to `timeout` for input and handles it.
    /// It does not wait while events are ready, and may return with none.
    #[doc(alias = "poll")]
    pub fn turn(&mut self, timeout: Duration) {
        if self.stopped {
            return;
        }
        self.driver.read_clock();
        self.driver.flush();
        if self.next.is_none() {
            self.next = self.driver.protocol.poll_event();
        }
        self.driver.send();
        // What this input causes leaves in the next call, in one write with the caller's messages.
        match self.driver.receive(if self.next.is_some() {
            Duration::ZERO
        } else {
            timeout
        }) {
            Ok(()) => self.driver.flush(),
            Err(cause) => (self.next, self.stopped) = (Some(Tob::stopped(cause)), true),
        }
    }

    /// The next event, if one is ready. After [`Event::Stopped`], drop the replica.
    #[inline]
    pub fn try_recv(&mut self) -> Option<Event> {
        let event = match self.next.take() {
            None if !self.stopped => self.driver.protocol.poll_event(),
            held => held,
        };
        self.stopped |= matches!(event, Some(Event::Stopped(_)));
        event
    }

    /// See [`Broadcast::barrier`](crate::Broadcast::barrier).
    #[doc(alias = "read_index")]
    pub fn barrier(&mut self, id: BarrierId) {
        self.driver.protocol.barrier(id);
    }

    /// Answers an [`Event::TakeSnapshot`].
    pub fn snapshot_written(&mut self, result: io::Result<SnapshotInfo>) {
        let now = self.driver.now();
        self.driver.protocol.handle_snapshot_written(now, result);
    }

    /// On the leader: begins a change. The status shows when it has happened.
    pub fn administer(&mut self, change: Change) -> Result<(), ChangeError> {
        if self.stopped {
            return Err(ChangeError::Stopped);
        }
        self.driver.administer(change)
    }

    /// Lets other threads end the present or the next [`turn`](Self::turn).
    pub fn waker(&self) -> Waker {
        self.driver.waker().clone()
    }

    /// This replica's view of itself and its cluster. It allocates.
    pub fn status(&self) -> Status {
        self.driver.protocol.status()
    }

    /// What is wrong with it, and with its peers as far as it can tell.
    pub fn problems(&self) -> &[htr_paxos::Problem] {
        self.driver.problems()
    }

    /// The state of its connections.
    pub fn network_status(&self) -> NetworkStatus {
        self.driver.network_status()
    }

    /// Where it listens.
    pub fn local_address(&self) -> SocketAddr {
        self.driver.local_address()
    }

    /// Stops the replica. A leader hands over first, for an election timeout at most.
    pub fn shutdown(mut self) {
        self.driver.read_clock();
        if let Ok(due) = self.driver.begin_leader_transfer() {
            while !self.stopped
                && self.driver.now() < due
                && !self.driver.has_transferred_leadership()
            {
                while self.try_recv().is_some() {}
                self.turn(due - self.driver.now());
            }
        }
        self.driver.close();
    }
}

impl fmt::Debug for Inline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inline")
            .field("address", &self.local_address())
            .finish_non_exhaustive()
    }
}
