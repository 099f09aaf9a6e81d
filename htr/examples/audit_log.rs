//! An audit log: an irrevocable transaction appends a line to a file, once, even across a restart.
//!
//! A copy in your own project also needs `cargo add tempfile serde -F serde/derive`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use htr::{Cluster, Config, Irrevocable, IrrevocableTx, Member, Replica, ReplicaId, Service, Var};
use serde::{Deserialize, Serialize};

struct Vault {
    openings: Var<u64>,
    /// Not replicated: each replica keeps a file of its own.
    audit: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Open {
    by: String,
}

impl Irrevocable<Vault> for Open {
    const NAME: &str = "open";
    type Output = u64;

    fn run(&self, vault: &Vault, tx: &mut IrrevocableTx) -> u64 {
        let number = vault.openings.get(tx) + 1;
        vault.openings.set(tx, number);
        let line = format!("{:032x} opening {number} by {}\n", tx.id().0, self.by);
        // A file can fail on one replica alone, so the transaction must not depend on it.
        if let Err(error) = append_once(&vault.audit, &line, tx.replayed()) {
            eprintln!("cannot write the audit log: {error}");
        }
        number
    }
}

/// On a replay the line may be there already. Its id tells.
fn append_once(path: &Path, line: &str, replayed: bool) -> io::Result<()> {
    let mut file = File::options().create(true).append(true).open(path)?;
    if replayed && fs::read_to_string(path)?.contains(line) {
        return Ok(());
    }
    file.write_all(line.as_bytes())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let (audit, id) = (folder.path().join("audit.log"), ReplicaId(1));
    let port = TcpListener::bind("127.0.0.1:0")?;
    let cluster = Cluster::new("vault", [Member::new(id, port.local_addr()?.to_string())])?;

    for by in ["the day shift", "the night shift"] {
        let service = Service::new(|schema| Vault {
            openings: schema.var("openings", 0),
            audit: audit.clone(),
        });
        let config = Config::new(cluster.clone(), id).data_dir(folder.path().join("data"));
        let config = config.listener(port.try_clone()?);
        let replica = Replica::start(service.irrevocable::<Open>(), config)?;
        replica.execute(Open { by: by.to_owned() })?;
    }

    let log = fs::read_to_string(&audit)?;
    print!("{log}");
    assert_eq!(log.lines().count(), 2, "the replay added no line");
    assert!(log.ends_with("opening 2 by the night shift\n"));
    Ok(())
}
