//! One replica of the broadcast that follows a script, and the scripts of a real cluster.
//!
//! The replica is deterministic, so a recorded script leads it through the same states again, and
//! a spoilt step meets it in the midst of an election or a transfer.

use std::io::{Read, Write};
use std::sync::LazyLock;
use std::time::Duration;

use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::testbed::member;
use htr_tob::protocol::{Change, Disk, Protocol, Tob};
use htr_tob::{BarrierId, Durability, Event, ReplicaId, Role, Settings, Time};

use super::folders::{self, Files};
use super::input::{join, split};

// What begins a step. A lower number is a peer's id, and its frame follows.
const TICK: u8 = 4;
const SEND: u8 = 5;
const BARRIER: u8 = 6;
const ADMINISTER: u8 = 7;
const HANG_UP: u8 = 8;
const RESTART: u8 = 9;

// What follows `ADMINISTER`, before an id.
const ADD: u8 = 0;
const REMOVE: u8 = 1;
const TRANSFER: u8 = 2;

const PERIOD: Duration = Duration::from_millis(50);

pub struct Peer {
    id: ReplicaId,
    core: Tob,
    disk: Disk,
    medium: FaultyDisk,
    now: Time,
    barriers: u64,
    sent: Vec<(ReplicaId, Vec<u8>)>,
    restores: usize,
    pub stopped: bool,
}

impl Peer {
    pub fn start(id: ReplicaId, medium: FaultyDisk, now: Time) -> Option<Peer> {
        let mut settings = Settings::default();
        (settings.heartbeat, settings.election_timeout) = (PERIOD, 4 * PERIOD);
        (settings.retained_bytes_max, settings.chunk_bytes_max) = (300, 200);
        settings.snapshot_interval_bytes = 700;
        let (disk, boot) = Disk::open(medium.mount(), "test", id, Durability::Disk).ok()?;
        let (members, seed) = ((0..3).map(member).collect(), now.as_nanos() + id.0);
        let mut peer = Peer {
            id,
            core: Tob::new(now, id, members, settings, boot, seed),
            disk,
            medium,
            now,
            barriers: 0,
            sent: Vec::new(),
            restores: 0,
            stopped: false,
        };
        peer.turn();
        Some(peer)
    }

    fn empty(id: u8) -> Peer {
        let medium = folders::medium(&Files::new());
        Peer::start(ReplicaId(id.into()), medium, Time::ZERO).unwrap()
    }

    /// False if the step was a frame, and was refused.
    fn step(&mut self, step: &[u8]) -> bool {
        let (now, mut taken) = (self.now, true);
        match step.split_first() {
            Some((&from, frame)) if from < TICK => {
                let (from, frame) = (ReplicaId(from.into()), frame.to_vec().into());
                let before = self.core.status().decided;
                taken = self.core.handle_message(now, from, frame).is_ok();
                assert!(taken || self.core.status().decided == before);
            }
            Some((&SEND, message)) => drop(self.core.try_send(message)),
            Some((&BARRIER, _)) => {
                self.barriers += 1;
                self.core.barrier(BarrierId(self.barriers));
            }
            Some((&ADMINISTER, &[what, id])) => {
                let change = match what {
                    ADD => Change::Add(member(id.into())),
                    REMOVE => Change::Remove(ReplicaId(id.into())),
                    TRANSFER => Change::Transfer(ReplicaId(id.into())),
                    _ => Change::HandOver,
                };
                let _ = self.core.administer(now, change);
            }
            Some((&HANG_UP, &[peer])) => self.core.handle_disconnected(now, ReplicaId(peer.into())),
            Some((&RESTART, [])) => {
                self.medium.kill();
                // Spoilt gossip can say that the folder was put back to an older copy.
                self.medium.overwrite("condemned.txt", None);
                *self = Peer::start(self.id, self.medium.clone(), now + PERIOD).unwrap();
            }
            _ => {
                self.now = now + PERIOD;
                self.core.handle_timeout(self.now);
            }
        }
        self.turn();
        taken
    }

    /// Lets it time out, campaign and write.
    pub fn live_on(&mut self) {
        self.step(&[SEND, 1]);
        (0..8).for_each(|_| _ = self.step(&[TICK]));
        let status = self.core.status();
        assert!(status.delivered <= status.decided);
    }

    fn turn(&mut self) {
        for _ in 0..1000 {
            self.core.flush(self.now);
            while let Some(event) = self.core.poll_event() {
                self.apply(event);
            }
            while let Some(it) = self.core.poll_transmit() {
                self.sent.push((it.to, [it.head, it.body].concat()));
            }
            let (jobs, mut done) = (std::iter::from_fn(|| self.core.poll_disk()), Vec::new());
            self.disk.execute(jobs, &mut done);
            if done.is_empty() && self.core.poll_timeout() > self.now || self.stopped {
                return;
            }
            (done.into_iter()).for_each(|it| self.core.handle_disk(self.now, it));
        }
        panic!("the replica never comes to rest");
    }

    fn apply(&mut self, event: Event) {
        match event {
            Event::Deliver(batch) => batch.iter().for_each(drop),
            Event::TakeSnapshot(mut writer) => {
                let written = writer.write_all(&[7; 150]).and_then(|()| writer.finish());
                self.core.handle_snapshot_written(self.now, written);
            }
            Event::Restore { mut reader, .. } => {
                self.restores += 1;
                reader.read_to_end(&mut Vec::new()).unwrap();
            }
            Event::Stopped(_) => self.stopped = true,
            _ => {}
        }
    }
}

/// The first piece is the replica's id, and the others are its steps.
pub fn follow(script: &[u8]) -> bool {
    let steps = split(script);
    let mut peer = Peer::empty(steps[0].first().map_or(0, |id| id % 3));
    let refused = steps[1..].iter().filter(|step| !peer.step(step)).count();
    peer.live_on();
    refused == 0
}

/// What three replicas went through, as of several moments.
#[derive(Default)]
pub struct Life {
    pub scripts: Vec<Vec<u8>>,
    /// Those of replica 0.
    pub folders: Vec<Files>,
}

struct Recorder {
    peers: [(Peer, Vec<Vec<u8>>); 3],
    cut_off: Option<u8>,
    life: Life,
}

impl Recorder {
    fn step(&mut self, id: u8, step: &[u8]) {
        let mut due = std::collections::VecDeque::from([(id, step.to_vec())]);
        while let Some((id, step)) = due.pop_front() {
            let (peer, script) = &mut self.peers[usize::from(id)];
            assert!(peer.step(&step));
            script.push(step);
            for (to, frame) in peer.sent.drain(..) {
                if to.0 < 3 && ![Some(id), Some(to.0 as u8)].contains(&self.cut_off) {
                    due.push_back((to.0 as u8, [&[id], &frame[..]].concat()));
                }
            }
        }
    }

    fn until(&mut self, done: impl Fn([&Peer; 3]) -> bool) {
        for _ in 0..40 {
            (0..3).for_each(|id| self.step(id, &[TICK]));
            if done(self.peers.each_ref().map(|(peer, _)| peer)) {
                let scripts = self.peers.iter().map(|(_, script)| join(script));
                self.life.scripts.extend(scripts);
                return self.life.folders.push(self.peers[0].0.medium.files());
            }
        }
        panic!("the recorded cluster is stuck");
    }
}

pub static LIFE: LazyLock<Life> = LazyLock::new(|| {
    let mut it = Recorder {
        peers: [0, 1, 2].map(|id| (Peer::empty(id), vec![vec![id]])),
        cut_off: None,
        life: Life::default(),
    };
    let leads = |peer: &Peer| peer.core.status().role == Role::Leader;
    it.until(|peers| leads(peers[0]));
    for id in 0..3 {
        it.step(id, &[SEND, id]);
        it.step(id, &[BARRIER]);
    }
    it.until(|peers| peers[2].core.status().delivered.0 >= 3);

    it.cut_off = Some(2);
    it.step(0, &[HANG_UP, 2]);
    (0..8).for_each(|number| it.step(number % 2, &[SEND, number]));
    it.until(|peers| peers[0].core.status().log_bytes < 500);
    it.cut_off = None;
    it.until(|peers| peers[2].restores > 0);

    it.step(0, &[ADMINISTER, TRANSFER, 1]);
    it.until(|peers| leads(peers[1]));
    it.step(1, &[ADMINISTER, ADD, 3]);
    it.until(|peers| peers[0].core.status().members.len() == 4);

    // An entry that nobody has seen decided must be reported to the next leader.
    it.step(1, &[SEND, 9]);
    it.step(2, &[RESTART]);
    it.cut_off = Some(1);
    it.until(|peers| leads(peers[0]) || leads(peers[2]));
    it.cut_off = None;
    it.until(|peers| !leads(peers[1]));
    for id in [0, 2] {
        it.step(id, &[ADMINISTER, REMOVE, 1]);
    }
    it.until(|peers| peers[1].stopped);
    it.life
});
