//! The duplicate table, which has one row for each replica and depends on the log alone.
//!
//! A row names the process that may send for that replica, and the number of its next message. A
//! new process takes the row over by sending with a higher generation than it has seen there. A
//! dead process saw an earlier state of the row, so its generation is no higher than the new one,
//! and its late batches cannot take the row back.

use std::collections::BTreeMap;

use htr_paxos::ReplicaId;
use serde::{Deserialize, Serialize};

use super::header::Header;
use crate::event::Seq;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Row {
    pub process: u64,
    pub generation: u64,
    pub next: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Table {
    rows: BTreeMap<ReplicaId, Row>,
}

/// Leads the table in a snapshot's meta data.
const VERSION: u8 = 1;

impl Table {
    pub fn row(&self, replica: ReplicaId) -> Option<Row> {
        self.rows.get(&replica).copied()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Whether this batch is its sender's next. If so it is counted, and must be delivered.
    pub fn admit(&mut self, header: &Header) -> bool {
        let sender = header.sender;
        let (expected, generation) = match self.row(sender.replica) {
            // The batch may be from before its sender renumbered, and the row's must never fall.
            Some(row) if row.process == sender.process => (Seq(row.next), row.generation),
            Some(row) if row.generation >= sender.generation => return false,
            _ => (Seq(0), sender.generation),
        };
        if header.first != expected {
            return false;
        }
        let next = header.end().0;
        let row = Row {
            process: sender.process,
            generation,
            next,
        };
        self.rows.insert(sender.replica, row);
        true
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_extend(self, vec![VERSION]).expect("plain data always encodes into a vector")
    }

    pub fn decode(meta: &[u8]) -> Option<Table> {
        postcard::from_bytes(meta.strip_prefix(&[VERSION])?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::super::header::Sender;
    use super::*;

    /// Processes follow each other, each reads the log as late as it likes, and whatever any of
    /// them has sent may be decided at any later time, and again.
    #[test]
    fn no_order_of_decisions_admits_a_batch_twice_or_displaces_a_live_process() {
        for seed in 0..2_000 {
            let (mut rng, mut table) = (fastrand::Rng::with_seed(seed), Table::default());
            let (mut sent, mut admitted, mut rows) = (Vec::new(), Vec::new(), Vec::<Row>::new());
            for process in 0..4 {
                let (mut generation, mut unread) = (0, 0);
                for _ in 0..40 {
                    if let Some(row) = rows.get(unread).filter(|_| rng.bool()) {
                        unread += 1;
                        if row.process != process && row.generation >= generation {
                            generation = row.generation + 1;
                        }
                    }
                    let sender = Sender {
                        replica: ReplicaId(0),
                        process,
                        generation,
                    };
                    sent.push(Header {
                        sender,
                        first: Seq(rng.u64(..2)),
                        count: 1,
                    });
                    let decided = &sent[rng.usize(..sent.len())];
                    if table.admit(decided) {
                        let batch = (decided.sender.process, decided.first);
                        assert!(!admitted.contains(&batch), "seed {seed}");
                        let was_live = rows.last().is_some_and(|row| row.process == process);
                        assert!(!was_live || batch.0 == process, "seed {seed}");
                        admitted.push(batch);
                        rows.extend(table.row(sender.replica));
                    }
                }
            }
        }
    }
}
