//! Runs a job on `node` processes of this program, and leaves none of them behind.

mod child;
mod delay;
mod message;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use bench_hashtable::Results;

use crate::error::{Context, Error, Result};
use crate::job::Job;
use crate::node;
use crate::stop::{POLL, Stop};
pub use child::serve_parent;
use message::{Assignment, ChildMessage, send};

/// How long children get to stop by themselves before they are killed.
const GRACE: Duration = Duration::from_secs(2);
/// How long the other children may take once one has finished.
const STRAGGLE_MAX: Duration = Duration::from_secs(30);

/// A message from the child at a position, or `None` when its output has ended.
type Event = (usize, Option<ChildMessage>);

struct Children<'a> {
    processes: Vec<Child>,
    events: Receiver<Event>,
    stop: &'a Stop,
}

/// Runs the job on `replicas` processes. `started` is called when their load starts.
pub fn run(job: &Job, replicas: usize, stop: &Stop, started: impl Fn()) -> Result<Results> {
    // Made here, so that the files of a child that was killed go too.
    let folder = node::data_folder(job)?;
    let mut job = job.clone();
    job.data = folder.as_ref().map(|folder| folder.path().to_owned());

    let (sender, events) = mpsc::channel();
    let mut children = Children {
        processes: Vec::new(),
        events,
        stop,
    };
    for rank in 0..replicas {
        children.processes.push(spawn(rank, sender.clone())?);
    }
    let mut addresses = children.addresses(job.join_timeout)?;
    if let Some(round_trip) = job.round_trip {
        for address in &mut addresses {
            *address = delay::relay(address.clone(), round_trip).cannot("open a port")?;
        }
    }
    let cluster = format!("bench-hashtable-{}", std::process::id());
    children.give(Assignment {
        job,
        cluster,
        addresses,
        id: 0,
    })?;
    children.results(started)
}

fn spawn(rank: usize, events: Sender<Event>) -> Result<Child> {
    let mut child = Command::new(std::env::current_exe().cannot("find this program")?)
        .args(["node", "--supervised", "--id", &(rank + 1).to_string()])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .cannot("start a replica process")?;
    let output = BufReader::new(child.stdout.take().expect("it is piped"));
    thread::spawn(move || {
        let lines = output
            .lines()
            .map_while(|line| serde_json::from_str(&line.ok()?).ok());
        // Nobody listens once the run has failed.
        let _ = lines
            .map(Some)
            .chain([None])
            .try_for_each(|message| events.send((rank, message)).map_err(drop));
    });
    Ok(child)
}

impl Children<'_> {
    fn addresses(&mut self, timeout: Duration) -> Result<Vec<String>> {
        let deadline = Instant::now() + timeout;
        let mut addresses = vec![None; self.processes.len()];
        while let Some(awaited) = addresses.iter().position(Option::is_none) {
            match self.next(Some(deadline), awaited)? {
                (rank, Some(ChildMessage::Listening(address))) => addresses[rank] = Some(address),
                (rank, message) => return Err(self.failure(rank, message)),
            }
        }
        Ok(addresses.into_iter().flatten().collect())
    }

    fn give(&mut self, mut assignment: Assignment) -> Result<()> {
        for (id, child) in (1..).zip(&mut self.processes) {
            assignment.id = id;
            let input = child.stdin.as_mut().expect("it is piped");
            send(input, &assignment).cannot(format_args!("give replica {id} its job"))?;
        }
        Ok(())
    }

    /// The first replica's results, once all have finished.
    fn results(&mut self, started: impl Fn()) -> Result<Results> {
        let mut all: Vec<Option<Box<Results>>> = vec![None; self.processes.len()];
        let mut deadline = None;
        while let Some(awaited) = all.iter().position(Option::is_none) {
            match self.next(deadline, awaited)? {
                (0, Some(ChildMessage::Started)) => started(),
                (_, Some(ChildMessage::Started)) => {}
                (rank, Some(ChildMessage::Finished(results))) => {
                    all[rank] = Some(results);
                    deadline = Some(Instant::now() + STRAGGLE_MAX);
                }
                (rank, None) if all[rank].is_some() => {}
                (rank, message) => return Err(self.failure(rank, message)),
            }
        }
        Ok(*all.swap_remove(0).expect("all have finished"))
    }

    fn next(&self, deadline: Option<Instant>, awaited: usize) -> Result<Event> {
        while deadline.is_none_or(|deadline| Instant::now() < deadline) {
            let event = self.events.recv_timeout(POLL);
            // Ctrl-C reaches the children too, and their report of it is no failure of theirs.
            self.stop.check()?;
            if let Ok(event) = event {
                return Ok(event);
            }
        }
        Err(Error::Failed(format!(
            "replica {} does not answer",
            awaited + 1
        )))
    }

    fn failure(&mut self, rank: usize, message: Option<ChildMessage>) -> Error {
        let id = rank + 1;
        Error::Failed(match message {
            Some(ChildMessage::Failed(cause)) => format!("replica {id} failed: {cause}"),
            _ => format!(
                "replica {id} died ({})",
                end(&mut self.processes[rank], Instant::now() + GRACE)
            ),
        })
    }
}

/// Waits for a child until the deadline, kills it if need be, and says how it ended.
fn end(child: &mut Child, deadline: Instant) -> String {
    while matches!(child.try_wait(), Ok(None)) && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(2));
    }
    let status = child.kill().and_then(|()| child.wait());
    status.map_or_else(|error| error.to_string(), |status| status.to_string())
}

impl Drop for Children<'_> {
    fn drop(&mut self) {
        self.processes
            .iter_mut()
            .for_each(|child| child.stdin = None);
        let deadline = Instant::now() + GRACE;
        for child in &mut self.processes {
            end(child, deadline);
        }
    }
}
