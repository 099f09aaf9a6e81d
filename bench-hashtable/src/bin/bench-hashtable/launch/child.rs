//! A node that a parent process started.

use std::io::{self, stdin, stdout};
use std::net::{Ipv4Addr, TcpListener};
use std::process::ExitCode;

use bench_hashtable::Results;
use htr::{Cluster, Member, ReplicaId};

use super::message::{Assignment, ChildMessage, send};
use crate::error::{Context, Result};
use crate::node::{self, Endpoint};
use crate::output;
use crate::stop::Stop;

pub fn serve_parent() -> ExitCode {
    let (message, code) = match serve() {
        Ok(results) => (ChildMessage::Finished(Box::new(results)), ExitCode::SUCCESS),
        Err(error) => (ChildMessage::Failed(error.to_string()), error.exit_code()),
    };
    send(stdout(), &message).map_or(ExitCode::FAILURE, |()| code)
}

fn serve() -> Result<Results> {
    let stop = Stop::on_signals()?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).cannot("open a port")?;
    let address = listener.local_addr().cannot("open a port")?;
    send(stdout(), &ChildMessage::Listening(address.to_string())).cannot("reach the parent")?;

    let mut line = String::new();
    stdin().read_line(&mut line).cannot("read the job")?;
    let assignment: Assignment = serde_json::from_str(&line).cannot("read the job")?;
    // The system closes the pipe however the parent ends, so no child outlives it.
    let orphaned = stop.clone();
    std::thread::spawn(move || {
        let _ = io::copy(&mut stdin(), &mut io::sink());
        orphaned.ask();
    });

    output::start_logging(assignment.job.verbose);
    let members = (1..)
        .zip(assignment.addresses)
        .map(|(id, address)| Member::new(ReplicaId(id), address));
    let cluster = Cluster::new(assignment.cluster, members).cannot("form the cluster")?;
    let endpoint = Endpoint {
        cluster,
        id: ReplicaId(assignment.id),
        listener: Some(listener),
    };
    // If the parent is gone, the thread above notices.
    node::run(&assignment.job, endpoint, &stop, || {
        drop(send(stdout(), &ChildMessage::Started))
    })
}
