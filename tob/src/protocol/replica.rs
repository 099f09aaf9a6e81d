//! One replica of the broadcast.

use std::io;

use bytes::Bytes;
use htr_paxos::protocol::{
    self as paxos, BadMessage, Boot, Change, DiskDone, DiskOp, Forwarded, Paxos, Protocol, Route,
    Transmit,
};
use htr_paxos::storage::SnapshotInfo;
use htr_paxos::{
    Ballot, BarrierId, ChangeRefusal, ClusterId, Conditions, Fatal, Member, Problem, ReplicaId,
    Settings, Slot, Status, Time,
};

use super::batching::{Batching, Departures};
use super::header::{Header, Sender};
use super::pending::Pending;
use super::proposals::ProposalQueue;
use super::table::Table;
use crate::error::SendError;
use crate::event::{Batch, Event, Seq};
use crate::packed::{HEADER_BYTES, Packed, Packer};

/// Batches are sent again after this many heartbeats without progress, then ever more seldom.
const RESEND_TICKS_MIN: u64 = 4;
const RESEND_TICKS_MAX: u64 = 32;
/// So many bytes in flight add a heartbeat, lest a slow link be filled with copies.
const RESEND_BYTES_PER_TICK: usize = 64 << 10;

/// One replica of a total order broadcast, as a pure state machine.
///
/// Drive it through [`Protocol`]. Any replica sends, and all yield the same [`Event`]s.
#[derive(Debug)]
pub struct Tob {
    paxos: Paxos,
    message_bytes_max: usize,
    send_bytes_max: usize,
    pending: Pending,
    departures: Departures,
    /// Where the pending batches have been sent.
    route: Option<Route>,
    /// The tick of the last progress, and how long to wait from there.
    resend: (u64, u64),
    proposals: ProposalQueue,
    /// The leadership that the queued proposals belong to.
    leading: Option<Ballot>,
    table: Table,
    /// The time of the last flush.
    now: Time,
    stopped: bool,
    counts: Counts,
}

#[derive(Debug, Default)]
struct Counts {
    resent: u64,
    dropped: u64,
    renumbered: u64,
    overtaken: u64,
}

impl Tob {
    /// Starts a replica. The arguments are those of [`Paxos::new`].
    pub fn new(
        now: Time,
        id: ReplicaId,
        members: Vec<Member>,
        settings: Settings,
        boot: Boot,
        seed: u64,
    ) -> Tob {
        let sender = Sender {
            replica: id,
            process: seed,
            generation: 0,
        };
        Tob {
            message_bytes_max: settings.message_bytes_max.min(u32::MAX as usize),
            send_bytes_max: settings.send_bytes_max.max(1),
            pending: Pending::new(sender, Batching::new(&settings, boot.durability())),
            departures: Departures::default(),
            route: None,
            resend: (0, RESEND_TICKS_MIN),
            proposals: ProposalQueue::new(settings.send_bytes_max.saturating_mul(2)),
            leading: None,
            table: Table::default(),
            now,
            stopped: false,
            counts: Counts::default(),
            paxos: Paxos::new(now, id, members, settings, boot, seed),
        }
    }

    /// Queues a message for the next flush.
    #[inline]
    pub fn try_send(&mut self, message: &[u8]) -> Result<Seq, SendError> {
        if self.stopped {
            Err(SendError::Stopped)
        } else if message.len() > self.message_bytes_max {
            Err(SendError::TooLarge {
                len_bytes: message.len(),
                max_bytes: self.message_bytes_max,
            })
        } else if self.pending.unsettled_bytes() >= self.send_bytes_max {
            Err(SendError::Full)
        } else {
            Ok(self.pending.push(message))
        }
    }

    /// Queues messages that were packed elsewhere, and returns the number of the first.
    ///
    /// The caller keeps to the limits of [`Settings`]: for each message, for each packer but
    /// for its last message, and for [`unsettled_bytes`](Self::unsettled_bytes).
    pub fn send_packed(&mut self, messages: Packer) -> Seq {
        self.pending.push_packed(messages)
    }

    /// The packed size of the messages sent and not yet delivered here.
    pub fn unsettled_bytes(&self) -> usize {
        self.pending.unsettled_bytes()
    }

    /// The packed size of all own messages delivered here so far, or covered by a restore.
    pub fn settled_bytes(&self) -> u64 {
        self.pending.settled_bytes()
    }

    /// Asks for an [`Event::Barrier`] behind every message decided anywhere before this call.
    pub fn barrier(&mut self, id: BarrierId) {
        self.paxos.barrier(id);
    }

    /// How often each rare path was reached.
    #[cfg(feature = "testing")]
    pub fn coverage(&self) -> paxos::CoverageCounters {
        (self.paxos.coverage())
            .with("broadcast sent again", self.counts.resent)
            .with("duplicate or stray batch dropped", self.counts.dropped)
            .with("sender renumbered after a restart", self.counts.renumbered)
            .with(
                "own messages overtaken by a snapshot",
                self.counts.overtaken,
            )
    }

    pub(crate) fn batching(&self) -> Batching {
        self.pending.batching
    }

    fn follow_leadership(&mut self) {
        if self.leading != self.paxos.leading() {
            self.leading = self.paxos.leading();
            self.proposals.clear();
        }
    }

    /// The note on a forwarded batch is its sender's first unsettled message.
    fn handle_forwarded(&mut self, forwarded: Forwarded) -> Result<(), BadMessage> {
        let Forwarded {
            origin,
            via,
            note,
            payload,
        } = forwarded;
        let header = Header::decode(&payload)
            .filter(|header| header.sender.replica == origin)
            .ok_or(BadMessage::Malformed(
                "a forwarded batch has no valid header",
            ))?;
        self.follow_leadership();
        self.proposals.offer(&header, Seq(note), via, payload);
        Ok(())
    }

    fn send_pending(&mut self) {
        let (route, tick) = (self.paxos.route(), self.paxos.ticks());
        let (since, wait_ticks) = self.resend;
        let transit_ticks = (self.pending.unsettled_bytes() / RESEND_BYTES_PER_TICK) as u64;
        if !self.pending.has_in_flight() {
            self.resend = (tick, RESEND_TICKS_MIN);
        } else if route != self.route || tick - since >= wait_ticks + transit_ticks {
            let backed_off = RESEND_TICKS_MAX.min(2 * wait_ticks);
            self.resend = (
                tick,
                if route == self.route {
                    backed_off
                } else {
                    RESEND_TICKS_MIN
                },
            );
            self.counts.resent += 1;
            self.pending.rewind();
        }
        self.route = route;
        let Some(route) = route else { return };
        if self.now >= self.next_departure() {
            self.departures.note_chance(self.now);
            self.pending.seal();
        }
        let settled = self.pending.settled();
        while let Some(batch) = self.pending.next_unsent() {
            self.departures.note_batch(self.now);
            let entry = batch.entry.clone();
            match self.leading {
                Some(_) => {
                    self.proposals
                        .offer(&batch.header, settled, batch.header.sender.replica, entry)
                }
                None => self.paxos.forward(route, settled.0, entry),
            }
        }
    }

    fn next_departure(&self) -> Time {
        match self.pending.has_in_flight() && self.route.is_some() {
            true => self.departures.next(self.paxos.conditions().commit_delay),
            false => Time::NEVER,
        }
    }

    fn propose_queued(&mut self) {
        while self.paxos.has_room()
            && let Some((waiter, entry)) = self.proposals.pop()
        {
            let proposed = self.paxos.propose_for(waiter, entry);
            debug_assert!(proposed.is_ok(), "there was room");
        }
    }

    /// Acts on this replica's row of the table, and returns the first own message not in it.
    fn apply_own_row(&mut self) -> Seq {
        let me = self.pending.sender;
        match self.table.row(me.replica) {
            Some(row) if row.process == me.process => {
                self.pending.settle(Seq(row.next));
                self.resend = (self.paxos.ticks(), RESEND_TICKS_MIN);
                return Seq(row.next);
            }
            Some(row) if row.generation >= me.generation => {
                self.counts.renumbered += 1;
                self.pending.renumber(row.generation.saturating_add(1));
            }
            _ => {}
        }
        Seq(0)
    }

    fn deliver(&mut self, slot: Slot, entry: &Bytes, replayed: bool) -> Option<Event> {
        let Some(header) = Header::decode(entry) else {
            return Some(self.stop(Fatal::Undecodable("a decided batch")));
        };
        if !self.table.admit(&header) {
            self.counts.dropped += 1;
            if self.table.is_empty() {
                self.paxos.discount_values();
            }
            return None;
        }
        let (sender, me) = (header.sender, self.pending.sender);
        let is_own = (sender.replica, sender.process) == (me.replica, me.process);
        if sender.replica == me.replica {
            self.apply_own_row();
        }
        // Whatever follows a message of this process was decided after the process had started.
        let replayed = replayed && self.pending.settled() == Seq(0);
        let messages = Packed::new(entry.slice(HEADER_BYTES..), header.count);
        let own = is_own.then_some(header.first);
        let batch = Batch::new(sender.replica, own, replayed, messages);
        Some(Event::Deliver(batch.in_slot(slot)))
    }

    fn translate(&mut self, event: paxos::Event) -> Option<Event> {
        Some(match event {
            paxos::Event::Decided {
                slot,
                value,
                replayed,
                ..
            } => return self.deliver(slot, &value, replayed),
            paxos::Event::TakeSnapshot(request) => {
                Event::TakeSnapshot(request.writer(&self.table.encode()))
            }
            paxos::Event::Restore { meta, reader, .. } => {
                let Some(table) = Table::decode(&meta) else {
                    return Some(self.stop(Fatal::Undecodable("a snapshot's duplicate table")));
                };
                self.table = table;
                let before = self.pending.settled();
                let own_next = self.apply_own_row();
                self.counts.overtaken += u64::from(own_next > before);
                Event::Restore { reader, own_next }
            }
            paxos::Event::Barrier(id) => Event::Barrier(id),
            paxos::Event::Stopped(fatal) => self.stop(fatal),
            _ => return None,
        })
    }

    fn stop(&mut self, fatal: Fatal) -> Event {
        self.stopped = true;
        self.paxos.stop(fatal.clone());
        Event::Stopped(fatal)
    }

    fn is_flush_due(&self) -> bool {
        let route = self.paxos.route();
        route != self.route
            || route.is_some() && self.pending.has_unsent()
            || self.proposals.is_ready() && self.paxos.has_room()
    }
}

#[cfg(feature = "testing")]
impl AsRef<Paxos> for Tob {
    fn as_ref(&self) -> &Paxos {
        &self.paxos
    }
}

impl Protocol for Tob {
    type Event = Event;

    fn handle_message(
        &mut self,
        now: Time,
        from: ReplicaId,
        frame: Bytes,
    ) -> Result<(), BadMessage> {
        self.paxos.handle_message(now, from, frame)?;
        self.paxos
            .take_forwarded()
            .map_or(Ok(()), |forwarded| self.handle_forwarded(forwarded))
    }

    fn handle_connected(&mut self, now: Time, peer: ReplicaId) {
        self.paxos.handle_connected(now, peer);
    }

    fn handle_disconnected(&mut self, now: Time, peer: ReplicaId) {
        self.paxos.handle_disconnected(now, peer);
    }

    fn handle_partial(&mut self, now: Time, peer: ReplicaId) {
        self.paxos.handle_partial(now, peer);
    }

    fn handle_timeout(&mut self, now: Time) {
        self.paxos.handle_timeout(now);
    }

    fn handle_disk(&mut self, now: Time, done: DiskDone) {
        self.paxos.handle_disk(now, done);
    }

    fn handle_snapshot_written(&mut self, now: Time, result: io::Result<SnapshotInfo>) {
        self.paxos.handle_snapshot_written(now, result);
    }

    fn request_snapshot(&mut self, forget_log: bool) {
        self.paxos.request_snapshot(forget_log);
    }

    fn administer(&mut self, now: Time, change: Change) -> Result<(), ChangeRefusal> {
        self.paxos.administer(now, change)
    }

    fn flush(&mut self, now: Time) {
        self.now = now;
        self.follow_leadership();
        self.send_pending();
        self.propose_queued();
        self.paxos.flush(now);
    }

    fn poll_transmit(&mut self) -> Option<Transmit> {
        self.paxos.poll_transmit()
    }

    fn poll_disk(&mut self) -> Option<DiskOp> {
        self.paxos.poll_disk()
    }

    fn poll_event(&mut self) -> Option<Event> {
        while !self.stopped {
            let event = self.paxos.poll_event()?;
            if let Some(event) = self.translate(event) {
                return Some(event);
            }
        }
        None
    }

    fn poll_timeout(&self) -> Time {
        if self.is_flush_due() {
            self.now
        } else {
            self.paxos.poll_timeout().min(self.next_departure())
        }
    }

    fn poll_peers(&mut self) -> Option<Vec<Member>> {
        self.paxos.poll_peers()
    }

    fn set_network_load(&mut self, share: f32) {
        self.paxos.set_network_load(share);
    }

    fn network_load(&self) -> f32 {
        self.paxos.network_load()
    }

    fn is_lagging(&self, peer: ReplicaId) -> bool {
        self.paxos.is_lagging(peer)
    }

    fn set_first_queued(&mut self, slot: Option<Slot>) {
        self.paxos.set_first_queued(slot);
    }

    fn conditions(&self) -> Conditions {
        self.paxos.conditions()
    }

    fn problems(&self) -> Vec<Problem> {
        self.paxos.problems()
    }

    fn cluster_id(&self) -> Option<ClusterId> {
        self.paxos.cluster_id()
    }

    fn status(&self) -> Status {
        self.paxos.status()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use htr_paxos::Durability;
    use htr_paxos::testbed::{Adapter, Testbed};

    use super::*;

    #[test]
    fn the_log_is_kept_until_a_batch_has_been_admitted() {
        let mut settings = Settings::default();
        settings.retained_bytes_max = 1;
        let adapter = Adapter {
            start: Tob::new,
            apply: |_, _| {},
        };
        let mut bed = Testbed::new(adapter, 1, Durability::Memory, settings, 1);
        bed.settle();
        let is_kept_after = |first| {
            let tob = &mut bed.at(0).core;
            let header = Header {
                sender: Sender {
                    replica: ReplicaId(7),
                    ..tob.pending.sender
                },
                first: Seq(first),
                count: 1,
            };
            let batch = [&header.encode()[..], &[0]].concat();
            tob.paxos.propose(batch.into()).unwrap();
            bed.run_for(Duration::from_secs(1));
            bed.at(0).core.status().log_bytes > 0
        };
        assert_eq!([1, 2, 0, 5].map(is_kept_after), [true, true, false, false]);
    }
}
