//! Checks total order broadcast: one stream, which no crash can take anything from.

use std::collections::BTreeMap;

use htr_tob::{BarrierId, Batch, ReplicaId, Seq, Slot};

use super::verdict::{Verdict, ensure, violation};
use crate::faults::workload::Stamp;

/// How many messages of the stream lie behind.
pub type Position = usize;

/// One process of one replica, numbered across the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProcessId(u32);

/// The simulator puts this before each message, so that no two are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageId {
    process: ProcessId,
    seq: u32,
}

impl MessageId {
    pub const BYTES: usize = 8;

    pub fn wrap(self, message: &[u8]) -> Vec<u8> {
        [
            &self.process.0.to_le_bytes(),
            &self.seq.to_le_bytes(),
            message,
        ]
        .concat()
    }

    fn open(message: &[u8]) -> Option<(Self, &[u8])> {
        let (process, rest) = message.split_first_chunk()?;
        let (seq, rest) = rest.split_first_chunk()?;
        let (process, seq) = (
            ProcessId(u32::from_le_bytes(*process)),
            u32::from_le_bytes(*seq),
        );
        Some((Self { process, seq }, rest))
    }
}

struct Sender {
    replica: ReplicaId,
    checksums: Vec<u32>,
    /// For each of its messages, the run that had ended last when it was sent.
    runs: Vec<Option<Stamp>>,
    /// Where its messages are in the stream.
    positions: Vec<Position>,
    /// How long the stream was when each barrier was asked for.
    barriers: BTreeMap<BarrierId, Position>,
}

/// How far one process has got.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub process: ProcessId,
    pub position: Position,
}

#[derive(Default)]
pub struct Stream {
    /// `None` stands for a backup, which comes as a snapshot and never as a message.
    messages: Vec<Option<MessageId>>,
    senders: Vec<Sender>,
    snapshots: BTreeMap<Slot, Position>,
}

impl Stream {
    /// The stream of a cluster that starts from a backup, which fills the first slot.
    pub fn restored_from_backup() -> Self {
        Self {
            messages: vec![None],
            senders: Vec::new(),
            snapshots: [(Slot(1), 1)].into(),
        }
    }

    /// Whether any replica has delivered a message.
    pub fn has_begun(&self) -> bool {
        matches!(self.messages.last(), Some(Some(_)))
    }

    /// The run whose descriptor the message before `position` is, if it is a descriptor.
    pub fn run_before(&self, position: Position) -> Option<Stamp> {
        let id = self.messages[position - 1]?;
        self.senders[id.process.0 as usize].runs[id.seq as usize]
    }

    pub fn len(&self) -> Position {
        self.messages.len()
    }

    pub fn begin_process(&mut self, replica: ReplicaId) -> ProcessId {
        let process = ProcessId(self.senders.len() as u32);
        self.senders.push(Sender {
            replica,
            checksums: Vec::new(),
            runs: Vec::new(),
            positions: Vec::new(),
            barriers: BTreeMap::new(),
        });
        process
    }

    fn sender(&mut self, process: ProcessId) -> &mut Sender {
        &mut self.senders[process.0 as usize]
    }

    pub fn next_message_id(&mut self, process: ProcessId) -> MessageId {
        let seq = self.sender(process).checksums.len() as u32;
        MessageId { process, seq }
    }

    pub fn sent(
        &mut self,
        process: ProcessId,
        seq: Seq,
        message: &[u8],
        run: Option<Stamp>,
    ) -> Verdict {
        self.sender(process).runs.push(run);
        let checksums = &mut self.sender(process).checksums;
        let next = Seq(checksums.len() as u64);
        checksums.push(crc32fast::hash(message));
        ensure!(
            seq == next,
            Delivery,
            "{process:?} sent {seq:?}, not {next:?}"
        );
        Ok(())
    }

    pub fn asked_barrier(&mut self, process: ProcessId, id: BarrierId) {
        let len = self.len();
        self.sender(process).barriers.insert(id, len);
    }

    /// How many messages of this process no replica has delivered.
    pub fn undelivered(&mut self, process: ProcessId) -> usize {
        let sender = self.sender(process);
        sender.checksums.len() - sender.positions.len()
    }

    pub fn delivered(&mut self, cursor: &mut Cursor, batch: &Batch) -> Verdict {
        for (index, message) in batch.iter().enumerate() {
            let opened = MessageId::open(message).filter(|(id, message)| {
                self.senders.get(id.process.0 as usize).is_some_and(|it| {
                    let checksum = it.checksums.get(id.seq as usize);
                    it.replica == batch.sender() && checksum == Some(&crc32fast::hash(message))
                })
            });
            let unsent = || violation!(Delivery, "{cursor:?} delivers what its sender never sent");
            let (id, _) = opened.ok_or_else(unsent)?;
            let own = (id.process == cursor.process).then_some(u64::from(id.seq));
            let claimed = batch.own().map(|first| first.0 + index as u64);
            ensure!(
                own == claimed,
                Delivery,
                "{cursor:?} takes {id:?} for own {claimed:?}"
            );
            self.place(*cursor, id)?;
            cursor.position += 1;
        }
        Ok(())
    }

    fn place(&mut self, cursor: Cursor, id: MessageId) -> Verdict {
        if let Some(&other) = self.messages.get(cursor.position) {
            ensure!(
                other == Some(id),
                Agreement,
                "{cursor:?} delivers {id:?}, others {other:?}"
            );
            return Ok(());
        }
        let positions = &mut self.sender(id.process).positions;
        let next = positions.len() as u32;
        ensure!(
            id.seq == next,
            Delivery,
            "{id:?} is delivered where {next} is due"
        );
        positions.push(cursor.position);
        self.messages.push(Some(id));
        Ok(())
    }

    pub fn passed_barrier(&mut self, cursor: Cursor, id: BarrierId) -> Verdict {
        let asked = self.sender(cursor.process).barriers.get(&id).copied();
        let behind = asked.is_some_and(|asked| asked <= cursor.position);
        ensure!(
            behind,
            Barrier,
            "{cursor:?} passes {id:?}, asked for at {asked:?}"
        );
        Ok(())
    }

    pub fn snapshot_taken(&mut self, cursor: Cursor, slot: Slot) -> Verdict {
        let other = *self.snapshots.entry(slot).or_insert(cursor.position);
        ensure!(
            other == cursor.position,
            Agreement,
            "{cursor:?} is at {slot:?}, others at {other}"
        );
        Ok(())
    }

    pub fn restored(&mut self, cursor: &mut Cursor, slot: Slot, own_next: Seq) -> Verdict {
        let untaken = || violation!(Agreement, "{cursor:?} restores {slot:?}, which nobody took");
        let position = *self.snapshots.get(&slot).ok_or_else(untaken)?;
        ensure!(
            position >= cursor.position,
            Delivery,
            "{cursor:?} goes back to {position}"
        );
        let own = &self.sender(cursor.process).positions;
        let inside = Seq(own.partition_point(|own| *own < position) as u64);
        ensure!(
            own_next == inside,
            Delivery,
            "{cursor:?} restores {own_next:?}, not {inside:?}"
        );
        cursor.position = position;
        Ok(())
    }
}
