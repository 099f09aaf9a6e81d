//! The links between replicas.

use std::time::Duration;

use htr_paxos::protocol::Transmit;
use htr_paxos::{ReplicaId, Time};

use super::check::Life;
use super::coverage::Path;
use super::event::{Event, Frame, MachineId};
use super::world::World;
use crate::chance::Chance;

const STRAGGLE_MAX: Duration = Duration::from_secs(2);

impl World {
    pub fn is_cut(&self, from: MachineId, to: MachineId) -> bool {
        !self.healed && self.network.0[from][to].cut_until > self.agenda.now()
    }

    /// Stops what `from` sends to `to`. Connections notice at times, as with a reset.
    pub fn cut(&mut self, from: MachineId, to: MachineId, outage: Duration) {
        let link = &mut self.network.0[from][to];
        link.cut_until = link.cut_until.max(self.agenda.now() + outage);
        link.holds = self.rng.bool();
        if self.rng.percent(30) {
            let noticed = self.rng.up_to(outage);
            self.agenda
                .after(noticed, Event::Disconnected { at: to, peer: from });
            self.connect(from, to, outage);
        }
    }

    /// Tells both ends of a new connection.
    pub fn connect(&mut self, one: MachineId, other: MachineId, delay: Duration) {
        for (at, peer) in [(one, other), (other, one)] {
            let delay = delay + self.rng.up_to(self.plan.weather.delay_max);
            self.agenda.after(delay, Event::Connected { at, peer });
        }
    }

    pub fn transmit(&mut self, from: MachineId, life: Life, transmit: Transmit) {
        let to = transmit.to.0 as MachineId;
        let dropped = self.is_cut(from, to) && !self.network.0[from][to].holds;
        if dropped || !(self.dials(from, to) || self.dials(to, from)) {
            return;
        }
        let weather = self.plan.weather;
        if !self.healed && self.rng.percent(weather.loss_percent) {
            return self.observer.reach(Path::FrameLost);
        }
        let bytes = match transmit.body.is_empty() {
            true => transmit.head,
            false => [transmit.head, transmit.body].concat().into(),
        };
        if !self.healed && self.rng.percent(weather.duplicate_percent) {
            self.observer.reach(Path::FrameDuplicated);
            let (bytes, delay) = (bytes.clone(), self.rng.spread(STRAGGLE_MAX));
            self.agenda
                .after(delay, Event::Frame(to, Frame { from, life, bytes }));
        }
        let arrival = self.arrival(from, to);
        self.agenda
            .at(arrival, Event::Frame(to, Frame { from, life, bytes }));
    }

    fn dials(&self, from: MachineId, to: MachineId) -> bool {
        let process = self.machines.get(from).and_then(|it| it.process.as_ref());
        process.is_some_and(|it| it.peers.contains(&to))
    }

    fn arrival(&mut self, from: MachineId, to: MachineId) -> Time {
        let (weather, mut now) = (self.plan.weather, self.agenda.now());
        if self.is_cut(from, to) {
            self.observer.reach(Path::FrameHeld);
            now = self.network.0[from][to].cut_until;
        }
        if !self.healed && self.rng.percent(weather.straggler_percent) {
            return now + self.rng.up_to(STRAGGLE_MAX);
        }
        let arrival = now + self.rng.up_to(weather.delay_max);
        let last = &mut self.network.0[from][to].last_arrival;
        *last = arrival.max(*last);
        if weather.keeps_order || self.healed {
            return *last;
        }
        self.observer
            .reach_if(arrival < *last, Path::FrameReordered);
        arrival
    }

    pub fn receive(&mut self, to: MachineId, Frame { from, life, bytes }: Frame) {
        let sender = self.machines[from].process.as_ref();
        let stale = sender.is_some_and(|it| it.cursor.life != life);
        self.observer.reach_if(stale, Path::FrameFromEarlierLife);
        self.observer.hash(crc32fast::hash(&bytes).into());
        if let Some(process) = &self.machines[to].process {
            process.port.receive(ReplicaId(from as u64), bytes);
            self.after_input(to);
        }
    }
}
