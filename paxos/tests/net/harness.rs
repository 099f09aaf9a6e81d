//! A replica that serves calls, and a caller that waits for its answers.

use std::collections::VecDeque;
use std::net::TcpListener;
use std::sync::{Arc, RwLock};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use htr_paxos::protocol::Event;
use htr_paxos::rpc::{
    CallId, Caller, CallerKind, CloseReason, ConnectionId, DialEvent, Dialer, Handler, Responder,
};
use htr_paxos::{
    Cluster, Config, Durability, Events, Member, NetworkSettings, NetworkStatus, Node, ReplicaId,
};
use parking_lot::Mutex;

pub const DEADLINE: Duration = Duration::from_secs(60);
pub const NAME: &str = "demo";
pub const ONE: ReplicaId = ReplicaId(1);

/// A child holds copies of all descriptors while it starts. So tests that need a port or a lock
/// to be free take this for reading, and tests that start a child take it for writing.
pub static CHILDREN: RwLock<()> = RwLock::new(());

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "still waiting for {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

pub fn listener() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

/// A cluster of one, in memory.
pub fn alone(adapt: impl FnOnce(Cluster) -> Cluster) -> Config {
    let (listener, address) = listener();
    let cluster = adapt(Cluster::new(NAME, [Member::new(ONE, address)]).unwrap());
    Config::new(cluster, ONE)
        .listener(listener)
        .durability(Durability::Memory)
}

/// Echoes a request, except for a few words.
#[derive(Default)]
pub struct Service {
    pub held: Mutex<Vec<Responder>>,
    pub closed: Mutex<Vec<ConnectionId>>,
}

pub const BIG_BYTES: usize = 100_000;

impl Handler for Service {
    fn call(&self, caller: Caller, request: Bytes, reply: Responder) {
        match &request[..] {
            b"hold" => self.held.lock().push(reply),
            b"big" => reply.send(vec![7; BIG_BYTES]),
            b"role" => reply.send(format!("{:?}", caller.role).into()),
            b"panic" => panic!("the handler is broken"),
            _ => reply.send(request.into()),
        }
    }

    fn closed(&self, connection: ConnectionId) {
        self.closed.lock().push(connection);
    }
}

pub struct Server {
    pub node: Node,
    pub events: Events<Event>,
    pub service: Arc<Service>,
    pub address: String,
}

impl Server {
    pub fn new() -> Server {
        Server::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut NetworkSettings)) -> Server {
        let mut network = NetworkSettings::default();
        adjust(&mut network);
        Server::start(alone(|cluster| cluster).network(network))
    }

    pub fn start(config: Config) -> Server {
        let service = Arc::new(Service::default());
        let (node, events) = htr_paxos::start(config.handler(service.clone())).unwrap();
        let address = node.control().local_address().to_string();
        Server {
            node,
            events,
            service,
            address,
        }
    }

    pub fn network(&self) -> NetworkStatus {
        self.node.control().network_status()
    }

    pub fn client(&self) -> Client {
        Client::new()
            .connect(&self.address, CallerKind::Client)
            .unwrap()
    }

    #[track_caller]
    pub fn assert_serves(&self) {
        assert_eq!(self.client().call(b"still there?"), "still there?");
    }
}

#[derive(Debug)]
pub struct Client {
    pub dialer: Dialer,
    events: VecDeque<DialEvent>,
}

impl Client {
    pub fn new() -> Client {
        let mut dialer = Dialer::new().unwrap();
        dialer.set_timeout(DEADLINE);
        Client {
            dialer,
            events: VecDeque::new(),
        }
    }

    pub fn connect(self, address: &str, role: CallerKind) -> Result<Client, CloseReason> {
        self.connect_to(address, Some(NAME), role)
    }

    pub fn connect_to(
        mut self,
        address: &str,
        name: Option<&str>,
        role: CallerKind,
    ) -> Result<Client, CloseReason> {
        self.dialer.connect(address, name, role);
        match self.next() {
            DialEvent::Connected { .. } => Ok(self),
            DialEvent::Closed(reason) => Err(reason),
            other => panic!("{other:?} before the handshake"),
        }
    }

    /// One short turn; whatever happens is kept for `next`.
    pub fn turn(&mut self) {
        let mut events = Vec::new();
        self.dialer.turn(Duration::from_millis(10), &mut events);
        self.events.extend(events);
    }

    pub fn next(&mut self) -> DialEvent {
        let start = Instant::now();
        while self.events.is_empty() {
            assert!(
                start.elapsed() < DEADLINE,
                "nothing happens to the connection"
            );
            self.turn();
        }
        self.events.pop_front().unwrap()
    }

    #[track_caller]
    pub fn reply(&mut self) -> (CallId, Bytes) {
        match self.next() {
            DialEvent::Reply(call, reply) => (call, reply),
            other => panic!("{other:?} in place of a reply"),
        }
    }

    #[track_caller]
    pub fn call(&mut self, request: &[u8]) -> Bytes {
        self.dialer.send(CallId(u64::MAX), request);
        let (call, reply) = self.reply();
        assert_eq!(call, CallId(u64::MAX));
        reply
    }
}
