//! The administrator's client: it queries the replicas, and finds one that can carry out a command.

use std::io::Write;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use htr_tob::{Cluster, Member, ReplicaId, RetryTimer, Slot};
use serde::de::DeserializeOwned;

use super::connection::{ANOTHER_VERSION, AdminConnection};
use super::error::AdminError;
use super::schema::SchemaInfo;
use super::survey::{MemberStatus, STATUS_TIMEOUT, Survey};
use super::wire::{Call, Refusal};
use crate::api::background;
use crate::format::catalogue::InForce;
use crate::replicated::backup::{self, BackupInfo};

const POLL_GAP: Duration = Duration::from_millis(50);

/// Operates a running cluster from outside. The cluster file may be stale, as long as it names
/// one present member.
#[derive(Clone, Debug)]
pub struct Admin {
    cluster: Cluster,
    timeout: Duration,
}

impl Admin {
    /// Uses the cluster's addresses, and its administrator's certificate if it has TLS.
    pub fn new(cluster: Cluster) -> Self {
        Admin {
            cluster,
            timeout: Duration::from_secs(15),
        }
    }

    /// Sets how long a change, or one step of a backup, may take. The default is 15 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Starts `calls` on a thread of its own, for async code to await, since every other method
    /// blocks. Dropping the future does not stop them.
    ///
    /// ```no_run
    /// # async fn operate(admin: htr::admin::Admin) -> Result<(), htr::admin::AdminError> {
    /// let members = admin.run_async(|admin| admin.status()).await?;
    /// admin.run_async(|admin| admin.backup("today.backup")).await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn run_async<T, F>(
        &self,
        calls: F,
    ) -> impl Future<Output = Result<T, AdminError>> + Send + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Admin) -> Result<T, AdminError> + Send + 'static,
    {
        let (admin, thread) = (
            self.clone(),
            thread::Builder::new().name("htr-admin".into()),
        );
        let done = background::spawn(thread, move || calls(&admin));
        let no_thread = |error| AdminError::Unreachable(format!("cannot start a thread: {error}"));
        async move { done.await.map_err(no_thread)? }
    }

    /// The present members, by id. It fails only if none answers.
    pub fn status(&self) -> Result<Vec<MemberStatus>, AdminError> {
        Ok(self.survey()?.statuses())
    }

    /// Asks one member alone.
    pub fn member_status(&self, member: &Member) -> MemberStatus {
        Survey::of_one(&self.cluster, member)
            .statuses()
            .swap_remove(0)
    }

    /// Adds a member. It starts as a learner, and unless it was made by [`Member::learner`] it is
    /// promoted once it has caught up.
    pub fn add_member(&self, member: Member) -> Result<(), AdminError> {
        self.cluster.check_member(&member)?;
        let id = member.id;
        self.change(&Call::Add(member), |survey| survey.has(id))
    }

    /// Removes a member, which may be the leader. It stops by itself.
    pub fn remove_member(&self, id: ReplicaId) -> Result<(), AdminError> {
        self.change(&Call::Remove(id), |survey| !survey.has(id))
    }

    /// Makes `id` the leader.
    pub fn transfer_leadership(&self, id: ReplicaId) -> Result<(), AdminError> {
        self.change(&Call::Transfer(id), |survey| {
            survey.leader().is_some_and(|it| it.id == id)
        })
    }

    /// Writes a backup that holds every commit acknowledged before the call, while commits go
    /// on. The file must not exist, and appears only once it is whole and durable.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<BackupInfo, AdminError> {
        let began = Instant::now();
        loop {
            if let Some(leader) = self.survey()?.leader() {
                return self.fetch_backup(leader, true, path.as_ref());
            }
            if began.elapsed() >= self.timeout {
                let advice = "no replica leads; name a replica to back up what that one has";
                return Err(AdminError::Unreachable(advice.into()));
            }
            thread::sleep(POLL_GAP);
        }
    }

    /// Writes a backup of whatever replica `id` has applied. It needs no majority, and so may
    /// lack the latest commits.
    pub fn backup_from(
        &self,
        id: ReplicaId,
        path: impl AsRef<Path>,
    ) -> Result<BackupInfo, AdminError> {
        let survey = self.survey()?;
        let member = survey
            .0
            .iter()
            .map(|(member, _)| member)
            .find(|member| member.id == id);
        let unknown = || AdminError::Refused(format!("replica {id} is not a member"));
        self.fetch_backup(member.ok_or_else(unknown)?, false, path.as_ref())
    }

    /// Has every member take a snapshot now, and waits until each has written it. The log up to
    /// that point is then never replayed. It gives the slot of each snapshot.
    pub fn snapshot(&self) -> Result<Vec<(ReplicaId, Slot)>, AdminError> {
        let (members, began) = (self.members()?, Instant::now());
        // All that answer are asked, even if one of them fails.
        let asked = Vec::from_iter(members.iter().map(|it| self.ask(it, &Call::Snapshot)));
        let written = |(member, asked): (&Member, Result<Slot, _>)| {
            let least = asked?;
            loop {
                let latest: Option<Slot> = self.ask(member, &Call::LatestSnapshot)?;
                if let Some(slot) = latest.filter(|it| *it >= least) {
                    return Ok((member.id, slot));
                } else if began.elapsed() >= self.timeout {
                    let problem = self.member_status(member).problem;
                    return Err(AdminError::Unreachable(format!(
                        "replica {} has not written its snapshot: {}",
                        member.id,
                        problem.as_deref().unwrap_or("allow it more time")
                    )));
                }
                thread::sleep(POLL_GAP);
            }
        };
        members.iter().zip(asked).map(written).collect()
    }

    /// The collections and transactions that are in force, as the most current member has them.
    pub fn schema(&self) -> Result<SchemaInfo, AdminError> {
        let survey = self.survey()?;
        let answering = survey.0.iter().filter(|(_, report)| report.is_ok());
        let known = answering.map(|(it, _)| self.ask::<Option<InForce>>(it, &Call::Schema));
        let newest =
            known.max_by_key(|it| it.as_ref().ok().map(|it| it.as_ref().map(|it| it.edition)));
        let none = || AdminError::Unreachable("no replica has read the catalogue yet".into());
        newest
            .ok_or_else(none)??
            .map(SchemaInfo::new)
            .ok_or_else(none)
    }

    pub(super) fn members(&self) -> Result<Vec<Member>, AdminError> {
        Ok(self.survey()?.0.into_iter().map(|(it, _)| it).collect())
    }

    /// Makes one call to one member, and repeats it while that is busy.
    pub(super) fn ask<T: DeserializeOwned>(
        &self,
        member: &Member,
        call: &Call,
    ) -> Result<T, AdminError> {
        let named = |reason| format!("replica {}: {reason}", member.id);
        let lost = |reason| AdminError::Unreachable(named(reason));
        let mut connection =
            AdminConnection::open(&self.cluster, member, STATUS_TIMEOUT).map_err(lost)?;
        let began = Instant::now();
        loop {
            match connection.call(call).map_err(lost)? {
                Ok(answer) => {
                    return postcard::from_bytes(&answer).map_err(|_| lost(ANOTHER_VERSION.into()));
                }
                Err(Refusal::Final(reason)) => return Err(AdminError::Refused(named(reason))),
                Err(Refusal::NotNow(reason)) if began.elapsed() >= self.timeout => {
                    return Err(lost(reason));
                }
                Err(Refusal::NotNow(_)) => thread::sleep(POLL_GAP),
            }
        }
    }

    fn fetch_backup(
        &self,
        from: &Member,
        fresh: bool,
        path: &Path,
    ) -> Result<BackupInfo, AdminError> {
        if path.symlink_metadata().is_ok() {
            return Err(AdminError::bad_input(
                path,
                "it exists already; choose a new name",
            ));
        }
        let failed = |cause| AdminError::Write {
            path: path.to_owned(),
            cause,
        };
        let lost = |reason| AdminError::Unreachable(format!("replica {}: {reason}", from.id));
        let folder = path
            .parent()
            .filter(|it| *it != Path::new(""))
            .unwrap_or(Path::new("."));
        let mut file = tempfile::NamedTempFile::new_in(folder).map_err(failed)?;
        let mut connection =
            AdminConnection::open(&self.cluster, from, self.timeout).map_err(lost)?;
        let (mut call, began) = (Call::Backup { fresh }, Instant::now());
        loop {
            match connection.call(&call).map_err(lost)? {
                Ok(chunk) if chunk.is_empty() => break,
                Ok(chunk) => file.write_all(&chunk).map_err(failed)?,
                Err(Refusal::NotNow(_))
                    if matches!(call, Call::Backup { .. }) && began.elapsed() < self.timeout =>
                {
                    thread::sleep(POLL_GAP);
                    continue;
                }
                Err(Refusal::NotNow(why) | Refusal::Final(why)) => {
                    return Err(AdminError::Refused(why));
                }
            }
            call = Call::NextChunk;
        }
        file.as_file().sync_all().map_err(failed)?;
        let info = backup::verify(file.as_file_mut()).map_err(failed)?;
        file.persist_noclobber(path)
            .map_err(|error| failed(error.error))?;
        #[cfg(unix)]
        std::fs::File::open(folder)
            .and_then(|it| it.sync_all())
            .map_err(failed)?;
        Ok(info)
    }

    fn change(&self, call: &Call, is_done: impl Fn(&Survey) -> bool) -> Result<(), AdminError> {
        let began = Instant::now();
        while let Some(obstacle) = self.ask_leader(call, &is_done)? {
            if began.elapsed() >= self.timeout {
                return Err(AdminError::Unreachable(obstacle));
            }
            thread::sleep(POLL_GAP);
        }
        let mut retry = RetryTimer::new(Instant::now());
        while !self.survey().is_ok_and(|survey| is_done(&survey)) {
            if began.elapsed() >= self.timeout {
                return Err(AdminError::Unconfirmed);
            }
            // A refusal now may only mean that the change has just taken effect.
            if retry.remaining(Instant::now()).is_zero()
                && let Ok(None) | Err(AdminError::Refused(_)) = self.ask_leader(call, &is_done)
            {
                retry.back_off(Instant::now());
            }
            thread::sleep(POLL_GAP);
        }
        Ok(())
    }

    /// Gives the passing obstacle, if the change has certainly not begun.
    fn ask_leader(
        &self,
        call: &Call,
        is_done: impl Fn(&Survey) -> bool,
    ) -> Result<Option<String>, AdminError> {
        let survey = self.survey()?;
        let Some(leader) = survey.leader() else {
            return Ok(Some(
                "no replica leads; check that a majority is running".into(),
            ));
        };
        match AdminConnection::open(&self.cluster, leader, STATUS_TIMEOUT)
            .map(|mut line| line.call(call))
        {
            Err(obstacle) | Ok(Ok(Err(Refusal::NotNow(obstacle)))) => Ok(Some(obstacle)),
            Ok(Ok(Err(Refusal::Final(reason)))) => Err(AdminError::Refused(reason)),
            // The lost answer may be a refusal, such as of an id in use, and not pass for success.
            Ok(Err(obstacle)) if is_done(&survey) => Ok(Some(obstacle)),
            // With the answer lost it may have begun, so a later refusal could mislead.
            Ok(Ok(Ok(_)) | Err(_)) => Ok(None),
        }
    }

    fn survey(&self) -> Result<Survey, AdminError> {
        Survey::take(&self.cluster)
    }
}
