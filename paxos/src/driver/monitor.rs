//! Collects a replica's problems from the protocol and from its I/O, and logs those that persist.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use crate::net::Transport;
use crate::problem::{Problem, ProblemKind};
use crate::types::{ReplicaId, Time};

const INTERVAL: Duration = Duration::from_millis(50);
/// An election or a restart is over sooner, and has log lines of its own.
const LOGGED_AFTER: Duration = Duration::from_secs(2);
const LOGGED_AGAIN_AFTER: Duration = Duration::from_secs(600);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const EXPIRY_WARNING_DAYS: u32 = 30;

pub(super) struct Monitor {
    id: ReplicaId,
    certificate_expiry: Option<SystemTime>,
    due: Time,
    problems: Vec<Problem>,
    /// When each is next logged, and whether it has been.
    log_at: BTreeMap<(ReplicaId, ProblemKind), (Time, bool)>,
}

impl Monitor {
    pub fn new(id: ReplicaId, certificate_expiry: Option<SystemTime>) -> Monitor {
        Monitor {
            id,
            certificate_expiry,
            due: Time::ZERO,
            problems: Vec::new(),
            log_at: BTreeMap::new(),
        }
    }

    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    pub fn is_due(&self, now: Time) -> bool {
        now >= self.due
    }

    pub fn update(&mut self, now: Time, mut problems: Vec<Problem>, transport: &Transport) {
        for problem in problems
            .iter_mut()
            .filter(|it| it.kind == ProblemKind::Unreachable)
        {
            if let Some(reason) = transport.link_error(problem.replica) {
                problem.message += &format!(" ({reason})");
            }
        }
        let refusing = transport.accept_error().map(|error| {
            format!("it cannot accept connections: {error}. Raise its limit on open files, or find what holds them")
        });
        let own = [
            (ProblemKind::Certificate, self.expiring_certificate()),
            (ProblemKind::Resources, refusing),
        ];
        problems.extend(
            own.into_iter()
                .filter_map(|(kind, message)| Some(Problem::new(self.id, kind, message?))),
        );
        (self.due, self.problems) = (now + INTERVAL, problems);
        self.log(now);
    }

    fn expiring_certificate(&self) -> Option<String> {
        let state = match self.certificate_expiry?.duration_since(SystemTime::now()) {
            Ok(left) if left > DAY * EXPIRY_WARNING_DAYS => return None,
            Ok(left) => format!("expires in {:.1} days", left.div_duration_f32(DAY)),
            Err(_) => "has expired".to_owned(),
        };
        Some(format!(
            "its certificate {state}, and no new connection is made after that. Write a new one with \
             `htrctl certs`, and restart the replica"
        ))
    }

    fn log(&mut self, now: Time) {
        self.log_at.retain(|&(replica, kind), (_, was_logged)| {
            let lasts = self
                .problems
                .iter()
                .any(|it| (it.replica, it.kind) == (replica, kind));
            if !lasts && *was_logged {
                tracing::info!(id = %self.id, "replica {replica} ({kind}): that problem is over");
            }
            lasts
        });
        for problem in &self.problems {
            let entry = self.log_at.entry((problem.replica, problem.kind));
            let next = entry.or_insert((now + LOGGED_AFTER, false));
            if now >= next.0 {
                tracing::warn!(id = %self.id, "{problem}");
                *next = (now + LOGGED_AGAIN_AFTER, true);
            }
        }
    }
}
