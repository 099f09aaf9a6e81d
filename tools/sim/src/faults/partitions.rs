//! Faults that cut links.

use std::time::Duration;

use super::coverage::Path;
use super::event::{Event, MachineId};
use super::fault::Fault;
use super::frame::MessageKind::{self, *};
use super::link::Kinds;
use super::world::World;
use crate::random::RngExt;

/// What a filter stops. Without `Accept` or `Ack`, leaders are elected and decide nothing.
const FILTERED: [MessageKind; 9] = [
    Prepare, Promise, Accept, Accept, Ack, Ack, Ack, Reject, Other,
];

impl World {
    pub fn cut_links(&mut self, fault: Fault, victim: MachineId) {
        let (other, sides) = (self.any_machine(), self.rng.u32(..));
        let directions = [(true, true), (true, true), (true, false), (false, true)];
        let (outward, inward) = self.rng.pick(&directions);
        let is_cut = |from: MachineId, to: MachineId| match fault {
            Fault::CutLink => {
                (outward && (from, to) == (victim, other))
                    || (inward && (to, from) == (victim, other))
            }
            Fault::Isolate => (outward && from == victim) || (inward && to == victim),
            Fault::Hub => from != victim && to != victim,
            _ => (sides >> from) & 1 != (sides >> to) & 1,
        };
        let outage = self.cut_duration();
        for (from, to) in self.links().filter(|&(from, to)| is_cut(from, to)) {
            let path = if is_cut(to, from) {
                Path::LinkCut
            } else {
                Path::LinkCutOneWay
            };
            self.observer.reach(path);
            self.observer
                .note(format_args!("cut r{from} -> r{to} for {outage:?}"));
            self.cut(from, to, Kinds::ALL, outage);
        }
    }

    pub fn filter_links(&mut self, victim: MachineId) {
        let count = self.rng.pick(&[1, 1, 2, 3]);
        let (kinds, outage) = (self.rng.sample(FILTERED, count), self.cut_duration());
        let (is_everywhere, percent) = (self.rng.bool(), self.rng.pick(&[60, 100]));
        for (from, to) in self.links() {
            if (is_everywhere || from == victim || to == victim) && self.rng.percent(percent) {
                self.observer.reach(Path::LinkFiltered);
                self.observer.note(format_args!(
                    "cut r{from} -> r{to} for {outage:?}: {kinds:?}"
                ));
                self.cut(from, to, Kinds::of(kinds.iter().copied()), outage);
            }
        }
    }

    /// Followers that lose the connection to their leader begin an election at once.
    pub fn suspect(&mut self, peer: MachineId) {
        let delay = self.plan.network.delay_max;
        for at in (0..self.machines.len()).filter(|at| *at != peer) {
            self.queue.after(delay, Event::Disconnected { at, peer });
        }
    }

    /// A cut that is shorter than an election is only loss.
    fn cut_duration(&mut self) -> Duration {
        self.rng
            .up_to(self.plan.outage_max + self.plan.settings.election_timeout)
    }

    fn links(&self) -> impl Iterator<Item = (MachineId, MachineId)> + use<> {
        let machines = self.machines.len();
        let pairs = (0..machines).flat_map(move |from| (0..machines).map(move |to| (from, to)));
        pairs.filter(|(from, to)| from != to)
    }
}
