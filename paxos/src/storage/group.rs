//! A group: the records and hard state of one write, under one checksum.
//!
//! Each checksum continues the one before it, so a group is valid only in its own place. That
//! is why old bytes in a recycled segment are never taken for new ones.

use bytes::{Buf, BufMut, Bytes};

use super::header::checksum;
use crate::types::Slot;

const HEAD_BYTES: usize = 12;
const RECORD: u8 = 1;
const STATE: u8 = 2;
/// The buffer of a larger group is not kept for the next.
const KEPT_BYTES_MAX: usize = 8 << 20;

/// A group that is being gathered.
#[derive(Default)]
pub(super) struct Group {
    bytes: Vec<u8>,
    pub slot_max: Option<Slot>,
    pub state: Option<Vec<u8>>,
}

impl Group {
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn push_record(&mut self, slot: Slot, parts: &[&[u8]]) {
        self.begin_item(RECORD);
        self.bytes.put_u64_le(slot.0);
        self.put_sized(parts);
        self.slot_max = self.slot_max.max(Some(slot));
    }

    pub fn push_state(&mut self, state: &[u8]) {
        self.begin_item(STATE);
        self.put_sized(&[state]);
        self.state = Some(state.to_vec());
    }

    fn begin_item(&mut self, kind: u8) {
        if self.is_empty() {
            self.bytes.put_bytes(0, HEAD_BYTES);
        }
        self.bytes.push(kind);
    }

    fn put_sized(&mut self, parts: &[&[u8]]) {
        let len: usize = parts.iter().map(|part| part.len()).sum();
        self.bytes.put_u64_le(len as u64);
        parts.iter().for_each(|part| self.bytes.put_slice(part));
    }

    /// Fills in the head of a group that is not empty. Returns its checksum and its bytes.
    pub fn close(&mut self, previous: u32) -> (u32, &mut Vec<u8>) {
        let items_bytes = (self.bytes.len() - HEAD_BYTES) as u64;
        self.bytes[4..HEAD_BYTES].copy_from_slice(&items_bytes.to_le_bytes());
        let checksum = checksum(previous, &[&self.bytes[4..]]);
        self.bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        (checksum, &mut self.bytes)
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES_MAX);
        self.slot_max = None;
        self.state = None;
    }
}

/// What a run of groups holds.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Contents {
    pub state: Option<Bytes>,
    pub records: Vec<(Slot, Bytes)>,
}

impl Contents {
    /// Adds the group at the start of `bytes`, if a whole and valid one is there.
    /// Returns its checksum and its length.
    pub fn add_group(&mut self, previous: u32, bytes: &Bytes) -> Option<(u32, usize)> {
        let mut rest = bytes.clone();
        let stored = rest.try_get_u32_le().ok()?;
        let items = take_sized(&mut rest).filter(|items| !items.is_empty())?;
        let len = HEAD_BYTES + items.len();
        if checksum(previous, &[&bytes[4..len]]) != stored {
            return None;
        }
        let (records, state) = (self.records.len(), self.state.clone());
        if self.add_items(items).is_none() {
            self.records.truncate(records);
            self.state = state;
            return None;
        }
        Some((stored, len))
    }

    fn add_items(&mut self, mut items: Bytes) -> Option<()> {
        while let Ok(kind) = items.try_get_u8() {
            match kind {
                RECORD => {
                    let slot = Slot(items.try_get_u64_le().ok()?);
                    self.records.push((slot, take_sized(&mut items)?));
                }
                STATE => self.state = Some(take_sized(&mut items)?),
                _ => return None,
            }
        }
        Some(())
    }
}

fn take_sized(bytes: &mut Bytes) -> Option<Bytes> {
    let len = usize::try_from(bytes.try_get_u64_le().ok()?).ok()?;
    (len <= bytes.len()).then(|| bytes.split_to(len))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_group_decodes_only_whole_and_in_its_place(
            records in vec((any::<u64>(), vec(any::<u8>(), 0..40)), 1..6),
            previous: u32,
            cut: prop::sample::Index,
        ) {
            let mut group = Group::default();
            for (slot, record) in &records {
                group.push_record(Slot(*slot), &[record]);
            }
            let (sum, bytes) = group.close(previous);
            let bytes = Bytes::copy_from_slice(bytes);

            let mut contents = Contents::default();
            let cut = bytes.slice(..cut.index(bytes.len()));
            prop_assert_eq!(contents.add_group(previous, &cut), None);
            prop_assert_eq!(contents.add_group(previous ^ 1, &bytes), None);
            prop_assert_eq!(contents.add_group(previous, &bytes), Some((sum, bytes.len())));
            let decoded = contents.records.iter().map(|(slot, r)| (slot.0, r.to_vec()));
            prop_assert_eq!(decoded.collect::<Vec<_>>(), records);
        }

        #[test]
        fn nonsense_under_a_right_checksum_is_taken_whole_or_not_at_all(
            nonsense in vec(prop_oneof![0..3u8, any::<u8>()], 1..60),
        ) {
            let mut group = Group::default();
            group.push_state(b"state");
            group.push_record(Slot(1), &[b"record"]);
            group.bytes.extend(nonsense);
            let bytes = Bytes::copy_from_slice(group.close(0).1);

            let mut contents = Contents::default();
            match contents.add_group(0, &bytes) {
                Some((_, len)) => prop_assert_eq!(len, bytes.len()),
                None => prop_assert_eq!(contents, Contents::default()),
            }
        }
    }
}
