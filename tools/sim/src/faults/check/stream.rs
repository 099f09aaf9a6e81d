//! Checks total order broadcast: one stream, which no crash can take anything from.

use std::collections::BTreeMap;

use htr_tob::{BarrierId, Batch, ReplicaId, Seq, Slot};

use super::{Verdict, ensure, violation};

/// How many messages of the stream lie behind.
pub type Position = usize;

/// One process of one replica, numbered across the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life(u32);

/// The simulator puts this before each message, so that no two are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    life: Life,
    seq: u32,
}

impl Envelope {
    pub const BYTES: usize = 8;

    pub fn wrap(self, message: &[u8]) -> Vec<u8> {
        [&self.life.0.to_le_bytes(), &self.seq.to_le_bytes(), message].concat()
    }

    fn open(message: &[u8]) -> Option<(Self, &[u8])> {
        let (life, rest) = message.split_first_chunk()?;
        let (seq, rest) = rest.split_first_chunk()?;
        let (life, seq) = (Life(u32::from_le_bytes(*life)), u32::from_le_bytes(*seq));
        Some((Self { life, seq }, rest))
    }
}

struct Sender {
    replica: ReplicaId,
    checksums: Vec<u32>,
    /// Where its messages are in the stream.
    positions: Vec<Position>,
    /// How long the stream was when each barrier was asked for.
    barriers: BTreeMap<BarrierId, Position>,
}

/// How far one life has got.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    pub life: Life,
    pub position: Position,
}

#[derive(Default)]
pub struct Stream {
    messages: Vec<Envelope>,
    senders: Vec<Sender>,
    snapshots: BTreeMap<Slot, Position>,
}

impl Stream {
    pub fn len(&self) -> Position {
        self.messages.len()
    }

    pub fn begin_life(&mut self, replica: ReplicaId) -> Life {
        let life = Life(self.senders.len() as u32);
        self.senders.push(Sender {
            replica,
            checksums: Vec::new(),
            positions: Vec::new(),
            barriers: BTreeMap::new(),
        });
        life
    }

    fn sender(&mut self, life: Life) -> &mut Sender {
        &mut self.senders[life.0 as usize]
    }

    pub fn next_envelope(&mut self, life: Life) -> Envelope {
        let seq = self.sender(life).checksums.len() as u32;
        Envelope { life, seq }
    }

    pub fn sent(&mut self, life: Life, seq: Seq, message: &[u8]) -> Verdict {
        let checksums = &mut self.sender(life).checksums;
        let next = Seq(checksums.len() as u64);
        checksums.push(crc32fast::hash(message));
        ensure!(seq == next, Delivery, "{life:?} sent {seq:?}, not {next:?}");
        Ok(())
    }

    pub fn asked_barrier(&mut self, life: Life, id: BarrierId) {
        let len = self.len();
        self.sender(life).barriers.insert(id, len);
    }

    /// How many messages of this life no replica has delivered.
    pub fn undelivered(&mut self, life: Life) -> usize {
        let sender = self.sender(life);
        sender.checksums.len() - sender.positions.len()
    }

    pub fn delivered(&mut self, cursor: &mut Cursor, batch: &Batch) -> Verdict {
        for (index, message) in batch.iter().enumerate() {
            let opened = Envelope::open(message).filter(|(envelope, message)| {
                self.senders
                    .get(envelope.life.0 as usize)
                    .is_some_and(|it| {
                        let checksum = it.checksums.get(envelope.seq as usize);
                        it.replica == batch.sender() && checksum == Some(&crc32fast::hash(message))
                    })
            });
            let unsent = || violation!(Delivery, "{cursor:?} delivers what its sender never sent");
            let (envelope, _) = opened.ok_or_else(unsent)?;
            let own = (envelope.life == cursor.life).then_some(u64::from(envelope.seq));
            let claimed = batch.own().map(|first| first.0 + index as u64);
            ensure!(
                own == claimed,
                Delivery,
                "{cursor:?} takes {envelope:?} for own {claimed:?}"
            );
            self.place(*cursor, envelope)?;
            cursor.position += 1;
        }
        Ok(())
    }

    fn place(&mut self, cursor: Cursor, envelope: Envelope) -> Verdict {
        if let Some(&other) = self.messages.get(cursor.position) {
            ensure!(
                other == envelope,
                Agreement,
                "{cursor:?} delivers {envelope:?}, others {other:?}"
            );
            return Ok(());
        }
        let positions = &mut self.sender(envelope.life).positions;
        let next = positions.len() as u32;
        ensure!(
            envelope.seq == next,
            Delivery,
            "{envelope:?} is delivered where {next} is due"
        );
        positions.push(cursor.position);
        self.messages.push(envelope);
        Ok(())
    }

    pub fn passed_barrier(&mut self, cursor: Cursor, id: BarrierId) -> Verdict {
        let asked = self.sender(cursor.life).barriers.get(&id).copied();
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
        let own = &self.sender(cursor.life).positions;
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
