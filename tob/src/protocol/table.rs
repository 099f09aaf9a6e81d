//! The duplicate table: one row for each replica, and a function of the log alone.
//!
//! A row names the process that may send, and its next message. A new process takes the row with
//! a generation above the one that it has seen there. A dead process saw an earlier state of the
//! row, so its generation is no higher, and its late batches cannot take the row back.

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

    /// Whether this batch is its sender's next. If so it is counted, and must be delivered.
    pub fn admit(&mut self, header: &Header) -> bool {
        let sender = header.sender;
        let expected = match self.row(sender.replica) {
            Some(row) if row.process == sender.process => Seq(row.next),
            Some(row) if row.generation >= sender.generation => return false,
            _ => Seq(0),
        };
        if header.first != expected {
            return false;
        }
        let next = header.end().0;
        let row = Row {
            process: sender.process,
            generation: sender.generation,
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
