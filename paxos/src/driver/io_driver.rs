//! Connects a pure protocol to the transport, the disk and the clock.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::disk_thread::{DiskStatus, DiskThread};
use super::error::{ChangeError, StartError};
use super::monitor::Monitor;
use super::open::{Parts, open, random};
use crate::config::{Cluster, Config};
use crate::disk::Boot;
use crate::error::{ChangeRefusal, Fatal};
use crate::net::{Input, NetworkStatus, Transport, Waker};
use crate::problem::Problem;
use crate::protocol::{Change, Protocol};
use crate::settings::Settings;
use crate::types::{Member, ReplicaId, Slot, Time};

/// What a driver needs to know of a protocol beyond its inputs and outputs.
pub trait DrivenProtocol: Protocol<Event: Send> + Send + 'static {
    /// Makes the state of a replica that starts.
    fn start(
        id: ReplicaId,
        members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Self;

    /// The memory that an event holds besides itself.
    fn weight_bytes(event: &Self::Event) -> usize;

    /// The slot that an event brings the application to.
    fn slot(event: &Self::Event) -> Option<Slot>;

    /// The event that reports a failure.
    fn stopped(cause: Fatal) -> Self::Event;

    /// Whether this is such an event.
    fn is_stopped(event: &Self::Event) -> bool;
}

/// One replica with its I/O. Each iteration of its loop is [`flush`](Self::flush), taking the
/// protocol's events, [`send`](Self::send) and [`receive`](Self::receive).
pub struct IoDriver<P> {
    /// The logic, which the owner gives input and takes events from.
    pub protocol: P,
    // In this order, the port closes even if the disk hangs.
    transport: Transport,
    disk: DiskThread,
    monitor: Monitor,
    cluster: Cluster,
    transfer_timeout: Duration,
    origin: Instant,
    now: Time,
}

impl<P: DrivenProtocol> IoDriver<P> {
    /// Checks the configuration, recovers the data folder and binds the port.
    pub fn open(config: Config) -> Result<IoDriver<P>, StartError> {
        let (id, cluster, settings) = (config.id, config.cluster.clone(), config.settings.clone());
        let Parts {
            members,
            disk,
            boot,
            transport,
            certificate_expiry,
        } = open(config)?;
        Ok(IoDriver {
            transfer_timeout: settings.election_timeout,
            protocol: P::start(id, members, settings, boot, random()?),
            disk: DiskThread::spawn(disk, transport.waker().clone()).map_err(StartError::System)?,
            transport,
            monitor: Monitor::new(id, certificate_expiry),
            cluster,
            origin: Instant::now(),
            now: Time::ZERO,
        })
    }

    /// The time as of the last reading.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The same reading, on the system's clock.
    pub(super) fn instant(&self) -> Instant {
        self.origin + (self.now - Time::ZERO)
    }

    /// Reads the clock. `receive` does so itself.
    pub fn read_clock(&mut self) {
        self.now = Time::ZERO + (self.transport.read_clock() - self.origin);
    }

    /// Lets the protocol act on all its input so far.
    pub fn flush(&mut self) {
        self.protocol.flush(self.now);
    }

    /// Passes the protocol's output to the disk and the sockets.
    pub fn send(&mut self) {
        self.disk
            .submit(std::iter::from_fn(|| self.protocol.poll_disk()).collect());
        if let Some(members) = self.protocol.poll_peers() {
            self.transport.set_peers(members);
        }
        while let Some(transmit) = self.protocol.poll_transmit() {
            self.transport.send(transmit);
        }
        self.transport.set_cluster_id(self.protocol.cluster_id());
        self.transport.flush(|peer| self.protocol.is_lagging(peer));
    }

    /// Sleeps until there is input, for `timeout` at most, and passes it to the protocol.
    pub fn receive(&mut self, timeout: Duration) -> Result<(), Fatal> {
        let timeout = timeout.min(self.protocol.poll_timeout() - self.now);
        let waited = self.transport.wait(timeout);
        waited.map_err(|error| Fatal::Runtime(format!("cannot wait for sockets: {error}")))?;
        self.read_clock();
        self.protocol.set_network_load(self.transport.load());
        self.transport.receive();
        while let Some(input) = self.transport.next_input() {
            self.handle_input(input);
        }
        while let Some(results) = self.disk.poll()? {
            results
                .into_iter()
                .for_each(|done| self.protocol.handle_disk(self.now, done));
        }
        // Last, so that a replica that was paused hears its peers before it suspects them.
        if self.protocol.poll_timeout() <= self.now {
            self.protocol.handle_timeout(self.now);
        }
        if self.monitor.is_due(self.now) {
            self.monitor
                .update(self.now, self.protocol.problems(), &self.transport);
        }
        Ok(())
    }

    fn handle_input(&mut self, input: Input) {
        match input {
            Input::Connected(peer) => self.protocol.handle_connected(self.now, peer),
            Input::Disconnected(peer) => self.protocol.handle_disconnected(self.now, peer),
            Input::Partial(peer) => self.protocol.handle_partial(self.now, peer),
            Input::Message(peer, frame) => {
                if let Err(error) = self.protocol.handle_message(self.now, peer, frame) {
                    self.transport.reject(peer, error);
                }
            }
        }
    }

    /// Starts a change of membership or leadership, once its address has passed the same checks
    /// as one in the cluster file.
    pub fn administer(&mut self, change: Change) -> Result<(), ChangeError> {
        if let Change::Add(member) = &change {
            self.cluster.check_member(member)?;
        }
        Ok(self.protocol.administer(self.now, change)?)
    }

    /// If this replica leads, starts to pass that on, and returns how long that may take.
    pub fn begin_leader_transfer(&mut self) -> Result<Time, ChangeRefusal> {
        self.protocol.administer(self.now, Change::HandOver)?;
        Ok(self.now + self.transfer_timeout)
    }

    /// Whether that transfer is done, or has nobody left to take it.
    pub fn has_transferred_leadership(&self) -> bool {
        let status = self.protocol.status();
        status.leader.is_some_and(|leader| leader != status.id) || !self.transport.has_peer()
    }

    /// Sends what is left, and tells the handler that its callers are gone.
    pub fn close(&mut self) {
        self.send();
        self.transport.close_callers();
    }

    /// Ends a `receive` from another thread.
    pub fn waker(&self) -> &Waker {
        self.transport.waker()
    }

    /// Where the replica listens.
    pub fn local_address(&self) -> SocketAddr {
        self.transport.local_address()
    }

    /// The recent share of time in which a live peer's socket refused writes, here or at the
    /// leader.
    pub fn network_load(&self) -> f32 {
        self.protocol.network_load()
    }

    /// What is wrong, as of some 100 ms ago at most.
    pub fn problems(&self) -> &[Problem] {
        self.monitor.problems()
    }

    /// The disk thread's totals.
    pub fn disk_status(&self) -> DiskStatus {
        self.disk.status()
    }

    /// The state of the connections. It visits each of them.
    pub fn network_status(&self) -> NetworkStatus {
        self.transport.status()
    }
}
