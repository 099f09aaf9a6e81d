//! A replicated counter on the sans-IO API, with tokio, a TCP transport and a log of its own.
//! Three replicas count to 100, are killed, recover from their logs, and count on to 200.
//!
//! `cargo run -p htr-paxos --example own_runtime`
//!
//! A copy in your own project also needs `cargo add tempfile tokio -F tokio/full`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::path::{Path, PathBuf};
use std::time::Instant;

use htr_paxos::sans_io::{Event, Output, Replica, Setup, Write};
use htr_paxos::{Bytes, Member, ReplicaId, Settings};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// In the log and on the wire, each item follows its length.
fn framed(item: &[u8]) -> Vec<u8> {
    [&(item.len() as u64).to_be_bytes(), item].concat()
}

/// Returns the records, and cuts off a last one that a crash has left short.
fn read_log(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    let file = File::options().create(true).append(true).open(path)?;
    File::open(path.with_file_name("."))?.sync_all()?;
    let (bytes, mut records, mut end) = (fs::read(path)?, Vec::new(), 0);
    while let Some((len, rest)) = bytes[end..].split_first_chunk()
        && let Some(record) = rest.get(..u64::from_be_bytes(*len) as usize)
    {
        end += len.len() + record.len();
        records.push(record.to_vec());
    }
    file.set_len(end as u64)?;
    file.sync_all()?;
    Ok(records)
}

/// Returns the write once it is durable. A checkpoint begins a new file, which trims the log.
fn persist(path: &Path, write: Write) -> io::Result<Write> {
    let (record, next) = (framed(&write.to_bytes()), path.with_extension("next"));
    if write.is_checkpoint() {
        fs::write(&next, record)?;
        File::open(&next)?.sync_all()?;
        fs::rename(next, path)?;
        File::open(path.with_file_name("."))?.sync_all()?;
    } else {
        let mut file = File::options().append(true).open(path)?;
        file.write_all(&record)?;
        file.sync_data()?;
    }
    Ok(write)
}

/// Sends to one peer. What cannot be sent is dropped, and the protocol makes up for it.
async fn send_to(address: String, mut queue: mpsc::Receiver<Bytes>) -> io::Result<()> {
    while !queue.is_closed() {
        if let Ok(mut socket) = TcpStream::connect(&address).await {
            socket.set_nodelay(true)?;
            while let Some(message) = queue.recv().await
                && socket.write_all(&framed(&message)).await.is_ok()
            {}
        }
        queue.recv().await;
    }
    Ok(())
}

async fn receive_from(mut socket: TcpStream, inbox: mpsc::Sender<Vec<u8>>) -> Result<()> {
    loop {
        let len = socket.read_u64().await? as usize;
        if len > Settings::default().frame_bytes_max() {
            return Err("the message is too long".into());
        }
        let mut message = vec![0; len];
        socket.read_exact(&mut message).await?;
        inbox.send(message).await?;
    }
}

/// Runs one replica until its task is dropped. While it leads, it counts up to `goal`.
async fn run(
    setup: Setup,
    log: PathBuf,
    port: TcpListener,
    goal: u64,
    seen: watch::Sender<u64>,
) -> Result<()> {
    let mut replica = Replica::start(setup, read_log(&log)?, Instant::now())?;
    let (inbox_sender, mut inbox) = mpsc::channel(256);
    let (mut peers, mut writes) = (BTreeMap::new(), JoinSet::new());
    let (mut count, mut proposed) = (0_u64, None);
    loop {
        // The value is the next count, so it does no harm if a new leader proposes it again.
        let attempt = Some((count + 1, replica.status().leader_changes));
        let next = (count + 1).to_be_bytes().to_vec();
        if count < goal && proposed != attempt && replica.propose(next).is_ok() {
            proposed = attempt;
        }
        while let Some(output) = replica.poll_output(Instant::now()) {
            match output {
                Output::Send { to, message } => {
                    _ = peers
                        .get(&to)
                        .map(|it: &mpsc::Sender<_>| it.try_send(message));
                }
                Output::Write(write) => {
                    let log = log.clone();
                    writes.spawn_blocking(move || persist(&log, write));
                }
                Output::Peers(members) => peers.extend(members.into_iter().map(|peer| {
                    let (sender, queue) = mpsc::channel(256);
                    tokio::spawn(send_to(peer.address, queue));
                    (peer.id, sender)
                })),
            }
        }
        let before = count;
        while let Some(event) = replica.poll_event() {
            match event {
                Event::Decided { value, .. } => count = count.max(decode(&value)?),
                Event::Restore { state, .. } => count = decode(&state)?,
                Event::TakeSnapshot(request) => {
                    replica.save_snapshot(request, count.to_be_bytes().to_vec())?;
                }
                Event::Stopped(cause) => return Err(cause.into()),
                _ => {}
            }
        }
        if count != before {
            seen.send_replace(count);
            continue;
        }
        tokio::select! {
            Some(message) = inbox.recv() => replica.receive(Instant::now(), message)?,
            Some(write) = writes.join_next() => replica.persisted(write??)?,
            accepted = port.accept() => {
                tokio::spawn(receive_from(accepted?.0, inbox_sender.clone()));
            }
            () = tokio::time::sleep_until(replica.deadline().into()) => {}
        }
    }
}

fn decode(bytes: &[u8]) -> Result<u64> {
    Ok(u64::from_be_bytes(bytes.try_into()?))
}

/// Starts three replicas, and returns when each of them has seen the count reach `goal`.
async fn count_to(goal: u64, folder: &Path) -> Result<()> {
    let (mut members, mut ports) = (Vec::new(), Vec::new());
    for id in (1..=3).map(ReplicaId) {
        let port = TcpListener::bind("127.0.0.1:0").await?;
        members.push(Member::new(id, port.local_addr()?.to_string()));
        ports.push((id, port));
    }
    let mut settings = Settings::default();
    settings.snapshot_interval_bytes = 4096; // So that even this short log is trimmed.
    let (mut replicas, mut counts) = (JoinSet::new(), Vec::new());
    for (id, port) in ports {
        let setup = Setup::new("counter", id, members.clone()).settings(settings.clone());
        let (log, (seen, count)) = (folder.join(format!("{id}.log")), watch::channel(0));
        replicas.spawn(run(setup, log, port, goal, seen));
        counts.push((id, count));
    }
    for (id, mut count) in counts {
        if count.wait_for(|count| *count == goal).await.is_err() {
            return replicas.join_next().await.ok_or("no replica runs")??;
        }
        println!("replica {id} has counted to {goal}");
    }
    Ok(())
}

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    for goal in [100, 200] {
        // Dropping the runtime kills the replicas, and waits for the writes that have begun.
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        runtime.block_on(count_to(goal, folder.path()))?;
    }
    Ok(())
}
