//! Machines that work, but slowly, and what the rest must achieve meanwhile.

use std::time::Duration;

use fastrand::Rng;
use htr_paxos::Time;

use super::check::Rule;
use super::coverage::Path;
use super::event::{Event, MachineId};
use super::plan::ms;
use super::requests::Caller;
use super::world::World;
use crate::random::RngExt;

/// A healthy majority commits an update within this, on the links and disks of such a seed.
const PROBE_GAP: Duration = ms(30);
const PAUSE_MAX: Duration = ms(1000);
/// By then a slow leader must have been replaced.
const SETTLED_AFTER: Duration = ms(2500);
const PROMPT_PERCENT_MIN: u32 = 80;
/// A throttled process runs for this long in each period.
const QUOTA: Duration = ms(5);

#[derive(Clone, Copy, Debug)]
pub enum Slowness {
    /// Each frame to or from the machine takes this long, and a hundredth of it for each byte.
    Link {
        inward: bool,
        outward: bool,
        per_frame: Duration,
    },
    /// Each sync takes up to this long.
    Disk(Duration),
    /// The applier rests for up to this long between a few events.
    Applier(Duration),
    /// The process gets its quota once in this period.
    Processor(Duration),
}

impl Slowness {
    pub fn draw(rng: &mut Rng) -> Slowness {
        let (inward, outward) = rng.pick(&[(true, true), (true, false), (false, true)]);
        let (per_frame, span) = (
            rng.pick(&[ms(30), ms(80)]),
            rng.pick(&[ms(200), ms(400), ms(2000)]),
        );
        let link = Self::Link {
            inward,
            outward,
            per_frame,
        };
        rng.pick(&[
            link,
            link,
            Self::Disk(span),
            Self::Applier(span),
            Self::Processor(span),
        ])
    }
}

/// The updates that one healthy replica after another is given while a minority is slow.
pub struct Probes {
    since: Time,
    caller: Caller,
    sent: Time,
    /// Whether the leader then had a slow applier or disk.
    was_backing_up: bool,
    prompt: u32,
    total: u32,
}

impl World {
    pub fn slowness(&self, id: MachineId) -> Option<Slowness> {
        let (slowness, until) = self.machines[id].slow?;
        (!self.healed && until > self.queue.now()).then_some(slowness)
    }

    pub fn slow_down(&mut self, id: MachineId, until: Time) {
        let slowness = Slowness::draw(&mut self.rng);
        self.observer
            .note(format_args!("r{id} is slow: {slowness:?}"));
        self.observer.reach(match slowness {
            Slowness::Link { .. } => Path::SlowLink,
            Slowness::Disk(_) => Path::SlowDisk,
            Slowness::Applier(_) => Path::SlowApplier,
            Slowness::Processor(_) => Path::SlowProcessor,
        });
        self.machines[id].slow = Some((slowness, until));
    }

    /// When a machine's process next runs.
    pub fn resumes_at(&self, id: MachineId) -> Time {
        let mut at = self.machines[id].paused_until.max(self.queue.now());
        if let Some(Slowness::Processor(period)) = self.slowness(id) {
            let into = Duration::from_nanos(at.as_nanos() % period.as_nanos() as u64);
            at = if into < QUOTA {
                at
            } else {
                at + (period - into)
            };
        }
        at
    }

    /// How long a frame occupies a link that is thin.
    pub fn thin_link_time(
        &self,
        from: MachineId,
        to: MachineId,
        len_bytes: usize,
    ) -> Option<Duration> {
        match (self.slowness(from), self.slowness(to)) {
            (
                Some(Slowness::Link {
                    outward: true,
                    per_frame,
                    ..
                }),
                _,
            )
            | (
                _,
                Some(Slowness::Link {
                    inward: true,
                    per_frame,
                    ..
                }),
            ) => Some(per_frame + per_frame * len_bytes as u32 / 100),
            _ => None,
        }
    }

    /// Slows a minority until the healing, once all members vote.
    pub fn slow_down_minority(&mut self) {
        let Some(leader) = self
            .leader()
            .filter(|_| self.machines.iter().all(|it| it.votes()))
        else {
            return self.queue.after(PROBE_GAP, Event::SlowMinority);
        };
        let count = self.machines.len();
        let first = self.rng.pick(&[leader, (leader + 1) % count]);
        (0..count / 2).for_each(|it| self.slow_down((first + it) % count, Time::NEVER));
        let now = self.queue.now();
        let caller = self.healthy_caller();
        self.probes = Some(Probes {
            since: now,
            caller,
            sent: now,
            was_backing_up: self.is_leader_backing_up(),
            prompt: 0,
            total: 0,
        });
        self.has_committed_test_update(caller);
        self.queue.after(PROBE_GAP, Event::Probe);
    }

    fn is_leader_backing_up(&self) -> bool {
        let slowness = self.leader().and_then(|id| self.slowness(id));
        matches!(slowness, Some(Slowness::Applier(_) | Slowness::Disk(_)))
    }

    fn healthy_caller(&mut self) -> Caller {
        let healthy = (0..self.machines.len()).filter(|id| self.machines[*id].slow.is_none());
        Caller::Local(self.rng.pick(&Vec::from_iter(healthy)))
    }

    pub fn probe(&mut self) {
        let Some(mut probes) = self.probes.take() else {
            return;
        };
        let (now, caller) = (self.queue.now(), probes.caller);
        let is_settled = now - probes.since >= SETTLED_AFTER;
        probes.total += u32::from(is_settled);
        if self.has_committed_test_update(caller) {
            probes.prompt += u32::from(is_settled && now - probes.sent <= PROBE_GAP);
            // A slow applier or disk holds nobody up until its backlog is full, so such a leader may
            // be replaced at any time. `PAUSE_MAX` bounds the wait, and the pace counts from there.
            let is_backing_up = self.is_leader_backing_up();
            if std::mem::replace(&mut probes.was_backing_up, is_backing_up) && !is_backing_up {
                (probes.prompt, probes.total) = (0, 0);
            }
            self.test_updates.clear();
            (probes.caller, probes.sent) = (self.healthy_caller(), now);
            self.has_committed_test_update(probes.caller);
        } else if now - probes.sent > PAUSE_MAX {
            let detail = format!(
                "{caller:?} cannot commit beside a slow minority;{}",
                self.describe()
            );
            self.observer.fail(Rule::Progress, detail);
        }
        self.probes = Some(probes);
        self.queue.after(PROBE_GAP, Event::Probe);
    }

    pub fn end_probes(&mut self) {
        let Some(Probes { prompt, total, .. }) = self.probes.take() else {
            return;
        };
        self.test_updates.clear();
        self.observer.reach_if(total > 0, Path::KeptPace);
        if 100 * prompt < PROMPT_PERCENT_MIN * total {
            let detail = format!(
                "beside a slow minority, {prompt} of {total} updates were prompt;{}",
                self.describe()
            );
            self.observer.fail(Rule::Progress, detail);
        }
    }
}
