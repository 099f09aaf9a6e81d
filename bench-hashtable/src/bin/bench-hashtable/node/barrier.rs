//! A barrier across the nodes: each waits for the others, and notices when one is gone.

use std::collections::BTreeMap;
use std::thread::sleep;
use std::time::{Duration, Instant};

use htr::{Cause, Member, Replica, ReplicaId, Role};

use super::state::{Note, Post, Round, State};
use crate::error::{Error, Result};
use crate::stop::Stop;

/// Short, as the nodes start their windows when they see the first round end.
const ROUND_POLL: Duration = Duration::from_millis(2);
/// A peer that is out of reach for this long counts as dead.
const ABSENCE_MAX: Duration = Duration::from_secs(5);
/// A cluster that is whole but commits nothing for this long is stuck.
const STALL_MAX: Duration = Duration::from_secs(120);
/// How long a node that has its result stays for peers that may lack theirs.
const LINGER: Duration = Duration::from_secs(1);

pub struct Barrier<'a> {
    replica: &'a Replica<State>,
    members: &'a [Member],
    rank: usize,
    stop: &'a Stop,
    absent_since: BTreeMap<ReplicaId, Instant>,
}

impl<'a> Barrier<'a> {
    pub fn new(
        replica: &'a Replica<State>,
        members: &'a [Member],
        rank: usize,
        stop: &'a Stop,
    ) -> Self {
        Barrier {
            replica,
            members,
            rank,
            stop,
            absent_since: BTreeMap::new(),
        }
    }

    /// Waits until all nodes are ready, and returns their notes.
    pub fn join(&mut self, note: Note, timeout: Duration) -> Result<Vec<Note>> {
        let began = Instant::now();
        let notes = self.round(note, |barrier| {
            barrier.check_self()?;
            if began.elapsed() < timeout {
                return Ok(());
            }
            let mut late = barrier.replica.status().unreachable;
            if late.is_empty() {
                late = barrier.awaited(Round::Joined);
            }
            Err(Error::Failed(format!(
                "{} did not join within {}: never started, or out of reach (--verbose logs why; \
                 --join-timeout waits longer)",
                barrier.name(&late),
                humantime::format_duration(timeout),
            )))
        });
        self.absent_since.clear();
        notes
    }

    /// Posts a note, and returns everybody's notes of that round.
    pub fn exchange(&mut self, note: Note) -> Result<Vec<Note>> {
        let (round, mut stall) = (note.round(), StallTimer::new(self.replica));
        self.round(note, |barrier| {
            barrier.check()?;
            stall.check(|| format!("waiting for {}", barrier.name(&barrier.awaited(round))))
        })
    }

    /// Waits for something that needs the cluster.
    pub fn wait_until(&mut self, what: &str, done: impl Fn() -> bool) -> Result<()> {
        let mut stall = StallTimer::new(self.replica);
        while !done() {
            self.check()?;
            stall.check(|| format!("waiting for {what}"))?;
            sleep(ROUND_POLL);
        }
        Ok(())
    }

    /// Stays until no other node needs this one. Nothing that fails from here on matters.
    ///
    /// A node that sees every `Leaving` knows that all have their result. One that sees a peer go
    /// may conclude the same.
    pub fn leave(mut self) {
        let began = Instant::now();
        let _ = self.round(Note::Leaving, |barrier| {
            barrier.check_self()?;
            let alone = !barrier.absent_for(LINGER).is_empty();
            if alone || began.elapsed() > STALL_MAX {
                Err(Error::Interrupted)
            } else {
                Ok(())
            }
        });
        // The followers learn of the last note from the leader.
        let began = Instant::now();
        while began.elapsed() < LINGER && self.stop.check().is_ok() {
            let status = self.replica.status();
            if status.role != Role::Leader || status.unreachable.len() + 1 >= self.members.len() {
                break;
            }
            sleep(ROUND_POLL);
        }
    }

    /// Fails if this node must stop, or another has been out of reach for too long.
    pub fn check(&mut self) -> Result<()> {
        self.check_self()?;
        if self.absent_for(ABSENCE_MAX).is_empty() {
            return Ok(());
        }
        // Names those that died together, but not one that has just given up for the same reason.
        let dead = self.absent_for(ABSENCE_MAX / 2);
        Err(Error::Failed(format!(
            "{} died, or went out of reach",
            self.name(&dead)
        )))
    }

    fn check_self(&self) -> Result<()> {
        self.stop.check()?;
        self.replica
            .failure()
            .map_or(Ok(()), |failure| Err(Error::Failed(failure.to_string())))
    }

    fn round(
        &mut self,
        note: Note,
        mut check: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<Vec<Note>> {
        let round = note.round();
        let mut posting = Some(self.replica.submit(Post {
            rank: self.rank,
            note,
        }));
        while !self.awaited(round).is_empty() {
            check(self)?;
            match posting
                .take_if(|post| post.is_finished())
                .map(|post| post.wait())
            {
                // A snapshot that overtakes a note contains it.
                None | Some(Ok(())) => {}
                Some(Err(htr::Error::Unknown(Cause::Overtaken) | htr::Error::ResultLost(_))) => {}
                Some(Err(error)) => {
                    return Err(Error::Failed(format!("cannot post a note: {error}")));
                }
            }
            sleep(ROUND_POLL);
        }
        Ok(self.replica.read(|state, view| state.notes(view, round)))
    }

    fn awaited(&self, round: Round) -> Vec<ReplicaId> {
        let seats = self.replica.read(|state, view| state.awaited(view, round));
        seats
            .into_iter()
            .map(|rank| self.members[rank].id)
            .collect()
    }

    fn absent_for(&mut self, time: Duration) -> Vec<ReplicaId> {
        let unreachable = self.replica.status().unreachable;
        self.absent_since.retain(|id, _| unreachable.contains(id));
        let since = |id: &ReplicaId| *self.absent_since.entry(*id).or_insert_with(Instant::now);
        let times: Vec<Instant> = unreachable.iter().map(since).collect();
        let absent = unreachable
            .into_iter()
            .zip(times)
            .filter(|(_, since)| since.elapsed() >= time);
        absent.map(|(id, _)| id).collect()
    }

    fn name(&self, ids: &[ReplicaId]) -> String {
        let members = self
            .members
            .iter()
            .filter(|member| ids.contains(&member.id));
        let names: Vec<_> = members
            .map(|it| format!("replica {} ({})", it.id, it.address))
            .collect();
        names.join(" and ")
    }
}

/// Bounds a wait by the time since the last commit, so that a slow scenario may take its time.
struct StallTimer<'a> {
    replica: &'a Replica<State>,
    clock: htr::Clock,
    since: Instant,
}

impl<'a> StallTimer<'a> {
    fn new(replica: &'a Replica<State>) -> Self {
        StallTimer {
            replica,
            clock: replica.clock(),
            since: Instant::now(),
        }
    }

    fn check(&mut self, activity: impl FnOnce() -> String) -> Result<()> {
        if self.replica.clock() != self.clock {
            *self = StallTimer::new(self.replica);
        }
        if self.since.elapsed() > STALL_MAX {
            return Err(Error::Failed(format!(
                "no commit for {STALL_MAX:?} while {}",
                activity()
            )));
        }
        Ok(())
    }
}
