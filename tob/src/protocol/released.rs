//! The released bytes of a batch and of the duplicate table. Add cases; never change one.

use htr_paxos::ReplicaId;
use htr_paxos::testbed::hex;

use super::header::{Header, Sender};
use super::table::Table;
use crate::event::Seq;
use crate::packed::{HEADER_BYTES, Packed, Packer};

const HEADER: Header = Header {
    sender: Sender {
        replica: ReplicaId(1),
        process: 300,
        generation: 4,
    },
    first: Seq(0),
    count: 3,
};

#[test]
fn a_batch_keeps_its_bytes() {
    let (first, messages) = (Seq(5), [&[][..], &[0xaa; 254], &[0xbb; 255]]);
    let (header, mut packer) = (Header { first, ..HEADER }, Packer::new());
    messages.iter().for_each(|message| packer.push(message));
    let bytes = hex(&format!(
        "0100000000000000 2c01000000000000 0400000000000000 0500000000000000 03000000
         00  fe {}  ff ff000000 {}",
        "aa".repeat(254),
        "bb".repeat(255),
    ));
    assert_eq!(packer.seal(&header.encode()), bytes);
    assert_eq!(Header::decode(&bytes), Some(header));
    let packed = Packed::new(bytes[HEADER_BYTES..].to_vec().into(), 3);
    assert!(packed.iter().eq(messages));
}

#[test]
fn a_count_of_zero_is_kept_for_later_formats() {
    let header = Header { count: 0, ..HEADER }.encode();
    assert_eq!(Header::decode(&[&header[..], b"anything"].concat()), None);
}

#[test]
fn the_duplicate_table_keeps_its_bytes() {
    let (mut table, bytes) = (Table::default(), hex("01  01  01 ac02 04 03"));
    assert!(table.admit(&HEADER));
    assert_eq!(table.encode(), bytes);
    assert_eq!(Table::decode(&bytes).unwrap().encode(), bytes);
    assert!(Table::decode(&hex("02 00")).is_none());
}
