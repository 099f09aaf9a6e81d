//! One running replica: a core, its disk and its application.

use std::time::Duration;

use bytes::Bytes;

use super::app::App;
use super::network::Network;
use crate::protocol::invariants::{Checker, Violation};
use crate::protocol::{Disk, DiskOp, Paxos, Protocol};
use crate::{BadMessage, ReplicaId, Time};

/// How long a healthy disk takes for a group of jobs.
const DISK_DELAY: Duration = Duration::from_millis(1);

/// A replica that asks for this many turns while no time passes will never stop asking.
const TURNS_MAX: u32 = 10_000;

/// One running replica.
pub struct Process<P> {
    /// The protocol.
    pub core: P,
    /// What it has been given.
    pub app: App,
    /// The whole process stands still, and its frames wait.
    pub paused: bool,
    /// The disk finishes nothing.
    pub disk_hung: bool,
    /// The application takes nothing.
    pub app_hung: bool,
    /// How long the application needs for each event.
    pub event_delay: Duration,
    id: ReplicaId,
    disk: Disk,
    jobs: Vec<DiskOp>,
    disk_at: Time,
    /// When the application is ready again, if it is busy.
    app_at: Option<Time>,
    inbox: Vec<(ReplicaId, Bytes)>,
    woken_at: Time,
    /// The time of the last turn, and how many turns it has had at that time.
    turns: (Time, u32),
}

#[track_caller]
pub(super) fn uphold(checked: Result<(), Violation>) {
    if let Err(violation) = checked {
        panic!("an invariant is broken at {violation}");
    }
}

impl<P: Protocol + AsRef<Paxos>> Process<P> {
    pub(super) fn new(id: ReplicaId, core: P, disk: Disk) -> Self {
        Process {
            core,
            app: App::default(),
            paused: false,
            disk_hung: false,
            app_hung: false,
            event_delay: Duration::ZERO,
            id,
            disk,
            jobs: Vec::new(),
            disk_at: Time::NEVER,
            app_at: None,
            inbox: Vec::new(),
            woken_at: Time::ZERO,
            turns: (Time::ZERO, 0),
        }
    }

    /// How many jobs wait for the disk.
    pub fn disk_jobs(&self) -> usize {
        self.jobs.len()
    }

    pub(super) fn wake(&mut self) {
        self.woken_at = Time::ZERO;
    }

    pub(super) fn receive(&mut self, now: Time, from: ReplicaId, frame: Bytes) {
        self.inbox.push((from, frame));
        self.woken_at = self.woken_at.min(now);
    }

    pub(super) fn due(&self) -> Time {
        if self.paused {
            return Time::NEVER;
        }
        let disk_at = if self.disk_hung {
            Time::NEVER
        } else {
            self.disk_at
        };
        let app_at = self.app_at.unwrap_or(Time::NEVER);
        self.core
            .poll_timeout()
            .min(self.woken_at)
            .min(disk_at)
            .min(app_at)
    }

    pub(super) fn turn(
        &mut self,
        now: Time,
        apply: fn(&mut App, P::Event),
        network: &mut Network,
        checker: &mut Checker,
    ) {
        self.woken_at = Time::NEVER;
        self.turns = (
            now,
            if self.turns.0 == now {
                self.turns.1 + 1
            } else {
                1
            },
        );
        assert!(self.turns.1 < TURNS_MAX, "replica {} spins", self.id);
        // Timers go first, which is the hard order for a process that has been paused.
        self.core.handle_timeout(now);
        self.run_disk(now, checker);
        for (from, frame) in self.inbox.drain(..) {
            match self.core.handle_message(now, from, frame) {
                // These come from a coordinator that was wiped before it told anybody.
                Ok(()) | Err(BadMessage::ForeignCluster { .. }) => {}
                Err(error) => panic!("replica {from} sent a {error}"),
            }
        }
        self.core.flush(now);
        uphold(checker.stepped(self.core.as_ref()));
        self.run_app(now, apply);
        while let Some(transmit) = self.core.poll_transmit() {
            uphold(checker.sent(self.core.as_ref(), &transmit));
            network.send(now, self.id, &transmit);
        }
        while let Some(job) = self.core.poll_disk() {
            uphold(checker.submitted(self.core.as_ref(), &job));
            self.jobs.push(job);
            self.disk_at = self.disk_at.min(now + DISK_DELAY);
        }
    }

    fn run_disk(&mut self, now: Time, checker: &mut Checker) {
        if !self.disk_hung && self.disk_at <= now {
            self.disk_at = Time::NEVER;
            let mut done = Vec::new();
            self.disk.execute(self.jobs.drain(..), &mut done);
            for done in done {
                uphold(checker.completed(self.core.as_ref(), &done));
                self.core.handle_disk(now, done);
            }
        }
    }

    fn run_app(&mut self, now: Time, apply: fn(&mut App, P::Event)) {
        self.app_at.take_if(|at| *at <= now);
        while !self.app_hung
            && self.app.stopped.is_none()
            && self.app_at.is_none()
            && let Some(event) = self.core.poll_event()
        {
            apply(&mut self.app, event);
            if let Some(result) = self.app.written.take() {
                self.core.handle_snapshot_written(now, result);
            }
            self.app_at = (!self.event_delay.is_zero()).then(|| now + self.event_delay);
        }
    }
}
