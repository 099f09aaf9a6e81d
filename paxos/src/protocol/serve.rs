//! Answering a peer's fetches, from the log or from the snapshot.

use std::io;

use bytes::Bytes;

use super::marks::Mark;
use super::message::{self, Chunk, Fetch, Message, Resume};
use super::peer::Request;
use super::state::{Held, Paxos};
use crate::disk::{ChunkRead, Job};
use crate::types::ReplicaId;

impl Paxos {
    pub(super) fn on_fetch(&mut self, from: ReplicaId, fetch: Fetch) {
        let resumed = self.resumed(&fetch);
        let peer = self
            .peers
            .get_mut(&from)
            .filter(|_| self.membership.seat(from).is_some());
        let Some(peer) = peer else { return };
        let known = peer
            .request
            .filter(|known| known.fetch.request == fetch.request);
        let answered = known.is_some_and(|known| known.answered);
        let uses_snapshot = resumed.is_some() || known.is_some_and(|known| known.uses_snapshot);
        peer.request = Some(Request {
            fetch,
            renewed: self.tick,
            answered,
            uses_snapshot,
        });
        if answered && fetch.wanted {
            // A connection keeps order, so this arrives after the answer or instead of it.
            self.outbox.send(
                from,
                &Message::Answered {
                    request: fetch.request,
                },
            );
        }
        let (after, offset) =
            resumed.map_or((fetch.decided, 0), |(held, offset)| (held.slot, offset));
        self.claim(
            from,
            after,
            fetch
                .decided
                .0
                .wrapping_add(fetch.delivered.0)
                .wrapping_add(offset),
        );
    }

    /// Left to expire, the claim would fill a busy replica's log, and so stop the senders.
    pub(super) fn on_release(&mut self, from: ReplicaId, request: u64) {
        // At the leader the claim goes on, for the stream.
        let is_leading = self.leading().is_some();
        if let Some(peer) = self.peers.get_mut(&from)
            && (peer.request.take_if(|it| it.fetch.request == request)).is_some()
            && !is_leading
        {
            peer.claim = None;
        }
    }

    /// The snapshot, if it is sound and the log behind it is still here.
    fn servable(&self) -> Option<Held> {
        let usable = |held: &Held| !held.damaged && held.slot >= self.log.trimmed();
        self.snapshot
            .held
            .filter(|held| usable(held) && self.snapshot.writing.is_none())
    }

    /// The snapshot and the offset at which a transfer goes on, if it can.
    fn resumed(&self, fetch: &Fetch) -> Option<(Held, u64)> {
        let (held, at) = self.servable().zip(fetch.resume)?;
        (held.edition == at.edition && at.offset <= held.len_bytes).then_some((held, at.offset))
    }

    pub(super) fn serve(&mut self) {
        let open = |request: &Request| request.fetch.wanted && !request.answered;
        if self
            .peers
            .values()
            .any(|peer| peer.request.as_ref().is_some_and(open))
        {
            self.for_each_peer(|paxos, id| {
                let peer = paxos.peers.get(&id).filter(|peer| !peer.reading);
                if let Some(request) = peer.and_then(|peer| peer.request).filter(open) {
                    paxos.answer(id, &request.fetch);
                }
            });
        }
    }

    /// A peer that has everything gets no answer until there is more.
    fn answer(&mut self, to: ReplicaId, fetch: &Fetch) {
        if let Some((held, offset)) = self.resumed(fetch).filter(|(it, at)| *at < it.len_bytes) {
            self.read_chunk(to, held, offset);
        } else if fetch.decided < self.log.trimmed() {
            self.offer_snapshot(to);
        } else if fetch.decided < self.log.decided() {
            let entries = self.log.closed_after(fetch.decided);
            let page = message::pack(entries, self.settings.chunk_bytes_max);
            let learn = Message::Learn {
                request: fetch.request,
                entries: page.entries,
            };
            self.outbox.send_with(to, &learn, page.body);
            self.mark_answered(to);
        }
    }

    fn offer_snapshot(&mut self, to: ReplicaId) {
        let slot = match self.servable() {
            Some(held) => {
                self.read_chunk(to, held, 0);
                held.slot
            }
            None => {
                self.snapshot.wanted |= self.snapshot.writing.is_none();
                self.snapshot.writing.unwrap_or(self.log.delivered())
            }
        };
        self.claim(to, slot, slot.0);
    }

    fn read_chunk(&mut self, to: ReplicaId, held: Held, offset: u64) {
        let Some(peer) = self.peers.get_mut(&to) else {
            return;
        };
        let Some(request) = &mut peer.request else {
            return;
        };
        peer.reading = true;
        request.uses_snapshot = true;
        self.journal.push(Job::ReadChunk(ChunkRead {
            peer: to,
            request: request.fetch.request,
            edition: held.edition,
            slot: held.slot,
            offset,
            len_bytes: self.settings.chunk_bytes_max.max(1),
        }));
    }

    pub(super) fn on_chunk_read(&mut self, read: ChunkRead, chunk: io::Result<Bytes>) {
        let peer = self.peers.get_mut(&read.peer);
        let request = peer.and_then(|peer| {
            peer.reading = false;
            peer.request
                .filter(|request| request.fetch.request == read.request)
        });
        let held = self
            .snapshot
            .held
            .as_mut()
            .filter(|held| held.edition == read.edition);
        let Some(held) = held else { return };
        match chunk {
            Ok(chunk) if request.is_some() => {
                let at = Resume {
                    edition: read.edition,
                    offset: read.offset,
                };
                let head = Chunk {
                    request: read.request,
                    slot: held.slot,
                    len_bytes: held.len_bytes,
                    at,
                };
                self.outbox
                    .send_with(read.peer, &Message::Chunk(head), chunk);
                self.mark_answered(read.peer);
            }
            Ok(_) => {}
            // The application's state is still good, so a new snapshot repairs the damage.
            Err(error) => {
                tracing::warn!(id = %self.me.id, "{error}; taking a new snapshot");
                self.marks.hit(Mark::SnapshotDamaged);
                held.damaged = true;
                self.snapshot.wanted = true;
            }
        }
    }

    fn mark_answered(&mut self, id: ReplicaId) {
        if let Some(request) = self
            .peers
            .get_mut(&id)
            .and_then(|peer| peer.request.as_mut())
        {
            request.answered = true;
        }
    }

    /// Whether a peer is being sent the snapshot that is held.
    pub(super) fn is_serving_snapshot(&self) -> bool {
        self.servable().is_some()
            && self
                .peers
                .values()
                .any(|peer| peer.request.is_some_and(|it| it.uses_snapshot))
    }
}
