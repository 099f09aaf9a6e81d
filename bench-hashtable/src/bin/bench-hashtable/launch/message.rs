//! What a parent and its child nodes tell each other, one line of JSON at a time.

use std::io::{self, Write};

use bench_hashtable::Results;
use serde::{Deserialize, Serialize};

use crate::job::Job;

/// The one line that a child reads. When its input ends, it stops.
#[derive(Serialize, Deserialize)]
pub struct Assignment {
    pub job: Job,
    pub cluster: String,
    /// Of the replicas 1, 2 and so on.
    pub addresses: Vec<String>,
    pub id: u64,
}

/// What a child tells its parent.
#[derive(Serialize, Deserialize)]
pub enum ChildMessage {
    /// The child holds this port, so nothing else can take it before the cluster starts.
    Listening(String),
    Started,
    Finished(Box<Results>),
    Failed(String),
}

pub fn send(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    to.write_all((serde_json::to_string(message)? + "\n").as_bytes())?;
    to.flush()
}
