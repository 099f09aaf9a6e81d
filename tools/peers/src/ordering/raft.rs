//! raft-rs, with packed entries.

use anyhow::Result;
use bytes::Bytes;
use protobuf::Message as _;
use raft::eraftpb::{Entry, Message};
use raft::storage::MemStorage;
use raft::{Config, NO_LIMIT, RawNode, StateRole};

use super::closed_loop::{REPLICAS, Replica};
use super::stream::{Sink, Source};
use super::tuning::{ELECTION_TICKS, TRIM_MESSAGES};
use super::wire::Wire;

pub struct Raft {
    wire: Wire,
    node: RawNode<MemStorage>,
    attachments: Vec<Bytes>,
    trimmed_at: u64,
}

pub fn start(wires: Vec<Wire>) -> Result<Vec<Raft>> {
    let start = |wire: Wire| {
        let config = Config {
            id: wire.me as u64 + 1,
            election_tick: ELECTION_TICKS,
            heartbeat_tick: 5,
            max_size_per_msg: NO_LIMIT,
            max_inflight_msgs: 4096,
            // The commit index rides on the next append or heartbeat.
            skip_bcast_commit: true,
            batch_append: true,
            ..Config::default()
        };
        let storage = MemStorage::new_with_conf_state((1..=REPLICAS as u64, []));
        let logger = slog::Logger::root(slog::Discard, slog::o!());
        let mut node = RawNode::new(&config, storage, &logger)?;
        if wire.me == 0 {
            node.campaign()?;
        }
        Ok(Raft {
            wire,
            node,
            attachments: Vec::new(),
            trimmed_at: 0,
        })
    };
    wires.into_iter().map(start).collect()
}

fn consume(entries: &[Entry], sink: &mut Sink) {
    (entries.iter()).for_each(|entry| sink.consume_packed(&entry.data));
}

impl Raft {
    /// The entries' data travels beside the encoding, which spares it a copy.
    fn send(&mut self, messages: Vec<Message>) -> Result<()> {
        for mut message in messages {
            let data = message.entries.iter_mut().map(Entry::take_data);
            self.attachments.extend(data);
            (self.wire).send(message.to as usize - 1, &self.attachments, |head| {
                Ok(message.write_to_vec(head)?)
            })?;
            self.attachments.clear();
        }
        Ok(())
    }

    fn handle_ready(&mut self, sink: &mut Sink) -> Result<()> {
        if !self.node.has_ready() {
            return Ok(());
        }
        let mut ready = self.node.ready();
        self.send(ready.take_messages())?;
        consume(ready.committed_entries(), sink);
        let mut storage = self.node.store().wl();
        storage.append(ready.entries())?;
        if let Some(state) = ready.hs() {
            storage.set_hardstate(state.clone());
        }
        drop(storage);
        self.send(ready.take_persisted_messages())?;
        let mut rest = self.node.advance(ready);
        self.send(rest.take_messages())?;
        consume(rest.committed_entries(), sink);
        self.node.advance_apply();
        Ok(())
    }

    /// Forgets what has been consumed, and on the leader what both followers have too.
    fn trim(&mut self, consumed: u64) -> Result<()> {
        if consumed >= self.trimmed_at + TRIM_MESSAGES {
            let raft = &self.node.raft;
            let followers = raft.prs().iter().filter(|_| self.is_leader());
            let matched = followers.map(|(_, progress)| progress.matched);
            let index = matched.fold(raft.raft_log.applied, u64::min);
            self.node.store().wl().compact(index)?;
            self.trimmed_at = consumed;
        }
        Ok(())
    }
}

impl Replica for Raft {
    fn is_leader(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    fn propose(&mut self, source: &mut Source, count: u64) -> Result<()> {
        for entry in source.packed(count) {
            self.node.propose(Vec::new(), entry.into())?;
        }
        Ok(())
    }

    fn turn(&mut self, sink: &mut Sink) -> Result<()> {
        if self.wire.has_ticked() {
            self.node.tick();
        }
        self.handle_ready(sink)?;
        self.trim(sink.count)?;
        self.wire.turn(|frame| {
            let mut message = Message::parse_from_bytes(frame.head)?;
            for (entry, data) in message.entries.iter_mut().zip(frame) {
                entry.data = Bytes::copy_from_slice(data);
            }
            Ok(self.node.step(message)?)
        })?;
        self.handle_ready(sink)
    }
}
