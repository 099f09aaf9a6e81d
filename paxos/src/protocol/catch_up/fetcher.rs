//! Fetches decided entries, or a snapshot, from any peer that has them.
//!
//! A replica does this while the leader cannot stream to it: when there is no leader, when the link
//! to the leader is cut, or when the leader has trimmed the entries that the replica lacks. It has
//! one request outstanding at a time.

use bytes::Bytes;

use crate::disk::Job;
use crate::protocol::context::{Context, RarePath};
use crate::protocol::health::slow_above;
use crate::protocol::log::Log;
use crate::protocol::message::{Chunk, Fetch, Message, Resume};
use crate::protocol::peers::{Peers, Route};
#[cfg(feature = "testing")]
use crate::protocol::violation::{Checked, ensure};
use crate::types::{ReplicaId, Slot};

#[derive(Debug, Default)]
pub struct Fetcher {
    source: Option<ReplicaId>,
    /// A transfer can itself make its source look slow. So until the replica needs none, it leaves
    /// only one source for that reason, and none after a quarter of a snapshot has arrived.
    bears_slow_source: bool,
    /// The source has sent nothing, perhaps because its application can take no snapshot now.
    tries_another: bool,
    request: u64,
    /// `request` has been sent, and its answer is awaited.
    asking: bool,
    download: Option<Download>,
    unwritten_bytes: usize,
    /// The disk has the whole snapshot and is verifying it.
    installing: bool,
    /// Transfers of a snapshot that were begun since the replica last needed no source.
    downloads: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Download {
    slot: Slot,
    len_bytes: u64,
    at: Resume,
}

impl Fetcher {
    pub fn choose_source(
        &mut self,
        cx: &Context,
        peers: &Peers,
        route: Option<Route>,
        decided: Slot,
    ) -> Option<ReplicaId> {
        let ahead = || peers.ahead_of(cx, decided);
        if self.tries_another {
            let next = ahead().find(|id| Some(*id) > self.source);
            return next.or_else(|| ahead().next()).or(self.source);
        }
        // The present source comes first, since it has kept the log behind its snapshot for us.
        let present = ahead().find(|id| Some(*id) == self.source);
        if present.is_some() && self.bears_slow_source {
            return present;
        }
        let delay = |id| peers.round_trips(cx, id)?.typical();
        let allowed = ahead().filter_map(delay).min().map(|it| slow_above(cx, it));
        let is_prompt = |id: &ReplicaId| delay(*id) <= allowed;
        if present.as_ref().is_some_and(is_prompt) {
            return present;
        }
        self.bears_slow_source |= present.is_some();
        // Then a follower, since the leader has the most to send. A relay that is not ahead comes
        // last: it may be slow, and offer a route to a leader that has long been deposed.
        let leader = route.map(|route| route.ballot.leader);
        (ahead().filter(is_prompt))
            .min_by_key(|id| Some(*id) == leader)
            .or(route.map(|route| route.via))
    }

    /// Turns to `source`, and asks it for more if there is room for the answer.
    pub fn flush(&mut self, cx: &mut Context, log: &Log, source: Option<ReplicaId>, is_full: bool) {
        self.tries_another = false;
        self.downloads *= u64::from(source.is_some());
        self.bears_slow_source &= source.is_some();
        let overtaken = self.download.is_some_and(|it| it.slot <= log.decided());
        if let Some(former) = self.source.filter(|id| Some(*id) != source) {
            let request = self.request;
            cx.outbox.send(former, &Message::Release { request });
        }
        if source != self.source || overtaken {
            self.source = source;
            self.asking = false;
            self.abandon_download(cx);
        }
        let has_room = !is_full
            && !self.installing
            && self.unwritten_bytes <= cx.settings().pipeline_bytes_max;
        if source.is_some() && !self.asking && has_room {
            self.asking = true;
            self.request = cx.random.u64(..);
            self.send_fetch(cx, log);
        }
    }

    /// The bytes of a snapshot that have arrived, its length, and how many transfers came before.
    pub fn transfer(&self) -> Option<(u64, u64, u64)> {
        let earlier = self.downloads.saturating_sub(1);
        self.download
            .map(|it| (it.at.offset, it.len_bytes, earlier))
    }

    pub fn send_fetch(&self, cx: &mut Context, log: &Log) {
        let Some(source) = self.source else {
            return;
        };
        let fetch = Fetch {
            request: self.request,
            decided: log.decided(),
            delivered: log.delivered(),
            resume: self.download.map(|download| download.at),
            wanted: self.asking,
        };
        cx.outbox.send(source, &Message::Fetch(fetch));
    }

    /// Closes the open request, and returns whether this was the one.
    pub fn close_request(&mut self, request: u64) -> bool {
        let is_open = self.asking && self.request == request;
        self.asking &= !is_open;
        is_open
    }

    /// The source says that it has answered, and nothing has come.
    pub fn on_empty_answer(&mut self) {
        self.tries_another = self.download.is_none();
    }

    pub fn abandon_download(&mut self, cx: &mut Context) {
        if self.download.take().is_some() && !self.installing {
            cx.count(RarePath::TransferAbandoned);
            cx.journal.push(Job::DiscardChunks);
        }
    }

    /// Stores a chunk that begins or continues a snapshot, and that reaches to the offset `end`.
    pub fn on_chunk(&mut self, cx: &mut Context, head: Chunk, chunk: Bytes, end: u64) {
        let Chunk {
            slot,
            len_bytes,
            at,
            ..
        } = head;
        let mut download = Download {
            slot,
            len_bytes,
            at,
        };
        if at.offset == 0 {
            self.downloads += 1;
            self.abandon_download(cx);
        } else if self.download != Some(download) {
            return;
        }
        download.at.offset = end;
        self.download = Some(download);
        self.installing = end == len_bytes;
        self.bears_slow_source |= end >= len_bytes / 4;
        self.unwritten_bytes += chunk.len();
        cx.journal.push(Job::WriteChunk {
            slot,
            len_bytes,
            offset: at.offset,
            chunk,
        });
    }

    pub fn on_chunk_written(&mut self, len_bytes: usize) {
        self.unwritten_bytes -= len_bytes;
    }

    /// The disk has verified the whole snapshot, or has found it damaged.
    pub fn on_download_ended(&mut self) {
        self.installing = false;
        self.download = None;
    }
}

#[cfg(feature = "testing")]
impl Fetcher {
    pub fn check_invariants(&self) -> Checked {
        ensure!(self.source.is_some() || !self.asking && self.download.is_none());
        ensure!(!(self.asking && self.installing));
        ensure!(
            self.download
                .is_none_or(|it| self.installing == (it.at.offset == it.len_bytes))
        );
        Ok(())
    }
}
