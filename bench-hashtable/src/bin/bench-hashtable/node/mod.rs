//! One replica's part in a run.
//!
//! The nodes have no channel to each other except the cluster itself, so they synchronise through
//! transactions, in the rounds of [`state::Round`].

mod barrier;
mod clients;
mod state;

use std::cell::OnceCell;
use std::hash::{BuildHasher, RandomState};
use std::net::TcpListener;
use std::time::Duration;

use bench_hashtable::{Counts, NodeResult, Results, Tally};
use htr::{Cluster, Config, Limits, Member, Options, Oracle, Replica, ReplicaId};
use htr_oracle::Policy;
use tempfile::TempDir;

use crate::cli::Durability;
use crate::error::{Context, Error, Result};
use crate::job::Job;
use crate::machine::Resident;
use crate::meter::LoadTarget;
use crate::stop::Stop;
use barrier::Barrier;
use clients::Clients;
use state::{Note, Round, State};

/// A node's cluster, its id in it, and its port.
pub struct Endpoint {
    pub cluster: Cluster,
    pub id: ReplicaId,
    /// A port that is open already, in place of the address in the cluster.
    pub listener: Option<TcpListener>,
}

struct Participant<'a> {
    job: &'a Job,
    /// By id, which no two copies of a cluster file can disagree on.
    members: &'a [Member],
    rank: usize,
    replica: &'a Replica<State>,
    barrier: Barrier<'a>,
}

/// Takes part in a run, and returns the result of the whole cluster.
pub fn run(job: &Job, endpoint: Endpoint, stop: &Stop, started: impl FnOnce()) -> Result<Results> {
    let mut members = endpoint.cluster.members().to_vec();
    members.sort_by_key(|member| member.id);
    let rank = members.iter().position(|member| member.id == endpoint.id);
    let rank =
        rank.ok_or_else(|| Error::Usage(format!("the cluster has no id {}", endpoint.id)))?;
    let folder = data_folder(job)?;
    let replica = start_replica(job, endpoint, rank, folder.as_ref())?;
    let barrier = Barrier::new(&replica, &members, rank, stop);
    let outcome = Participant {
        job,
        members: &members,
        rank,
        replica: &replica,
        barrier,
    }
    .run(started);
    replica.shutdown();
    outcome
}

/// A new folder for a run's logs, which goes when it is dropped.
pub fn data_folder(job: &Job) -> Result<Option<TempDir>> {
    if job.durability == Durability::Memory {
        return Ok(None);
    }
    let parent = job.data.clone().unwrap_or_else(std::env::temp_dir);
    std::fs::create_dir_all(&parent)
        .and_then(|()| TempDir::with_prefix_in("bench-hashtable-", &parent))
        .map(Some)
        .cannot(format_args!("make a data folder in {}", parent.display()))
}

fn oracle(name: &str) -> Result<Box<dyn Oracle>> {
    Ok(name.parse::<Policy>().cannot("make the oracle")?.build())
}

fn start_replica(
    job: &Job,
    endpoint: Endpoint,
    rank: usize,
    folder: Option<&TempDir>,
) -> Result<Replica<State>> {
    let service = State::service(job, endpoint.cluster.members().len());
    let mut config = Config::new(endpoint.cluster, endpoint.id);
    config = match folder {
        Some(folder) => config
            .durability(htr::Durability::Disk)
            .data_dir(folder.path()),
        None => config.durability(htr::Durability::Memory),
    };
    if let Some(listener) = endpoint.listener {
        config = config.listener(listener);
    }
    let mut limits = Limits::default();
    limits.requests_max = limits.requests_max.max(2 * job.clients);
    let builder = Replica::builder(service).oracle(oracle(job.oracle(rank))?);
    let replica = builder.workers(job.workers).limits(limits).start(config);
    // Under `du` a request can starve for a whole run. The barrier bounds every wait instead.
    Ok(replica
        .cannot("start the replica")?
        .with(Options::new().timeout(Duration::MAX)))
}

impl Participant<'_> {
    fn run(mut self, started: impl FnOnce()) -> Result<Results> {
        if let Some(difference) = self.join()? {
            self.barrier.leave();
            return Err(Error::Usage(difference));
        }
        let replica = self.members[self.rank].id.0;
        tracing::info!(replica, pid = std::process::id(), "the load starts");
        started();
        let mut memory = Resident::new();
        let (tally, applied) = self.apply_load(&mut memory)?;
        let tallies = self.barrier.exchange(Note::Drained(tally, applied))?;
        let applied = Vec::from_iter(tallies.iter().filter_map(|note| match note {
            Note::Drained(_, applied) => Some(*applied),
            _ => None,
        }));
        let digests = self
            .barrier
            .exchange(Note::Hashed(self.hash_table(&mut memory)))?;
        self.barrier.leave();
        let nodes = digests
            .into_iter()
            .zip(tallies)
            .filter_map(|notes| match notes {
                (Note::Hashed(node), Note::Drained(tally, _)) => Some((node, tally)),
                _ => None,
            });
        let job = self.job;
        let mut results =
            Results::merge(&job.scenario, job.setting(), job.duration, nodes.collect());
        results.charge_backlog(&applied);
        Ok(results)
    }

    /// Waits for all nodes, and returns how their options differ, if they do.
    fn join(&mut self) -> Result<Option<String>> {
        let (own_process, own_terms) = (RandomState::new().hash_one(()), self.job.terms());
        let note = Note::Joined {
            process: own_process,
            terms: own_terms.clone(),
        };
        let notes = self.barrier.join(note, self.job.join_timeout)?;
        for (rank, note) in notes.iter().enumerate() {
            let Note::Joined { process, terms } = note else {
                continue;
            };
            if rank == self.rank && *process != own_process {
                return Err(Error::Failed(
                    "the run is under way; a node cannot rejoin it".into(),
                ));
            }
            if let Some((own, other)) = own_terms
                .iter()
                .zip(terms)
                .find(|(own, other)| own != other)
            {
                let id = self.members[rank].id;
                return Ok(Some(format!(
                    "this replica has {own}, but replica {id} has {other}"
                )));
            }
        }
        Ok(None)
    }

    /// Also returns how many messages the replica applied within the window.
    fn apply_load(&mut self, memory: &mut Resident) -> Result<(Tally, u64)> {
        let (job, replica) = (self.job, self.replica);
        let clients = Clients::start(job, self.rank, replica).cannot("start a thread")?;
        let mut loaded = Loaded {
            node: self,
            clients: &clients,
            switch: job.switch_oracle.as_ref(),
            applied_before: OnceCell::new(),
        };
        let mut tally = clients.meter.measure(job, &mut loaded, memory)?;
        let applied =
            replica.stats().delivered.messages - loaded.applied_before.get().unwrap_or(&0);
        let preferences = replica
            .stats()
            .classes
            .into_iter()
            .zip(job.scenario.classes());
        tally.preferences = preferences
            .map(|(stats, class)| stats.preference.filter(|_| !class.is_read_only()))
            .map(|preference| preference.map(|it| format!("{}: {}", it.mode, it.reason)))
            .collect();
        self.barrier
            .wait_until("this replica's last requests", || clients.running() == 0)?;
        check_requests(&clients)?;
        Ok((tally, applied))
    }

    /// Hashes the table, which no request changes any more.
    fn hash_table(&self, memory: &mut Resident) -> NodeResult {
        let (clock, digest) = self.replica.read(|state, view| {
            // Quicker nodes may have posted their digests, each of which is one commit.
            let digests = self.members.len() - state.awaited(view, Round::Hashed).len();
            (view.clock().0 - digests as u64, state.table.digest(view))
        });
        let mut oracle = self.job.oracle(self.rank).to_owned();
        if let Some((_, later)) = &self.job.switch_oracle {
            oracle += &format!(" then {later}");
        }
        NodeResult {
            id: self.members[self.rank].id.0,
            clock,
            digest: format!("{digest:016x}"),
            peak_rss_bytes: memory.peak_bytes(),
            oracle,
            leader_changes: self.replica.status().leader_changes,
            memory: Vec::new(),
        }
    }
}

fn check_requests(clients: &Clients) -> Result<()> {
    clients
        .failure()
        .map_or(Ok(()), Err)
        .cannot("finish a request")
}

/// A node while its clients run.
struct Loaded<'a, 'n> {
    node: &'a mut Participant<'n>,
    clients: &'a Clients,
    switch: Option<&'a (Duration, String)>,
    /// The messages that the replica had applied when the window opened.
    applied_before: OnceCell<u64>,
}

impl LoadTarget for Loaded<'_, '_> {
    fn counts(&self, finished: &[u64]) -> Vec<Counts> {
        let stats = self.node.replica.stats();
        self.applied_before.get_or_init(|| stats.delivered.messages);
        let classes = self
            .node
            .job
            .scenario
            .classes()
            .iter()
            .zip(finished)
            .zip(&stats.classes);
        let counts = classes.map(|((class, &finished), stats)| match class.is_read_only() {
            true => Counts {
                read_only: finished,
                ..Counts::default()
            },
            false => Counts::from(stats),
        });
        counts.collect()
    }

    fn check(&mut self, measured: Duration) -> Result<()> {
        if let Some((_, name)) = self.switch.take_if(|(time, _)| measured > *time) {
            self.node.replica.set_oracle(oracle(name)?);
        }
        self.node.barrier.check()?;
        check_requests(self.clients)
    }
}
