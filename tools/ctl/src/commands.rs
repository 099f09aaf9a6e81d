//! Each command, as a call to `htr::admin` and a text for the operator.

use std::fs::{File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use htr::admin::{self, Admin, AdminError, BackupInfo};
use htr::{Cluster, Member, ReplicaId, Slot, config};

use crate::cli::{Cli, Command, LeaderCommand, MemberCommand};
use crate::{schema, status};

pub enum Failure {
    BadInput(String),
    /// The result of `health`, if something is wrong.
    Unhealthy(String),
    Other(String),
}

impl From<AdminError> for Failure {
    fn from(error: AdminError) -> Self {
        match error {
            AdminError::BadInput { .. } | AdminError::BadMember(_) => bad_input(error),
            _ => Failure::Other(error.to_string()),
        }
    }
}

fn bad_input(error: impl ToString) -> Failure {
    Failure::BadInput(error.to_string())
}

pub fn run(cli: Cli) -> Result<String, Failure> {
    let cluster = || {
        let path = cli.cluster.as_ref();
        Cluster::load(path.ok_or_else(|| bad_input("this command needs --cluster FILE"))?)
            .map_err(bad_input)
    };
    let admin = || Ok::<_, Failure>(Admin::new(cluster()?).timeout(cli.timeout));
    Ok(match cli.command {
        Command::Status { json: true } => status::json(&admin()?.status()?),
        Command::Status { json: false } => status::table(&admin()?.status()?),
        Command::Health => status::health(&admin()?.status()?).map_err(Failure::Unhealthy)?,
        Command::Member(MemberCommand::Add {
            id,
            address,
            learner,
        }) => {
            let make = if learner {
                Member::learner
            } else {
                Member::new
            };
            admin()?.add_member(make(ReplicaId(id), address))?;
            format!("replica {id} is a member; start it with an empty data folder")
        }
        Command::Member(MemberCommand::Remove { id }) => {
            admin()?.remove_member(ReplicaId(id))?;
            format!("replica {id} is no longer a member")
        }
        Command::Leader(LeaderCommand::Transfer { id }) => {
            admin()?.transfer_leadership(ReplicaId(id))?;
            format!("replica {id} leads")
        }
        Command::Backup { file, from } => {
            let backup = match from {
                Some(id) => admin()?.backup_from(ReplicaId(id), &file),
                None => admin()?.backup(&file),
            };
            format!("wrote {}: {}", file.display(), describe(&backup?))
        }
        Command::Snapshot => {
            let written = admin()?.snapshot()?.into_iter();
            let line = |(id, slot)| format!("replica {id} has a snapshot of slot {slot}");
            written.map(line).collect::<Vec<_>>().join("\n")
        }
        Command::Schema { json: true } => schema::json(&admin()?.schema()?),
        Command::Schema { json: false } => admin()?.schema()?.to_string(),
        Command::Skip { slot } => {
            let name = admin()?.skip(Slot(slot))?;
            format!("every replica has given up transaction `{name}` in slot {slot}")
        }
        Command::Dump { backup, collection } => {
            make_output_private();
            match admin::dump(backup, collection.as_deref(), io::stdout().lock()) {
                // A reader such as `head` has had enough.
                Err(AdminError::Write { cause, .. }) if cause.kind() == ErrorKind::BrokenPipe => {}
                dumped => dumped?,
            }
            String::new()
        }
        Command::Restore { file, id, data } => {
            let backup = admin::restore(file, &cluster()?, ReplicaId(id), &data)?;
            format!(
                "restored replica {id} into {}: {}",
                data.display(),
                describe(&backup)
            )
        }
        Command::Inspect { path } if path.is_file() => {
            format!("a sound backup: {}", describe(&admin::verify_backup(path)?))
        }
        Command::Inspect { path } => inspect(&path)?,
        Command::Certs { out, id, valid_for } => certs(&cluster()?, &out, id, valid_for)?,
    })
}

/// The shell makes the file of `> FILE` with the user's umask, which mostly lets everyone read it.
fn make_output_private() {
    if let Ok(out) = io::stdout().as_fd().try_clone_to_owned().map(File::from)
        && out.metadata().is_ok_and(|it| it.is_file() && it.len() == 0)
        && let Err(error) = out.set_permissions(Permissions::from_mode(0o600))
    {
        eprintln!("warning: others may be able to read the dump: {error}");
    }
}

fn describe(backup: &BackupInfo) -> String {
    let taken = humantime::format_rfc3339_seconds(backup.taken);
    format!(
        "clock {}, {} bytes, taken {taken}",
        backup.clock, backup.len_bytes
    )
}

fn inspect(dir: &Path) -> Result<String, Failure> {
    let folder = admin::inspect(dir)?;
    if let Some(damage) = folder.damage {
        return Err(Failure::Other(format!(
            "{} is damaged: {damage}; when started, the replica sets it aside, and needs a peer \
             with the data",
            dir.display()
        )));
    }
    if folder.holds_files_set_aside && folder.slots.is_none() && folder.snapshot.is_none() {
        return Err(Failure::Other(format!(
            "{} was damaged: its files end in .aside, and no peer has given it the data since",
            dir.display()
        )));
    }
    let none = || "none".to_owned();
    let owner = folder.owner.map(|owner| owner.to_string());
    let snapshot = folder
        .snapshot
        .map(|it| format!("slot {}, {} bytes", it.slot, it.len_bytes));
    let records = folder.records;
    let quarantined = match folder.holds_files_set_aside {
        true => "aside     files from earlier damage, not checked\n",
        false => "",
    };
    let log = folder
        .slots
        .map(|it| format!("slots {} to {}, {records} records", it.start(), it.end()));
    Ok(format!(
        "owner     {}\nsnapshot  {}\nlog       {}\n{quarantined}every checksum is sound",
        owner.unwrap_or_else(none),
        snapshot.unwrap_or_else(none),
        log.unwrap_or_else(none),
    ))
}

fn certs(
    cluster: &Cluster,
    out: &Path,
    id: Option<u64>,
    valid_for: Duration,
) -> Result<String, Failure> {
    let expiry = SystemTime::now().checked_add(valid_for);
    let expiry = expiry.ok_or_else(|| bad_input("--valid-for is too long"))?;
    let failed = |error: config::TlsError| Failure::Other(error.to_string());
    if let Some(id) = id {
        config::write_replica_certificate(out, ReplicaId(id), expiry).map_err(failed)?;
        return Ok(format!(
            "wrote the certificate of replica {id} to {}",
            out.display()
        ));
    }
    let ids = cluster.members().iter().map(|member| member.id);
    config::write_certificates(out, ids, expiry).map_err(failed)?;
    Ok(format!(
        "wrote certificates to {}; name that folder in the cluster file, as `dir` under [tls]",
        out.display()
    ))
}
