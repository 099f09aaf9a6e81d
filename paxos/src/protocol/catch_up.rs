//! Fetching decided entries, or a snapshot, from any peer that has them.
//!
//! A replica does this while the leader's own stream cannot serve it: there is no leader, the
//! link to it is cut, or it has forgotten what the replica lacks. One request is out at a time.

use bytes::Bytes;

use super::leadership::Duty;
use super::marks::Mark;
use super::message::{self, Chunk, Fetch, Listed, Message, Resume};
use super::state::{Download, Paxos};
use crate::disk::Job;
use crate::error::BadMessage;
use crate::storage::SnapshotReader;
use crate::types::ReplicaId;

impl Paxos {
    fn choose_source(&self) -> Option<ReplicaId> {
        if matches!(self.duty, Duty::Lead(_)) || self.is_linked() && !self.is_lapped() {
            return None;
        }
        let ahead = || {
            let ahead = self
                .reachable()
                .filter(|(_, it)| it.gossip.decided > self.log.decided());
            ahead.map(|(id, _)| id)
        };
        // The present source comes first, since it has kept the log behind its snapshot for us.
        ahead()
            .find(|id| Some(*id) == self.catch_up.source)
            .or_else(|| self.route().map(|route| route.via))
            .or_else(|| ahead().next())
    }

    pub(super) fn flush_catch_up(&mut self) {
        let source = self.choose_source();
        let overtaken = self
            .catch_up
            .download
            .is_some_and(|it| it.slot <= self.log.decided());
        if let Some(former) = self.catch_up.source.filter(|id| Some(*id) != source) {
            let request = self.catch_up.request;
            self.outbox.send(former, &Message::Release { request });
        }
        if source != self.catch_up.source || overtaken {
            self.catch_up.source = source;
            self.catch_up.asking = false;
            self.abandon_download();
        }
        if source.is_some() && !self.catch_up.asking && self.has_room_to_fetch() {
            self.catch_up.asking = true;
            self.catch_up.request = self.random.u64(..);
            self.send_fetch();
        }
    }

    fn has_room_to_fetch(&self) -> bool {
        !self.is_full()
            && !self.catch_up.installing
            && self.catch_up.unwritten_bytes <= self.settings.pipeline_bytes_max
    }

    fn abandon_download(&mut self) {
        if self.catch_up.download.take().is_some() && !self.catch_up.installing {
            self.marks.hit(Mark::TransferAbandoned);
            self.journal.push(Job::DiscardChunks);
        }
    }

    pub(super) fn send_fetch(&mut self) {
        let Some(source) = self.catch_up.source else {
            return;
        };
        let fetch = Fetch {
            request: self.catch_up.request,
            decided: self.log.decided(),
            delivered: self.log.delivered(),
            resume: self.catch_up.download.map(|download| download.at),
            wanted: self.catch_up.asking,
        };
        self.outbox.send(source, &Message::Fetch(fetch));
    }

    /// Closes the open request, if this is the one.
    fn take_request(&mut self, request: u64) -> bool {
        let is_open = self.catch_up.asking && self.catch_up.request == request;
        self.catch_up.asking &= !is_open;
        is_open && !matches!(self.duty, Duty::Lead(_))
    }

    pub(super) fn on_answered(&mut self, request: u64) {
        if self.take_request(request) {
            self.marks.hit(Mark::FetchRepeated);
        }
    }

    pub(super) fn on_learn(
        &mut self,
        request: u64,
        list: &[Listed],
        body: Bytes,
    ) -> Result<(), BadMessage> {
        let entries = message::unpack(list, body)?;
        if !self.take_request(request) {
            return Ok(());
        }
        self.marks.hit(Mark::Learned);
        self.abandon_download();
        for (slot, entry) in entries {
            if slot == self.log.decided().next() {
                // We vouch for decided slots under the promised ballot. A leader below the ballot
                // that chose this one might have proposed something else, and must not count us.
                self.promise(entry.ballot);
                self.journal.append(slot, &entry, slot);
                self.log.put(slot, entry);
                self.decide_through(slot);
            }
        }
        Ok(())
    }

    pub(super) fn on_chunk(&mut self, head: Chunk, chunk: Bytes) -> Result<(), BadMessage> {
        let Chunk {
            request,
            slot,
            len_bytes,
            at,
        } = head;
        let end = at.offset.saturating_add(chunk.len() as u64);
        if chunk.is_empty() || end > len_bytes || slot > message::SLOT_MAX {
            return Err(BadMessage::Malformed("a chunk lies outside its snapshot"));
        }
        if !self.take_request(request) || slot <= self.log.decided() {
            return Ok(());
        }
        let continues = |it: Download| (it.slot, it.len_bytes, it.at) == (slot, len_bytes, at);
        if at.offset == 0 {
            self.abandon_download();
        } else if !self.catch_up.download.is_some_and(continues) {
            return Ok(());
        }
        self.catch_up.download = Some(Download {
            slot,
            len_bytes,
            at: Resume { offset: end, ..at },
        });
        self.catch_up.installing = end == len_bytes;
        self.catch_up.unwritten_bytes += chunk.len();
        self.journal.push(Job::WriteChunk {
            slot,
            len_bytes,
            offset: at.offset,
            chunk,
        });
        Ok(())
    }

    pub(super) fn on_received(&mut self, reader: Option<SnapshotReader>) {
        self.catch_up.installing = false;
        self.catch_up.download = None;
        match reader {
            Some(reader) => self.install(reader),
            None => tracing::warn!(id = %self.me.id, "a snapshot arrived damaged; fetching again"),
        }
    }
}
