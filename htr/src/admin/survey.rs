//! Asks every member for its status, and merges the answers.

use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use htr_stm_core::Clock;
use htr_tob::{Cluster, ClusterId, Member, Problem, ProblemKind, ReplicaId, Role};

use super::connection::{ANOTHER_VERSION, AdminConnection};
use super::error::AdminError;
use super::wire::{Call, Details, Refusal, Report};

pub(super) const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// One member, as it describes itself.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MemberStatus {
    /// Who and where it is.
    pub member: Member,
    /// What it does, or `None` if it does not answer.
    pub role: Option<Role>,
    /// The commits that it has applied.
    pub clock: Option<Clock>,
    /// Log entries that it knows of and that its applier has not yet taken.
    pub lag: Option<u64>,
    /// Why it does not answer, or why its state cannot be relied on.
    pub problem: Option<String>,
    /// All that is wrong with it, as it and its peers see it. Each says what to do.
    pub problems: Vec<Problem>,
}

#[derive(Clone)]
pub(super) struct Answer {
    report: Report,
    details: Option<Details>,
}

/// An answer, or why there is none from a replica of this cluster.
type Outcome = Result<Answer, (ProblemKind, String)>;

/// The present members and their answers.
pub(super) struct Survey(pub(super) Vec<(Member, Outcome)>);

impl Answer {
    fn cluster(&self) -> Option<ClusterId> {
        self.details.as_ref()?.cluster
    }

    fn problems(&self) -> Vec<Problem> {
        let Report { id, problem, .. } = &self.report;
        match &self.details {
            Some(details) => details.problems().collect(),
            None => Vec::from_iter(
                problem
                    .iter()
                    .map(|it| Problem::new(*id, ProblemKind::Other, it)),
            ),
        }
    }
}

fn ask(cluster: &Cluster, member: &Member) -> Outcome {
    let answer = || match AdminConnection::open(cluster, member, STATUS_TIMEOUT)?
        .call(&Call::Status)?
    {
        Ok(bytes) => {
            let (report, rest) = postcard::take_from_bytes(&bytes).map_err(|_| ANOTHER_VERSION)?;
            let details = postcard::from_bytes(rest).ok();
            Ok(Answer { report, details })
        }
        Err(Refusal::NotNow(reason) | Refusal::Final(reason)) => Err(reason),
    };
    answer().map_err(|reason| (ProblemKind::Unreachable, reason))
}

/// The answers so far, by id and address.
#[derive(Default)]
struct Answers(BTreeMap<(ReplicaId, String), Outcome>);

impl Answers {
    fn key(member: &Member) -> (ReplicaId, String) {
        (member.id, member.address.clone())
    }

    /// Asks those that have not been asked, all at once. False if there are none.
    fn ask_new(&mut self, cluster: &Cluster, members: &[Member]) -> bool {
        let before = self.0.len();
        thread::scope(|scope| {
            let unasked = members
                .iter()
                .filter(|it| !self.0.contains_key(&Self::key(it)));
            for (key, thread) in
                Vec::from_iter(unasked.map(|it| (Self::key(it), scope.spawn(|| ask(cluster, it)))))
            {
                self.0
                    .insert(key, thread.join().expect("asking does not panic"));
            }
        });
        self.0.len() > before
    }

    /// The best informed answer from the cluster to which most belong.
    fn best(&self) -> Result<&Answer, AdminError> {
        let answers = || self.0.values().flatten();
        let best = answers().max_by_key(|it| {
            // The first release does not say, and is taken to be of the same.
            let agrees = |other: &&Answer| {
                it.details.is_none() || other.details.is_none() || other.cluster() == it.cluster()
            };
            let is_empty = it.details.is_some() && it.cluster().is_none();
            (
                !is_empty,
                answers().filter(agrees).count(),
                it.report.decided,
                it.report.role == Role::Leader,
            )
        });
        best.ok_or_else(|| {
            let reasons = self.0.iter().filter_map(|((id, address), answer)| {
                Some(format!(
                    "\n  replica {id} at {address}: {}",
                    answer.as_ref().err()?.1
                ))
            });
            AdminError::Unreachable(format!("no replica answers:{}", String::from_iter(reasons)))
        })
    }

    fn outcome(&self, member: &Member, cluster: Option<ClusterId>) -> Outcome {
        let answer = self.0[&Self::key(member)].clone()?;
        match (answer.cluster(), cluster) {
            (Some(theirs), Some(ours)) if theirs != ours => Err((
                ProblemKind::Membership,
                format!(
                    "its data folder belongs to cluster {theirs}, and the others to cluster {ours}. It \
                     counts as failed. Start it with its own folder, or with a new one"
                ),
            )),
            _ => Ok(answer),
        }
    }
}

impl Survey {
    /// Asks the members of the file, then those that the best informed of them names.
    pub(super) fn take(cluster: &Cluster) -> Result<Survey, AdminError> {
        let (mut answers, mut members) = (Answers::default(), cluster.members().to_vec());
        let mut id = None;
        while answers.ask_new(cluster, &members) {
            let best = answers.best()?;
            id = best.cluster();
            members.clone_from(&best.report.members);
            // A replica may have moved, and only the file, or only the cluster, may know.
            for member in &mut members {
                if let Some(listed) = cluster
                    .member(member.id)
                    .filter(|it| answers.outcome(it, id).is_ok())
                {
                    member.address.clone_from(&listed.address);
                }
            }
        }
        members.sort_by_key(|member| member.id);
        let with_outcome = |member: Member| {
            let outcome = answers.outcome(&member, id);
            (member, outcome)
        };
        Ok(Survey(members.into_iter().map(with_outcome).collect()))
    }

    pub(super) fn of_one(cluster: &Cluster, member: &Member) -> Survey {
        Survey(vec![(member.clone(), ask(cluster, member))])
    }

    fn answers(&self) -> impl Iterator<Item = (&Member, &Answer)> {
        self.0
            .iter()
            .filter_map(|(member, it)| Some((member, it.as_ref().ok()?)))
    }

    /// A deposed leader may not know it yet; the one that has decided most is the newest.
    pub(super) fn leader(&self) -> Option<&Member> {
        let leaders = self
            .answers()
            .filter(|(_, it)| it.report.role == Role::Leader);
        Some(leaders.max_by_key(|(_, it)| it.report.decided)?.0)
    }

    pub(super) fn has(&self, id: ReplicaId) -> bool {
        self.0.iter().any(|(member, _)| member.id == id)
    }

    pub(super) fn statuses(&self) -> Vec<MemberStatus> {
        let status = |(member, outcome): &(Member, Outcome)| {
            let (report, problems) = (
                outcome.as_ref().ok().map(|it| &it.report),
                self.problems_of(member.id, outcome),
            );
            let is_grave = |it: &&Problem| {
                matches!(it.kind, ProblemKind::Divergence | ProblemKind::FolderLost)
            };
            let grave = problems.iter().find(is_grave).map(|it| it.message.clone());
            let has_stopped = problems.iter().any(|it| it.kind == ProblemKind::Stopped);
            MemberStatus {
                member: member.clone(),
                // A report has only the roles of the first release.
                role: report.map(|it| if has_stopped { Role::Stopped } else { it.role }),
                clock: report.map(|it| it.clock),
                lag: report.map(|it| it.lag),
                problem: match outcome {
                    Ok(answer) => answer.report.problem.clone().or(grave),
                    Err((_, reason)) => Some(reason.clone()),
                },
                problems,
            }
        };
        self.0.iter().map(status).collect()
    }

    /// A member's own problems, and then those of other kinds that its peers see.
    fn problems_of(&self, id: ReplicaId, outcome: &Outcome) -> Vec<Problem> {
        let mut problems = match outcome {
            Ok(answer) => answer.problems(),
            Err((ProblemKind::Unreachable, reason)) => {
                let message = format!(
                    "it does not answer ({reason}). Start it, or check its address and its link"
                );
                vec![Problem::new(id, ProblemKind::Unreachable, message)]
            }
            // Its peers do not hear a stranger either, which would only add the wrong advice.
            Err((kind, reason)) => return vec![Problem::new(id, *kind, reason)],
        };
        problems.retain(|it| it.replica == id);
        // A replica that is cut off hears nobody, and that is no problem of the others.
        let is_cut_off = |it: &Answer| it.report.leader.is_none() && self.leader().is_some();
        for (_, peer) in self.answers().filter(|(_, it)| !is_cut_off(it)) {
            for seen in peer.problems().into_iter().filter(|it| it.replica == id) {
                if problems.iter().all(|it| it.kind != seen.kind) {
                    problems.push(seen);
                }
            }
        }
        problems
    }
}
