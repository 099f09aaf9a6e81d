//! Leaders that compete. Each is cut off soon after it wins, with proposals half way, so that the
//! next finds a mix of ballots, gaps and changes of membership. Replicas restart just after they
//! promise, old frames arrive under new ballots, and the log is trimmed almost at once.

use std::collections::BTreeMap;
use std::time::Duration;

use htr_paxos::protocol::Change;
use htr_paxos::protocol::invariants::Phase;
use htr_paxos::storage::faulty::Failure;
use htr_paxos::testbed::{member, over_seeds};
use htr_paxos::{Ballot, Durability, Member, ReplicaId, Settings};

use crate::harness::*;
use crate::random::Run;

const STEPS: usize = 2_500;

/// Learners from this id up are added and removed, but never started.
const ABSENT: u64 = 100;

#[derive(Clone, Copy)]
enum Action {
    /// Proposes a few values, and perhaps a change.
    Propose(u64),
    /// Cuts or holds back some of a replica's links.
    Hinder(u64),
    Isolate(u64),
    Restart(u64),
    /// Lets the frames that were held back for a replica arrive.
    Release(u64),
    /// Stops or resumes a process. The others can talk meanwhile.
    Pause(u64, bool),
}

struct Contest {
    run: Run,
    /// A run either adds voters or wipes them. With both, a majority could be lost for good.
    adds_voters: bool,
    step: usize,
    /// What happens after which step.
    agenda: Vec<(usize, Action)>,
    seen: BTreeMap<u64, (Phase, Ballot)>,
}

impl Contest {
    fn chance(&mut self, percent: u8) -> bool {
        self.run.cluster.random.u8(..100) < percent
    }

    fn plan(&mut self, percent: u8, within_steps: usize, action: Action) {
        if self.chance(percent) {
            let delay = self.run.cluster.random.usize(..=within_steps);
            self.agenda.push((self.step + delay, action));
        }
    }

    /// Aims faults at the replicas that have just campaigned, promised or won.
    fn watch(&mut self) {
        for id in self.run.cluster.running() {
            let view = self.run.cluster.get(id).core.view();
            let (phase, promised) = (view.phase(), view.promised());
            let before = self.seen.insert(id, (phase, promised));
            if before == Some((phase, promised)) {
                continue;
            }
            if phase == Phase::Leader {
                self.plan(60, 0, Action::Hinder(id));
                self.plan(70, 2, Action::Propose(id));
                self.plan(70, 30, Action::Propose(id));
                self.plan(50, 30, Action::Hinder(id));
                self.plan(80, 60, Action::Isolate(id));
                self.plan(50, 0, Action::Release(id));
            } else if phase == Phase::Candidate && self.chance(25) {
                // It falls behind between its pre-vote and its phase 1.
                self.act(Action::Pause(id, true));
                self.plan(100, 150, Action::Pause(id, false));
            } else if phase == Phase::Candidate {
                self.plan(25, 0, Action::Hinder(id));
                self.plan(50, 8, Action::Release(id));
            } else if before.is_some_and(|(_, earlier)| earlier < promised) {
                self.plan(10, 12, Action::Restart(id));
            }
        }
    }

    fn act(&mut self, action: Action) {
        let running = self.run.cluster.running();
        match action {
            Action::Propose(id) if running.contains(&id) => {
                // Logs of very different lengths leave entries that a much later leader revives.
                for _ in 0..[0, 0, 0, 1, 2, 8][self.run.cluster.random.usize(..6)] {
                    self.run.cluster.offer(id);
                }
                if self.chance(50) {
                    self.change(id);
                }
            }
            Action::Hinder(id) => {
                for other in running {
                    let cluster = &mut self.run.cluster;
                    match cluster.random.u8(..6) {
                        0 | 1 => cluster.network.cut_one_way(id, other),
                        2 => cluster.network.hold(id, other),
                        3 => cluster.network.hold(other, id),
                        _ => {}
                    }
                }
            }
            Action::Isolate(id) => {
                self.run.cluster.network.heal();
                self.run.cluster.network.isolate(id);
                self.plan(50, 2, Action::Propose(id));
            }
            Action::Restart(id) if running.contains(&id) && self.run.mode == Durability::Disk => {
                self.run.restart(id);
            }
            Action::Release(id) => {
                let cluster = &mut self.run.cluster;
                cluster.network.release(cluster.now, id);
            }
            Action::Pause(id, paused) if running.contains(&id) => {
                self.run.cluster.network.heal();
                self.run.cluster.at(id).paused = paused;
            }
            Action::Propose(_) | Action::Restart(_) | Action::Pause(..) => {}
        }
    }

    fn change(&mut self, leader: u64) {
        let other = ReplicaId(self.run.any_replica());
        let cluster = &mut self.run.cluster;
        let change = match cluster.random.u8(..8) {
            0 if self.adds_voters => Change::Add(member(cluster.members.len() as u64)),
            1 => Change::Remove(other),
            2 => Change::Transfer(other),
            _ => {
                let members = cluster.status(leader).members;
                let Member { id, address, .. } = member(ABSENT + self.step as u64);
                let change = match members.iter().find(|it| it.id.0 >= ABSENT) {
                    Some(absent) => Change::Remove(absent.id),
                    None => Change::Add(Member::learner(id, address)),
                };
                let _ = cluster.administer(leader, change);
                return;
            }
        };
        self.run.change(leader, change);
    }

    fn disturb(&mut self) {
        self.run.tend();
        let id = self.run.any_replica();
        let cluster = &mut self.run.cluster;
        match cluster.random.u8(..16) {
            0..4 => cluster.network.heal(),
            4 => self.act(Action::Release(id)),
            5 => cluster.network.latency = Duration::from_micros(50 << cluster.random.u8(..6)),
            6 => cluster.at(id).disk_hung = cluster.random.u8(..4) == 0,
            7 if self.run.mode == Durability::Disk => {
                let steps = cluster.random.u64(..12);
                cluster.disk(id).fail_after(steps, Failure::Crash);
            }
            8 if !self.adds_voters => self.run.forget(id),
            9 => self.run.mend(),
            10 => self.act(Action::Hinder(id)),
            _ => {
                // Several replicas may believe that they lead.
                for id in cluster.running() {
                    self.act(Action::Propose(id));
                }
            }
        }
    }

    fn step(&mut self) {
        let cluster = &mut self.run.cluster;
        cluster.step(cluster.now + seconds(1));
        self.watch();
        while let Some(due) = self.agenda.iter().position(|(at, _)| *at <= self.step) {
            let (_, action) = self.agenda.remove(due);
            self.act(action);
        }
        if self.chance(4) {
            self.disturb();
        }
        self.step += 1;
    }
}

/// Elections follow each other quickly, and a few entries fill the log, a promise or a snapshot.
fn hasty(random: &mut fastrand::Rng) -> Settings {
    let mut settings = tiny();
    settings.heartbeat = millis(5);
    settings.election_timeout = millis(20);
    settings.disk_timeout = millis(40);
    settings.laggard_timeout = millis(40);
    settings.retained_bytes_max = [0, 500, 4_000][random.usize(..3)];
    settings.snapshot_interval_bytes = [400, 6_000][random.usize(..2)];
    settings.chunk_bytes_max = [300, 3_000][random.usize(..2)];
    settings
}

/// Returns the number of elections that were begun.
fn run(seed: u64) -> u64 {
    let mut random = fastrand::Rng::with_seed(seed);
    let size = [3, 3, 4, 5][random.usize(..4)];
    let mode = MODES[usize::from(random.u8(..3) == 0)];
    let mut run = Run::new(size, mode, hasty(&mut random), seed);
    run.cluster.settle();
    run.cluster.network.chaos = [0.0, 0.02, 0.1][random.usize(..3)];
    let mut contest = Contest {
        run,
        adds_voters: random.bool(),
        step: 0,
        agenda: Vec::new(),
        seen: BTreeMap::new(),
    };
    (0..STEPS).for_each(|_| contest.step());
    contest.run.finish(millis(300));
    contest
        .seen
        .values()
        .map(|(_, ballot)| ballot.round)
        .max()
        .unwrap()
}

#[test]
fn competing_leaders_keep_the_invariants_and_end_in_progress() {
    let elections = over_seeds(300, run);
    assert!(
        elections.iter().sum::<u64>() > 5 * elections.len() as u64,
        "leaders did compete"
    );
}
