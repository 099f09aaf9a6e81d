//! Random faults and changes of membership. The testbed checks the invariants at every step.

use std::collections::BTreeMap;
use std::time::Duration;

use htr_paxos::protocol::Change;
use htr_paxos::testbed::{member, over_seeds};
use htr_paxos::{BarrierId, Durability, ReplicaId, Role, Settings};

use crate::harness::*;

pub struct Run {
    pub cluster: Cluster,
    pub mode: Durability,
    /// The replica that has lost its state and not yet recovered. There is one at most.
    amnesiac: Option<u64>,
    /// For each replica, its last barrier and the length of the ledger at that time.
    barriers: BTreeMap<u64, (BarrierId, usize)>,
}

impl Run {
    pub fn new(size: u64, mode: Durability, settings: Settings, seed: u64) -> Run {
        Run {
            cluster: empty_cluster(size, mode, settings, seed),
            mode,
            amnesiac: None,
            barriers: BTreeMap::new(),
        }
    }

    pub fn any_replica(&mut self) -> u64 {
        let running = self.cluster.running();
        running[self.cluster.random.usize(..running.len())]
    }

    fn disturb(&mut self) {
        let (id, other) = (self.any_replica(), self.any_replica());
        let leader = self.cluster.leader().unwrap_or(id);
        let on = self.cluster.random.u8(..3) == 0;
        match self.cluster.random.u8(..14) {
            0 => self.cluster.network.cut_one_way(id, other),
            1 => self.cluster.network.isolate(leader),
            2 | 3 => self.cluster.network.heal(),
            4 => self.cluster.at(id).paused = on,
            5 => self.cluster.at(id).disk_hung = on,
            6 => self.cluster.at(id).app_hung = on,
            7 | 8 if self.mode == Durability::Disk => self.restart(id),
            9 => self.forget(id),
            10 => self.change(leader, Change::Transfer(ReplicaId(id))),
            11 => self.change(
                leader,
                Change::Add(member(self.cluster.members.len() as u64)),
            ),
            12 => self.change(leader, Change::Remove(ReplicaId(id))),
            _ => self.mend(),
        }
    }

    pub fn restart(&mut self, id: u64) {
        self.cluster.kill(id);
        self.cluster.disk(id).repair();
        self.cluster.start(id);
        self.barriers.remove(&id);
    }

    /// Only where the loss leaves a majority under every membership that may still matter.
    pub fn forget(&mut self, id: u64) {
        let cluster = &self.cluster;
        let whole = |id: &u64| cluster.status(*id).role != Role::Recovering;
        if cluster.running().iter().all(whole) {
            self.amnesiac = Some(id);
            self.cluster.wipe(id);
            self.restart(id);
        }
    }

    pub fn change(&mut self, leader: u64, change: Change) {
        let voters = self
            .cluster
            .status(leader)
            .members
            .iter()
            .filter(|it| it.voter)
            .count();
        match &change {
            Change::Remove(_) if voters <= 3 || self.amnesiac.is_some() => return,
            Change::Add(_) if self.cluster.members.len() >= 7 => return,
            _ => {}
        }
        if let (Ok(()), Change::Add(member)) =
            (self.cluster.administer(leader, change.clone()), change)
        {
            self.cluster.members.push(member.clone());
            self.cluster.start(member.id.0);
        }
    }

    pub fn mend(&mut self) {
        for id in self.cluster.running() {
            let process = self.cluster.at(id);
            (process.paused, process.disk_hung, process.app_hung) = (false, false, false);
        }
    }

    fn work(&mut self) {
        for id in self.cluster.running() {
            for _ in 0..self.cluster.random.u8(..4) {
                self.cluster.offer(id);
            }
        }
        let scale = self.cluster.random.u32(7..19);
        let micros = self.cluster.random.u64(..1 << scale);
        self.cluster.run_for(Duration::from_micros(micros));
        self.tend();
    }

    /// Reads at every replica, and deals with those that have stopped.
    pub fn tend(&mut self) {
        for id in self.cluster.running() {
            self.read(id);
            if self.cluster.disk(id).crashed() {
                self.restart(id);
            } else if let Some(cause) = &self.cluster.get(id).app.stopped {
                assert!(cause.contains("was removed"), "{cause}");
                self.cluster.crash(id);
            }
        }
        let (cluster, running) = (&self.cluster, self.cluster.running());
        self.amnesiac
            .take_if(|id| !running.contains(id) || cluster.status(*id).role != Role::Recovering);
    }

    fn read(&mut self, id: u64) {
        let passed = self.cluster.get(id).app.barrier;
        match (self.barriers.get(&id), passed) {
            (None, _) => {}
            (Some((asked, decided)), Some((barrier, seen))) if barrier == *asked => {
                assert!(seen >= *decided, "a stale read");
            }
            _ => return,
        }
        let next = BarrierId(passed.map_or(0, |(barrier, _)| barrier.0 + 1));
        self.barriers.insert(id, (next, self.cluster.ledger.len()));
        self.cluster.at(id).core.barrier(next);
    }

    /// Ends all faults, demands progress, and returns how many values were decided.
    pub fn finish(mut self, grace: Duration) -> usize {
        self.mend();
        self.tend();
        let mut cluster = self.cluster;
        cluster.network.heal();
        cluster.network.chaos = 0.0;
        for id in cluster.running() {
            cluster.disk(id).repair();
            cluster.network.release(cluster.now, id);
        }
        cluster.run_for(grace);
        cluster.commit(1);
        let members = cluster.status(cluster.leader().unwrap()).members;
        for id in cluster.running() {
            if members.iter().all(|member| member.id.0 != id) {
                cluster.crash(id);
            }
        }
        cluster.assert_converges();
        cluster.ledger.len()
    }
}

fn run(seed: u64) -> usize {
    let mut run = Run::new(3 + seed / 2 % 3, MODES[(seed % 2) as usize], tiny(), seed);
    run.cluster.network.chaos = [0.0, 0.02, 0.15][(seed / 6 % 3) as usize];
    for step in 0..300 {
        run.work();
        if step % 4 == 0 {
            run.disturb();
        }
    }
    // The latest frames take four seconds.
    run.finish(seconds(5))
}

#[test]
fn random_faults_keep_agreement_and_end_in_progress() {
    let decided = over_seeds(36, run);
    assert!(
        decided.iter().sum::<usize>() > 30 * decided.len(),
        "the runs did some work"
    );
}
