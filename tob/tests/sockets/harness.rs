//! A cluster whose application keeps the list of all that was delivered.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use htr_tob::{
    BarrierId, Broadcast, Cluster, Config, Durability, Event, Events, Member, PeerStatus,
    ReplicaId, Role, SendError, Sender, Settings,
};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tempfile::TempDir;

pub const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "still waiting for {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

/// A port that stays ours across restarts. It is bound and never listens, so a replica can bind
/// it too, and connections are refused while none does.
pub struct Port {
    _reservation: Socket,
    pub address: SocketAddr,
}

impl Port {
    pub fn reserve() -> Port {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket
            .bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())
            .unwrap();
        Port {
            address: socket.local_addr().unwrap().as_socket().unwrap(),
            _reservation: socket,
        }
    }
}

/// The `number`th message of a stream, which one thread sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    pub stream: u32,
    pub number: u32,
}

impl Note {
    pub fn encode(self, len_bytes: usize) -> Vec<u8> {
        let mut bytes = vec![self.number as u8; len_bytes];
        bytes[..4].copy_from_slice(&self.stream.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.number.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Note {
        let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
        let note = Note {
            stream: word(0),
            number: word(4),
        };
        assert!(note.encode(bytes.len()) == bytes, "{note:?} is damaged");
        note
    }
}

/// Checks that each stream counts up from 0 with no gap or repeat, and returns their lengths.
#[track_caller]
pub fn stream_lengths(log: &[Note]) -> HashMap<u32, u32> {
    let mut lengths = HashMap::new();
    for note in log {
        let next = lengths.entry(note.stream).or_default();
        assert_eq!(note.number, *next, "in stream {}", note.stream);
        *next += 1;
    }
    lengths
}

#[derive(Default)]
pub struct State {
    pub log: Vec<Note>,
    pub restores: usize,
    /// Each barrier, with the length of the log when it came.
    pub barriers: Vec<(BarrierId, usize)>,
    pub stopped: Option<String>,
}

pub struct Replica {
    pub sender: Arc<Sender>,
    /// Holding the lock holds up the application.
    pub state: Arc<Mutex<State>>,
    applier: Option<JoinHandle<()>>,
}

impl Replica {
    pub fn start(config: Config) -> Replica {
        let (sender, events) = htr_tob::start(config).unwrap();
        let (sender, state) = (Arc::new(sender), Arc::default());
        let shared = (Arc::clone(&sender), Arc::clone(&state));
        let applier = Some(thread::spawn(move || apply(events, &shared.0, &shared.1)));
        Replica {
            sender,
            state,
            applier,
        }
    }

    pub fn len(&self) -> usize {
        self.state.lock().log.len()
    }

    pub fn role(&self) -> Role {
        self.sender.status().role
    }

    /// Sends until `more` says no or the replica stops, and returns how many were taken.
    pub fn send_while(&self, stream: u32, len_bytes: usize, more: impl Fn(u32) -> bool) -> u32 {
        let (mut number, mut progress) = (0, Instant::now());
        while more(number) {
            match self
                .sender
                .try_send(&Note { stream, number }.encode(len_bytes))
            {
                Ok(_) => (number, progress) = (number + 1, Instant::now()),
                Err(SendError::Full) => self.sender.wait_for_room(DEADLINE),
                Err(SendError::Stopped) => break,
                Err(error) => panic!("{error}"),
            }
            assert!(
                progress.elapsed() < DEADLINE,
                "no room to send: {:?}",
                self.sender.status()
            );
            self.sender.flush();
        }
        number
    }

    pub fn send(&self, stream: u32, count: u32, len_bytes: usize) {
        assert_eq!(
            self.send_while(stream, len_bytes, |number| number < count),
            count
        );
    }

    pub fn peer(&self, id: u64) -> Option<PeerStatus> {
        let peers = self.sender.control().network_status().peers;
        peers.into_iter().find(|peer| peer.id == ReplicaId(id))
    }

    pub fn is_connected_to(&self, id: u64) -> bool {
        self.peer(id).is_some_and(|peer| peer.connected)
    }

    #[track_caller]
    pub fn wait_for_peer_error(&self, id: u64, parts: &[&str]) {
        wait_for(&format!("an error with {parts:?}"), || {
            let error = self
                .peer(id)
                .and_then(|peer| peer.last_error)
                .unwrap_or_default();
            parts.iter().all(|part| error.contains(part))
        });
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        self.sender.control().halt();
        let result = self.applier.take().unwrap().join();
        assert!(
            result.is_ok() || thread::panicking(),
            "the application panicked"
        );
    }
}

fn apply(events: Events, sender: &Sender, state: &Mutex<State>) {
    for event in events {
        let mut state = state.lock();
        match event {
            Event::Deliver(batch) => state.log.extend(batch.iter().map(Note::decode)),
            Event::TakeSnapshot(mut writer) => {
                let bytes: Vec<u8> = state.log.iter().flat_map(|note| note.encode(8)).collect();
                sender.snapshot_written(writer.write_all(&bytes).and_then(|()| writer.finish()));
            }
            Event::Restore { mut reader, .. } => {
                let mut bytes = Vec::new();
                reader.read_to_end(&mut bytes).unwrap();
                state.log = bytes.chunks(8).map(Note::decode).collect();
                state.restores += 1;
            }
            Event::Barrier(id) => {
                let len = state.log.len();
                state.barriers.push((id, len));
            }
            Event::Stopped(error) => state.stopped = Some(error.to_string()),
            other => panic!("unexpected {other:?}"),
        }
    }
}

/// Replicas with the ids 0, 1, 2 and so on.
pub struct Group {
    replicas: Vec<Option<Replica>>,
    pub ports: Vec<Port>,
    pub cluster: Cluster,
    pub settings: Settings,
    durability: Durability,
    dir: TempDir,
}

impl Group {
    /// Starts nothing yet.
    pub fn plan(count: usize, durability: Durability) -> Group {
        let ports: Vec<_> = (0..count).map(|_| Port::reserve()).collect();
        let members = (0..).zip(&ports).map(|(id, port)| member(id, port));
        let cluster = Cluster::new("demo", members).unwrap();
        let (replicas, settings) = ((0..count).map(|_| None).collect(), Settings::default());
        Group {
            replicas,
            ports,
            cluster,
            settings,
            durability,
            dir: tempfile::tempdir().unwrap(),
        }
    }

    pub fn running(count: usize, durability: Durability) -> Group {
        let mut group = Group::plan(count, durability);
        group.start_all();
        group
    }

    /// Makes the log short, so that snapshots are taken and needed.
    pub fn with_short_log(mut self) -> Group {
        self.settings.retained_bytes_max = 20_000;
        self.settings.snapshot_interval_bytes = 50_000;
        self.settings.batch_bytes_max = 4000;
        self.settings.chunk_bytes_max = 5000;
        self
    }

    pub fn data_dir(&self, id: usize) -> PathBuf {
        self.dir.path().join(id.to_string())
    }

    pub fn config(&self, id: usize) -> Config {
        let config = Config::new(self.cluster.clone(), ReplicaId(id as u64));
        config
            .durability(self.durability)
            .data_dir(self.data_dir(id))
            .settings(self.settings.clone())
    }

    pub fn start(&mut self, id: usize) {
        self.start_with(id, |config| config);
    }

    pub fn start_with(&mut self, id: usize, adapt: impl FnOnce(Config) -> Config) {
        self.replicas.resize_with(self.ports.len(), || None);
        self.replicas[id] = Some(Replica::start(adapt(self.config(id))));
    }

    pub fn start_all(&mut self) {
        (0..self.ports.len()).for_each(|id| self.start(id));
    }

    /// Stops a replica with no hand-over, and returns what it had delivered.
    pub fn halt(&mut self, id: usize) -> Vec<Note> {
        let state = Arc::clone(&self.replicas[id].take().unwrap().state);
        std::mem::take(&mut state.lock().log)
    }

    pub fn live(&self) -> impl Iterator<Item = (usize, &Replica)> {
        self.replicas
            .iter()
            .enumerate()
            .filter_map(|(id, replica)| Some((id, replica.as_ref()?)))
    }

    /// Waits until one leads and all others that run follow it.
    #[track_caller]
    pub fn leader(&self) -> usize {
        let mut leader = None;
        wait_for("a leader that all follow", || {
            leader = self
                .live()
                .find(|(_, r)| r.role() == Role::Leader)
                .map(|(id, _)| id);
            let follows = |replica: &Replica| {
                let status = replica.sender.status();
                status.role != Role::Recovering && status.leader.map(|id| id.0 as usize) == leader
            };
            leader.is_some() && self.live().all(|(_, replica)| follows(replica))
        });
        leader.unwrap()
    }

    /// Waits until all that run have delivered these streams in full, and checks their order.
    #[track_caller]
    pub fn agree_on(&self, streams: impl IntoIterator<Item = (u32, u32)>) -> Vec<Note> {
        let streams: HashMap<_, _> = streams.into_iter().collect();
        let total = streams.values().sum::<u32>() as usize;
        let mut logs = Vec::new();
        wait_for("all messages everywhere", || {
            if self.live().any(|(_, replica)| replica.len() < total) {
                return false;
            }
            logs = self
                .live()
                .map(|(_, replica)| replica.state.lock().log.clone())
                .collect();
            logs.iter().all(|log| {
                let lengths = stream_lengths(log);
                streams
                    .iter()
                    .all(|(stream, count)| lengths.get(stream).unwrap_or(&0) == count)
            })
        });
        let shortest = logs.iter().min_by_key(|log| log.len()).unwrap();
        assert!(
            logs.iter().all(|log| log.starts_with(shortest)),
            "the orders differ"
        );
        shortest.clone()
    }
}

impl std::ops::Index<usize> for Group {
    type Output = Replica;

    fn index(&self, id: usize) -> &Replica {
        self.replicas[id].as_ref().unwrap()
    }
}

pub fn member(id: u64, port: &Port) -> Member {
    Member::new(ReplicaId(id), port.address.to_string())
}
