//! The replica's side of an administrator's connection.

use std::collections::HashMap;
use std::io::Write;
use std::sync::Weak;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender};
use htr_stm_core::Clock;
use htr_tob::rpc::{ConnectionId, Responder};
use htr_tob::{Change, ChangeError, ChangeRefusal, Control, Problem, ProblemKind, Role};
use parking_lot::Mutex;

use super::wire::{Call, Details, Refusal, Reply, Report};
use crate::api::options::Options;
use crate::format::codec::to_bytes;
use crate::pipeline::instance::Instance;

const NOT_BOOTSTRAPPED: &str =
    "no peer has state, and a first member is absent, set up otherwise or has damaged files";

const REPLAYING: &str = "it is still applying its log, so its clock may rise";

const LOCK_TIMEOUT: Duration = Duration::from_millis(5);

const CHUNK_BYTES: usize = 1 << 20;

/// A backup holds memory or a file, so one that is not being fetched is given up.
const FETCH_TIMEOUT: Duration = Duration::from_secs(60);

fn respond(responder: Responder, reply: Reply<'_>) {
    responder.send(to_bytes(&reply));
}

/// Serves administrators, on whichever thread does the network work.
pub(crate) struct AdminServer<S> {
    instance: Weak<Instance<S>>,
    control: Control,
    /// Where each connection's backup waits to be asked for its next chunk.
    backups: Mutex<HashMap<ConnectionId, Sender<Responder>>>,
}

impl<S: Send + Sync + 'static> AdminServer<S> {
    pub(crate) fn new(instance: Weak<Instance<S>>, control: Control) -> Self {
        AdminServer {
            instance,
            control,
            backups: Mutex::default(),
        }
    }

    pub(crate) fn not_ready(responder: Responder) {
        respond(
            responder,
            Err(Refusal::NotNow("the replica is not running".into())),
        );
    }

    pub(crate) fn call(&self, connection: ConnectionId, call: &[u8], responder: Responder) {
        let change = match postcard::from_bytes(call) {
            Ok(Call::Add(member)) => Change::Add(member),
            Ok(Call::Remove(id)) => Change::Remove(id),
            Ok(Call::Transfer(id)) => Change::Transfer(id),
            Ok(Call::Status) => return self.report(responder),
            Ok(Call::Backup { fresh: false }) if self.is_replaying() => {
                let reason = "the replica is still applying its log; try again later";
                return respond(responder, Err(Refusal::NotNow(reason.into())));
            }
            Ok(Call::Backup { fresh: false }) if self.has_no_state() => {
                let reason = "the replica has not recovered any state; name another";
                return respond(responder, Err(Refusal::Final(reason.into())));
            }
            Ok(Call::Backup { fresh }) => {
                self.begin_backup(connection, fresh);
                return self.next_chunk(connection, responder);
            }
            Ok(Call::NextChunk) => return self.next_chunk(connection, responder),
            Ok(call) => {
                let answer = self.answer(&call);
                return respond(responder, answer.as_deref().map_err(Refusal::clone));
            }
            Err(_) => {
                let reason = "the replica does not know this operation; upgrade it";
                return respond(responder, Err(Refusal::Final(reason.into())));
            }
        };
        self.control.administer(change, |verdict| {
            let refusal = |error: ChangeError| match error {
                ChangeError::Stopped
                | ChangeError::Refused(ChangeRefusal::NotLeader { .. } | ChangeRefusal::Busy) => {
                    Refusal::NotNow(error.to_string())
                }
                _ => Refusal::Final(error.to_string()),
            };
            respond(responder, verdict.map(|()| &[][..]).map_err(refusal));
        });
    }

    /// Answers a call that concerns the applier. This thread must not wait for that.
    fn answer(&self, call: &Call) -> Result<Vec<u8>, Refusal> {
        let not_now = |reason: &str| Refusal::NotNow(reason.to_owned());
        let instance = self.instance.upgrade();
        let instance = instance.ok_or_else(|| not_now("the replica is not running"))?;
        let (pipeline, cx) = (&instance.pipeline, &instance.pipeline.cx);
        if let Some(failure) = cx.stop.failure() {
            return Err(not_now(&failure.to_string()));
        }
        let delivery = || {
            let locked = instance.delivery.state.try_lock_for(LOCK_TIMEOUT);
            locked.ok_or_else(|| not_now("its applier is busy"))
        };
        Ok(match *call {
            Call::Snapshot if !cx.environment.has_files() => {
                return Err(Refusal::Final(
                    "it keeps no files; take a backup instead".into(),
                ));
            }
            Call::Snapshot => {
                let slot = self.control.status().delivered;
                cx.tob.request_snapshot(false);
                to_bytes(&slot)
            }
            Call::LatestSnapshot => to_bytes(&cx.snapshots.latest()),
            Call::Stalled => to_bytes(&delivery()?.stalled()),
            Call::Skip(position, step) => {
                let fate = delivery()?.skip(position, step);
                let failed = |error| Refusal::Final(format!("cannot write its folder: {error}"));
                to_bytes(&fate.map_err(failed)?)
            }
            _ => to_bytes(&pipeline.in_force()),
        })
    }

    pub(crate) fn closed(&self, connection: ConnectionId) {
        self.backups.lock().remove(&connection);
    }

    fn is_replaying(&self) -> bool {
        (self.instance.upgrade()).is_some_and(|instance| instance.pipeline.is_replaying())
    }

    /// Its store then holds only the first contents, which a backup must not pass off as data.
    fn has_no_state(&self) -> bool {
        let votes = matches!(self.control.status().role, Role::Leader | Role::Follower);
        !votes
            && (self.instance.upgrade())
                .is_some_and(|instance| instance.pipeline.cx.clock() == Clock(0))
    }

    fn report(&self, responder: Responder) {
        let Some(instance) = self.instance.upgrade() else {
            return Self::not_ready(responder);
        };
        let status = self.control.status();
        let not_bootstrapped = status
            .cluster
            .is_none()
            .then(|| NOT_BOOTSTRAPPED.to_owned());
        // Before the clock is read, which is then final if this is `None`.
        let replaying = instance
            .pipeline
            .is_replaying()
            .then(|| REPLAYING.to_owned());
        let applier = instance
            .pipeline
            .problems()
            .into_iter()
            .find(|it| it.replica == status.id);
        let mut problems = instance.problems();
        if problems.is_empty() {
            problems.extend(
                replaying
                    .iter()
                    .map(|it| Problem::new(status.id, ProblemKind::Recovering, it)),
            );
        }
        let report = Report {
            id: status.id,
            // An administrator of the first release knows no other.
            role: if status.role == Role::Stopped {
                Role::Recovering
            } else {
                status.role
            },
            leader: status.leader,
            clock: instance.pipeline.cx.clock(),
            decided: status.decided,
            lag: status.lag,
            members: status.members,
            problem: applier
                .map(|it| it.message)
                .or(not_bootstrapped)
                .or(replaying),
        };
        respond(
            responder,
            Ok(&to_bytes(&(report, Details::new(status.cluster, problems)))),
        );
    }

    fn begin_backup(&self, connection: ConnectionId, fresh: bool) {
        let Some(instance) = self.instance.upgrade() else {
            return;
        };
        let (ask, asked) = crossbeam_channel::bounded(1);
        let stream = move || {
            let mut out = Chunks {
                asked,
                chunk: Vec::new(),
            };
            let end = instance
                .backup(fresh.then(Options::new), &mut out)
                .map(|_| &[][..]);
            drop(instance);
            if let Ok(responder) = out.asked.recv_timeout(FETCH_TIMEOUT) {
                respond(
                    responder,
                    end.map_err(|error| Refusal::Final(error.to_string())),
                );
            }
        };
        if thread::Builder::new()
            .name("htr-backup".into())
            .spawn(stream)
            .is_ok()
        {
            self.backups.lock().insert(connection, ask);
        }
    }

    fn next_chunk(&self, connection: ConnectionId, responder: Responder) {
        let unsent = match self.backups.lock().get(&connection) {
            Some(ask) => ask
                .try_send(responder)
                .err()
                .map(|error| error.into_inner()),
            None => Some(responder),
        };
        if let Some(responder) = unsent {
            respond(
                responder,
                Err(Refusal::Final("no backup is under way".into())),
            );
        }
    }
}

/// Sends what is written, a chunk for each call that asks for one.
struct Chunks {
    asked: Receiver<Responder>,
    chunk: Vec<u8>,
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.chunk.len() == CHUNK_BYTES {
            self.flush()?;
        }
        let len = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..len]);
        Ok(len)
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.chunk.is_empty() {
            let responder = self
                .asked
                .recv_timeout(FETCH_TIMEOUT)
                .map_err(io::Error::other)?;
            respond(responder, Ok(&self.chunk));
            self.chunk.clear();
        }
        Ok(())
    }
}
