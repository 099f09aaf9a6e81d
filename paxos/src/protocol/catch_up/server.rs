//! Answering a peer's fetches, from the log or from the snapshot.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;

use super::retention::Retention;
use super::snapshots::{SnapshotKeeper, StoredSnapshot};
use crate::disk::{ChunkRead, Job};
use crate::protocol::context::{Context, RarePath, Tick};
use crate::protocol::log::Log;
use crate::protocol::message::{self, Chunk, Fetch, Message, Resume};
use crate::protocol::peers::Peers;
use crate::types::ReplicaId;

#[derive(Debug, Default)]
pub struct FetchServer {
    clients: BTreeMap<ReplicaId, Client>,
}

#[derive(Debug, Default)]
struct Client {
    request: Option<Request>,
    /// The disk is reading a chunk for it.
    reading: bool,
}

/// A peer's latest fetch.
#[derive(Clone, Copy, Debug)]
struct Request {
    fetch: Fetch,
    renewed: Tick,
    answered: bool,
    /// It is being answered from the snapshot, which must therefore stay.
    uses_snapshot: bool,
}

impl FetchServer {
    pub fn has_request(&self, id: ReplicaId) -> bool {
        self.clients
            .get(&id)
            .is_some_and(|client| client.request.is_some())
    }

    pub fn uses_snapshot(&self) -> bool {
        let mut requests = self.clients.values().filter_map(|client| client.request);
        requests.any(|request| request.uses_snapshot)
    }

    pub fn on_fetch(
        &mut self,
        cx: &mut Context,
        log: &Log,
        snapshots: &SnapshotKeeper,
        retention: &mut Retention,
        from: ReplicaId,
        fetch: Fetch,
    ) {
        let resumed = snapshots.resumed(log, &fetch);
        let client = self.clients.entry(from).or_default();
        let known = client
            .request
            .filter(|known| known.fetch.request == fetch.request);
        let answered = known.is_some_and(|known| known.answered);
        client.request = Some(Request {
            fetch,
            renewed: cx.clock.tick(),
            answered,
            uses_snapshot: resumed.is_some() || known.is_some_and(|known| known.uses_snapshot),
        });
        if answered && fetch.wanted {
            // A connection keeps order, so this arrives after the answer or instead of it.
            let request = fetch.request;
            cx.outbox.send(from, &Message::Answered { request });
        }
        let after = resumed.map_or(fetch.decided, |(stored, _)| stored.slot);
        retention.pin(cx, log, from, after);
    }

    /// Forgets a peer's last request, and returns whether this was the one.
    pub fn on_release(&mut self, from: ReplicaId, request: u64) -> bool {
        let client = self.clients.get_mut(&from);
        client.is_some_and(|it| {
            it.request
                .take_if(|it| it.fetch.request == request)
                .is_some()
        })
    }

    /// Answers the open requests. A peer that has everything gets no answer until there is more.
    pub fn flush(
        &mut self,
        cx: &mut Context,
        log: &Log,
        snapshots: &mut SnapshotKeeper,
        retention: &mut Retention,
    ) {
        for (&to, Client { request, reading }) in &mut self.clients {
            let is_open = |it: &&mut Request| it.fetch.wanted && !it.answered && !*reading;
            let Some(request) = request.as_mut().filter(is_open) else {
                continue;
            };
            let fetch = request.fetch;
            let mut chunk = snapshots
                .resumed(log, &fetch)
                .filter(|(it, at)| *at < it.len_bytes);
            if chunk.is_none() && fetch.decided < log.trimmed() {
                chunk = snapshots.servable(log).map(|stored| (stored, 0));
                let slot = chunk.map_or_else(|| snapshots.demand(log), |(stored, _)| stored.slot);
                retention.pin(cx, log, to, slot);
                // An empty answer sends the peer to another replica.
                request.answered = chunk.is_none() && snapshots.is_put_off();
            } else if chunk.is_none() && fetch.decided < log.decided() {
                send_entries(cx, log, to, &fetch);
                request.answered = true;
            }
            if let Some((stored, offset)) = chunk {
                *reading = true;
                request.uses_snapshot = true;
                read_chunk(cx, to, &fetch, stored, offset);
            }
        }
    }

    pub fn on_chunk_read(
        &mut self,
        cx: &mut Context,
        snapshots: &mut SnapshotKeeper,
        read: ChunkRead,
        chunk: io::Result<Bytes>,
    ) {
        let request = self.clients.get_mut(&read.peer).and_then(|client| {
            client.reading = false;
            client
                .request
                .as_mut()
                .filter(|it| it.fetch.request == read.request)
        });
        let Some(stored) = snapshots.stored().filter(|it| it.edition == read.edition) else {
            return;
        };
        match (chunk, request) {
            (Ok(chunk), Some(request)) => {
                let head = Chunk {
                    request: read.request,
                    slot: stored.slot,
                    len_bytes: stored.len_bytes,
                    at: Resume {
                        edition: read.edition,
                        offset: read.offset,
                    },
                };
                cx.outbox.send_with(read.peer, &Message::Chunk(head), chunk);
                request.answered = true;
            }
            (Ok(_), None) => {}
            // The application's state is still good, so a new snapshot repairs the damage.
            (Err(error), _) => {
                tracing::warn!(id = %cx.id(), "{error}; taking a new snapshot");
                cx.count(RarePath::SnapshotDamaged);
                snapshots.replace_damaged();
            }
        }
    }

    /// Forgets the requests that have not been repeated.
    pub fn tick(&mut self, cx: &Context) {
        for client in self.clients.values_mut() {
            client
                .request
                .take_if(|request| !cx.clock.is_recent(request.renewed));
        }
    }

    pub fn retain_peers(&mut self, peers: &Peers) {
        self.clients.retain(|id, _| peers.contains(*id));
    }
}

fn send_entries(cx: &mut Context, log: &Log, to: ReplicaId, fetch: &Fetch) {
    let page = message::pack(
        log.closed_after(fetch.decided),
        cx.settings().chunk_bytes_max,
    );
    let learn = Message::Learn {
        request: fetch.request,
        entries: page.entries,
    };
    cx.outbox.send_with(to, &learn, page.body);
}

fn read_chunk(
    cx: &mut Context,
    peer: ReplicaId,
    fetch: &Fetch,
    stored: StoredSnapshot,
    offset: u64,
) {
    cx.journal.push(Job::ReadChunk(ChunkRead {
        peer,
        request: fetch.request,
        edition: stored.edition,
        slot: stored.slot,
        offset,
        len_bytes: cx.settings().chunk_bytes_max.max(1),
    }));
}
