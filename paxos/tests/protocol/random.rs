//! Random faults and changes of membership. The testbed checks agreement at every step.

use std::collections::BTreeMap;

use htr_paxos::protocol::Change;
use htr_paxos::testbed::member;
use htr_paxos::{BarrierId, Durability, ReplicaId, Role};

use crate::harness::*;

struct Run {
    cluster: Cluster,
    mode: Durability,
    /// The replica that has lost its state and not yet recovered. There is one at most.
    amnesiac: Option<u64>,
    /// For each replica, its last barrier and the length of the ledger at that time.
    barriers: BTreeMap<u64, (BarrierId, usize)>,
}

impl Run {
    fn any_replica(&mut self) -> u64 {
        let running = self.cluster.running();
        running[self.cluster.random.usize(..running.len())]
    }

    fn disturb(&mut self) {
        let (id, other) = (self.any_replica(), self.any_replica());
        let on = self.cluster.random.u8(..3) == 0;
        match self.cluster.random.u8(..14) {
            0 => self.cluster.network.cut_one_way(id, other),
            1 => self
                .cluster
                .network
                .isolate(self.cluster.leader().unwrap_or(id)),
            2 | 3 => self.cluster.network.heal(),
            4 => self.cluster.at(id).paused = on,
            5 => self.cluster.at(id).disk_hung = on,
            6 => self.cluster.at(id).app_hung = on,
            7 | 8 if self.mode == Durability::Disk => self.restart(id),
            9 => self.forget(id),
            10 => self.change(Change::Transfer(ReplicaId(id))),
            11 => self.change(Change::Add(member(self.cluster.members.len() as u64))),
            12 => self.change(Change::Remove(ReplicaId(id))),
            _ => self.mend(),
        }
    }

    fn restart(&mut self, id: u64) {
        self.cluster.kill(id);
        self.cluster.start(id);
        self.barriers.remove(&id);
    }

    /// Only where the loss leaves a majority under every membership that may still matter.
    fn forget(&mut self, id: u64) {
        let cluster = &self.cluster;
        let whole = |id: &u64| cluster.status(*id).role != Role::Recovering;
        if cluster.running().iter().all(whole) {
            self.amnesiac = Some(id);
            self.cluster.wipe(id);
            self.restart(id);
        }
    }

    fn change(&mut self, change: Change) {
        let Some(leader) = self.cluster.leader() else {
            return;
        };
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

    fn mend(&mut self) {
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
            self.read(id);
            if let Some(cause) = &self.cluster.get(id).app.stopped {
                assert!(cause.contains("was removed"), "{cause}");
                self.cluster.crash(id);
            }
        }
        let scale = self.cluster.random.u32(7..19);
        let micros = self.cluster.random.u64(..1 << scale);
        self.cluster
            .run_for(std::time::Duration::from_micros(micros));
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
}

/// Returns how many values were decided.
fn run(seed: u64) -> usize {
    let mode = MODES[(seed % 2) as usize];
    let mut cluster = empty_cluster(3 + seed / 2 % 3, mode, tiny(), seed);
    cluster.network.chaos = [0.0, 0.02, 0.15][(seed / 6 % 3) as usize];
    let mut run = Run {
        cluster,
        mode,
        amnesiac: None,
        barriers: BTreeMap::new(),
    };
    for step in 0..300 {
        run.work();
        if step % 4 == 0 {
            run.disturb();
        }
    }
    run.mend();
    run.cluster.network.heal();
    run.cluster.network.chaos = 0.0;
    // Let late frames land.
    run.cluster.run_for(seconds(5));
    let mut cluster = run.cluster;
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

#[test]
fn random_faults_keep_agreement_and_end_in_progress() {
    let seeds = std::env::var("HTR_TEST_SEEDS").map_or(36, |seeds| seeds.parse().unwrap());
    let decided = (0..seeds).map(|seed| {
        std::panic::catch_unwind(|| run(seed)).unwrap_or_else(|_| panic!("seed {seed} failed"))
    });
    assert!(
        decided.sum::<usize>() as u64 > 30 * seeds,
        "the runs did some work"
    );
}
