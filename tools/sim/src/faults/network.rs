//! The links between replicas.

use std::time::Duration;

use htr_paxos::protocol::Transmit;
use htr_paxos::protocol::invariants::Phase;
use htr_paxos::{ReplicaId, Time};

use super::check::ProcessId;
use super::coverage::Path;
use super::event::{Event, MachineId};
use super::frame::{Frame, MessageKind};
use super::link::Kinds;
use super::process::Summary;
use super::world::World;
use crate::random::RngExt;

const STRAGGLE_MAX: Duration = Duration::from_secs(2);
/// So many lost frames are kept for each receiver, to arrive after all.
const LOST_FRAMES_MAX: u8 = 24;
/// So are copies of this share of the frames that arrive.
const KEPT_COPY_PERCENT: u32 = 10;

impl World {
    pub fn is_cut(&self, from: MachineId, to: MachineId, kind: MessageKind) -> bool {
        let link = &self.network.links[from][to];
        !self.healed && link.cut_until > self.queue.now() && link.stopped.contains(kind)
    }

    fn is_dropped(&self, to: MachineId, frame: &Frame) -> bool {
        let from = frame.from.0 as MachineId;
        self.is_cut(from, to, frame.kind) && !self.network.links[from][to].holds
    }

    /// Stops what `from` sends to `to`. Connections notice at times, as with a reset.
    pub fn cut(&mut self, from: MachineId, to: MachineId, stopped: Kinds, outage: Duration) {
        let link = &mut self.network.links[from][to];
        link.cut_until = self.queue.now() + outage;
        (link.stopped, link.holds) = (stopped, self.rng.bool());
        if stopped == Kinds::ALL && self.rng.percent(30) {
            let noticed = self.rng.up_to(outage);
            self.queue
                .after(noticed, Event::Disconnected { at: to, peer: from });
            self.connect(from, to, outage);
        }
    }

    /// Ends every cut. The frames that were held still come late.
    pub fn end_cuts(&mut self) {
        self.network.links = Default::default();
    }

    /// Tells both ends of a new connection.
    pub fn connect(&mut self, one: MachineId, other: MachineId, delay: Duration) {
        for (at, peer) in [(one, other), (other, one)] {
            let delay = delay + self.rng.up_to(self.plan.network.delay_max);
            self.queue.after(delay, Event::Connected { at, peer });
        }
    }

    pub fn transmit(&mut self, from: MachineId, sender: ProcessId, transmit: Transmit) {
        let to = transmit.to.0 as MachineId;
        if to >= self.machines.len() || !(self.dials(from, to) || self.dials(to, from)) {
            return;
        }
        let frame = Frame::new(ReplicaId(from as u64), sender, transmit);
        self.follow_sent(from, frame.kind);
        let network = self.plan.network;
        if self.is_dropped(to, &frame) {
            return self.keep(to, frame);
        }
        if !self.healed && self.rng.percent(network.loss_percent) {
            self.observer.reach(Path::FrameLost);
            return self.keep(to, frame);
        }
        if !self.healed && self.rng.percent(network.duplicate_percent) {
            self.observer.reach(Path::FrameDuplicated);
            let delay = self.rng.spread(STRAGGLE_MAX);
            self.queue.after(delay, Event::Frame(to, frame.clone()));
        }
        if self.rng.percent(KEPT_COPY_PERCENT) {
            self.keep(to, frame.clone());
        }
        let mut arrival = self.arrival(from, to, frame.kind);
        if let Some(time) = self.thin_link_time(from, to, frame.bytes.len()) {
            // The transport drops what its queue has no room for.
            if arrival - self.queue.now() > STRAGGLE_MAX {
                return;
            }
            arrival = arrival + time;
            let last = &mut self.network.links[from][to].last_arrival;
            *last = arrival.max(*last);
        }
        self.queue.at(arrival, Event::Frame(to, frame));
    }

    /// Keeps a frame for [`Self::replay_lost`].
    fn keep(&mut self, to: MachineId, frame: Frame) {
        // Gossip would crowd out the frames that can do harm.
        if frame.kind == MessageKind::Other && self.rng.percent(70) {
            return;
        }
        let lost = &mut self.network.lost[to];
        if lost.len() == usize::from(LOST_FRAMES_MAX) {
            lost.swap_remove(self.rng.u8(..LOST_FRAMES_MAX).into());
        }
        lost.push(frame);
    }

    pub fn replay_lost(&mut self, to: MachineId) {
        for frame in std::mem::take(&mut self.network.lost[to]) {
            self.observer.reach(Path::FrameReplayed);
            let delay = self.rng.spread(self.plan.round_trip_max());
            self.queue.after(delay, Event::Frame(to, frame));
        }
    }

    fn dials(&self, from: MachineId, to: MachineId) -> bool {
        let process = self.machines.get(from).and_then(|it| it.process.as_ref());
        process.is_some_and(|it| it.peers.contains(&to))
    }

    fn arrival(&mut self, from: MachineId, to: MachineId, kind: MessageKind) -> Time {
        let (network, link) = (self.plan.network, self.network.links[from][to]);
        let is_held = self.is_cut(from, to, kind);
        self.observer.reach_if(is_held, Path::FrameHeld);
        let departure = if is_held {
            link.cut_until
        } else {
            self.queue.now()
        };
        if !self.healed && self.rng.percent(network.straggler_percent) {
            return departure + self.rng.up_to(STRAGGLE_MAX);
        }
        let arrival = departure + self.rng.up_to(network.delay_max);
        // Frames of other kinds pass one that a filter holds.
        if is_held && link.stopped != Kinds::ALL {
            return arrival;
        }
        let last = &mut self.network.links[from][to].last_arrival;
        *last = arrival.max(*last);
        if network.keeps_order || self.healed {
            return *last;
        }
        self.observer
            .reach_if(arrival < *last, Path::FrameReordered);
        arrival
    }

    pub fn receive(&mut self, to: MachineId, frame: Frame) {
        if self.is_dropped(to, &frame) {
            return self.keep(to, frame);
        }
        let sender = self.machines[frame.from.0 as MachineId].process.as_ref();
        let is_stale = sender.is_some_and(|it| it.cursor.process != frame.sender);
        self.observer
            .reach_if(is_stale, Path::FrameFromEarlierProcess);
        self.observer.hash(crc32fast::hash(&frame.bytes).into());
        let Some(process) = &self.machines[to].process else {
            return;
        };
        let Summary {
            phase, promised, ..
        } = process.summary;
        if frame.kind == MessageKind::Ack && phase == Phase::Leader {
            self.observer
                .reach_if(frame.ballot < Some(promised), Path::StaleAck);
        }
        process.port.receive(frame.from, frame.bytes);
        self.after_input(to);
    }
}
