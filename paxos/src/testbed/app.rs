//! An application whose state is the list of numbers that it was given.

use std::io::{self, Read, Write};

use crate::BarrierId;
use crate::storage::{SnapshotInfo, SnapshotReader, SnapshotWriter};

/// A value of at least eight bytes that carries `number`.
pub fn value(number: u64, len_bytes: usize) -> Vec<u8> {
    let mut value = number.to_le_bytes().to_vec();
    value.resize(len_bytes.max(8), 0xab);
    value
}

/// One process's application.
#[derive(Debug, Default)]
pub struct App {
    /// The state.
    pub numbers: Vec<u64>,
    /// The numbers that arrived marked as replayed.
    pub replayed: Vec<u64>,
    /// For a broadcast: how many of this process's own messages it has been told of.
    pub own: u64,
    /// The last barrier, with the length of `numbers` when it passed.
    pub barrier: Option<(BarrierId, usize)>,
    /// Why the core stopped.
    pub stopped: Option<String>,
    /// How many snapshots it has written.
    pub snapshots: usize,
    /// How many it has restored.
    pub restores: usize,
    pub(super) written: Option<io::Result<SnapshotInfo>>,
    checked: usize,
}

impl App {
    /// Applies a value made by [`value`].
    pub fn deliver(&mut self, value: &[u8], replayed: bool) {
        let (number, padding) = value.split_first_chunk().expect("a value has a number");
        assert!(
            padding.last().is_none_or(|byte| *byte == 0xab),
            "a value arrives whole"
        );
        self.numbers.push(u64::from_le_bytes(*number));
        self.replayed
            .extend(self.numbers.last().filter(|_| replayed));
    }

    /// Notes a barrier.
    pub fn pass(&mut self, barrier: BarrierId) {
        self.barrier = Some((barrier, self.numbers.len()));
    }

    /// Writes the state.
    pub fn snapshot(&mut self, mut writer: SnapshotWriter) {
        let bytes: Vec<u8> = self
            .numbers
            .iter()
            .flat_map(|number| number.to_le_bytes())
            .collect();
        self.snapshots += 1;
        self.written = Some(writer.write_all(&bytes).and_then(|()| writer.finish()));
    }

    /// Replaces the state.
    pub fn restore(&mut self, mut reader: SnapshotReader) {
        let mut bytes = Vec::new();
        if let Err(error) = reader.read_to_end(&mut bytes) {
            self.stopped = Some(error.to_string());
            return;
        }
        let numbers: Vec<u64> = bytes
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(u64::from_le_bytes)
            .collect();
        assert!(
            numbers.starts_with(&self.numbers),
            "a restore only moves forward"
        );
        self.numbers = numbers;
        self.restores += 1;
        self.checked = 0;
    }

    pub(super) fn check_against(&mut self, ledger: &mut Vec<u64>) {
        for (index, number) in self.numbers.iter().enumerate().skip(self.checked) {
            match ledger.get(index) {
                Some(agreed) => assert_eq!(number, agreed, "replicas differ at {index}"),
                None => ledger.push(*number),
            }
        }
        self.checked = self.numbers.len();
    }
}
