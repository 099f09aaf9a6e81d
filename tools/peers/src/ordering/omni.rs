//! OmniPaxos, with packed entries or with an entry for each message.

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use omnipaxos::messages::Message;
use omnipaxos::messages::sequence_paxos::{PaxosMessage, PaxosMsg};
use omnipaxos::storage::{Entry, NoSnapshot};
use omnipaxos::util::LogEntry;
use omnipaxos::{ClusterConfig, OmniPaxos, ServerConfig};
use omnipaxos_storage::memory_storage::MemoryStorage;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::closed_loop::{REPLICAS, Replica};
use super::stream::{self, MESSAGE_BYTES, PACKED_MAX, Sink, Source};
use super::tuning::{ELECTION_TICKS, TRIM_MESSAGES};
use super::wire::{Frame, Wire};

const LEADER: usize = 0;

/// A log entry. Those of an accept travel beside its encoding, and skip serde.
pub trait Payload: Entry<Snapshot = NoSnapshot> + Serialize + DeserializeOwned + Send {
    /// How many entries the leader gathers before it handles them together.
    fn batch_size(in_flight: u64) -> usize;
    fn draw(source: &mut Source, count: u64) -> impl Iterator<Item = Self>;
    fn bytes(&self) -> &[u8];
    fn detach(entries: Vec<Self>, attachments: &mut Vec<Bytes>);
    fn attach(frame: Frame<'_>) -> Vec<Self>;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packed(Bytes);

impl Entry for Packed {
    type Snapshot = NoSnapshot;
}

impl Payload for Packed {
    fn batch_size(_: u64) -> usize {
        1
    }

    fn draw(source: &mut Source, count: u64) -> impl Iterator<Item = Packed> {
        source.packed(count).map(Packed)
    }

    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn detach(entries: Vec<Packed>, attachments: &mut Vec<Bytes>) {
        attachments.extend(entries.into_iter().map(|entry| entry.0));
    }

    fn attach(frame: Frame<'_>) -> Vec<Packed> {
        frame.map(Bytes::copy_from_slice).map(Packed).collect()
    }
}

/// Held in place, so that no message is allocated.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Single(#[serde(with = "serde_bytes")] stream::Message);

impl Entry for Single {
    type Snapshot = NoSnapshot;
}

impl Payload for Single {
    /// The closed loop always fills such a batch, so none waits for the flush timer.
    fn batch_size(in_flight: u64) -> usize {
        in_flight.min(PACKED_MAX) as usize
    }

    fn draw(source: &mut Source, count: u64) -> impl Iterator<Item = Single> {
        (0..count).map(|_| Single(source.message()))
    }

    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn detach(entries: Vec<Single>, attachments: &mut Vec<Bytes>) {
        let messages: Vec<_> = entries.into_iter().map(|entry| entry.0).collect();
        attachments.push(messages.into_flattened().into());
    }

    fn attach(mut frame: Frame<'_>) -> Vec<Single> {
        let (messages, _) = frame.next().unwrap_or(&[]).as_chunks::<MESSAGE_BYTES>();
        messages.iter().copied().map(Single).collect()
    }
}

pub struct Omni<T: Payload> {
    wire: Wire,
    log: Log<T>,
    outgoing: Vec<Message<T>>,
    attachments: Vec<Bytes>,
    trimmed_at: u64,
}

struct Log<T: Payload> {
    paxos: OmniPaxos<T, MemoryStorage<T>>,
    consumed_entries: usize,
}

pub fn start<T: Payload>(wires: Vec<Wire>, in_flight: u64) -> Result<Vec<Omni<T>>> {
    let start = |wire: Wire| {
        let leads = wire.me == LEADER;
        let cluster = ClusterConfig {
            configuration_id: 1,
            nodes: (1..=REPLICAS as u64).collect(),
            flexible_quorum: None,
        };
        let server = ServerConfig {
            pid: wire.me as u64 + 1,
            election_tick_timeout: ELECTION_TICKS as u64,
            batch_size: if leads { T::batch_size(in_flight) } else { 1 },
            flush_batch_tick_timeout: 1,
            leader_priority: leads.into(),
            ..ServerConfig::default()
        };
        let mut paxos = cluster.build_for_server(server, MemoryStorage::default())?;
        if leads {
            paxos.try_become_leader();
        }
        Ok(Omni {
            wire,
            log: Log {
                paxos,
                consumed_entries: 0,
            },
            outgoing: Vec::new(),
            attachments: Vec::new(),
            trimmed_at: 0,
        })
    };
    wires.into_iter().map(start).collect()
}

fn entries_of<T: Payload>(message: &mut Message<T>) -> Option<&mut Vec<T>> {
    match message {
        Message::SequencePaxos(PaxosMessage {
            msg: PaxosMsg::AcceptDecide(accept),
            ..
        }) => Some(&mut accept.entries),
        _ => None,
    }
}

impl<T: Payload> Log<T> {
    fn handle(&mut self, frame: Frame<'_>, sink: &mut Sink) -> Result<()> {
        let mut message = postcard::from_bytes(frame.head)?;
        if let Some(entries) = entries_of(&mut message) {
            *entries = T::attach(frame);
        }
        self.paxos.handle_incoming(message);
        // At once, since the next frame may trim the log.
        let decided = self.paxos.read_decided_suffix(self.consumed_entries);
        for entry in decided.iter().flatten() {
            let LogEntry::Decided(entry) = entry else {
                bail!("the decided log holds {entry:?}");
            };
            sink.consume_packed(entry.bytes());
            self.consumed_entries += 1;
        }
        Ok(())
    }
}

impl<T: Payload> Omni<T> {
    fn send(&mut self) -> Result<()> {
        self.log.paxos.take_outgoing_messages(&mut self.outgoing);
        for mut message in self.outgoing.drain(..) {
            if let Some(entries) = entries_of(&mut message) {
                T::detach(std::mem::take(entries), &mut self.attachments);
            }
            let to = message.get_receiver() as usize - 1;
            self.wire.send(to, &self.attachments, |head| {
                *head = postcard::to_extend(&message, std::mem::take(head))?;
                Ok(())
            })?;
            self.attachments.clear();
        }
        Ok(())
    }

    /// Forgets what all replicas have accepted and the leader has consumed.
    fn trim(&mut self, consumed: u64) {
        if self.wire.me == LEADER && consumed >= self.trimmed_at + TRIM_MESSAGES {
            // A refusal leaves the entries to the next attempt.
            let _ = self.log.paxos.trim(None);
            self.trimmed_at = consumed;
        }
    }
}

impl<T: Payload> Replica for Omni<T> {
    fn is_leader(&self) -> bool {
        self.log.paxos.get_current_leader() == Some((self.wire.me as u64 + 1, true))
    }

    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()> {
        let appended = T::draw(source, count).try_for_each(|entry| self.log.paxos.append(entry));
        appended.map_err(|error| anyhow!("cannot append: {error:?}"))
    }

    fn turn(&mut self, sink: &mut Sink) -> Result<()> {
        if self.wire.has_ticked() {
            self.log.paxos.tick();
        }
        self.trim(sink.count);
        self.send()?;
        self.wire.turn(|frame| self.log.handle(frame, sink))
    }
}
