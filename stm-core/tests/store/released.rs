//! The released bytes of descriptors and checkpoints, and the hashes that replicas must agree on.
//! Add cases; never change one.

use std::collections::{BTreeMap, HashSet};

use htr_stm_core::{Array, Heap, Map, Queue, Schema, Value, Var, Write, Writer};
use serde::{Deserialize, Serialize};

use crate::support::{checkpoint, commit, deliver, describe};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[track_caller]
fn assert_bytes(bytes: &[u8], expected: &str) {
    assert_eq!(hex(bytes), expected.replace([' ', '\n'], ""));
}

struct All {
    array: Array<i64>,
    direct: Map<u64, Vec<u8>>,
    hashed: Map<String, bool>,
    heap: Heap<u8>,
    queue: Queue<u16>,
    var: Var<String>,
}

impl All {
    fn new() -> (Writer, All) {
        let mut schema = Schema::new();
        let all = All {
            var: schema.var("v", "old".to_owned()),
            array: schema.array("a", 3, |index| index as i64),
            direct: schema.map("d"),
            hashed: schema.map("h"),
            heap: schema.heap("p"),
            queue: schema.queue("q"),
        };
        (schema.build().unwrap(), all)
    }

    fn fill(&self, run: &mut impl Write) {
        self.array.set(run, 2, -1);
        self.direct.insert(run, 5, vec![0xaa]);
        self.direct.insert(run, 300, vec![]);
        self.hashed.insert(run, "key".to_owned(), true);
        self.heap.create(run, 0xbb);
        self.queue.push(run, 7);
        self.queue.push(run, 8);
        self.var.set(run, "new".to_owned());
    }

    fn drain(&self, run: &mut impl Write) {
        self.array.iter(run).for_each(drop);
        self.direct.remove(run, &5);
        self.direct.get(run, &(1 << 20));
        self.hashed.len(run);
        self.queue.pop(run);
    }
}

#[test]
fn descriptors_and_checkpoints_keep_their_bytes() {
    let (mut writer, all) = All::new();
    let filling = describe(&writer, |tx| all.fill(tx));
    deliver(&mut writer, &filling).unwrap();
    let draining = describe(&writer, |tx| all.drain(tx));
    deliver(&mut writer, &draining).unwrap();
    let bytes = checkpoint(&writer);
    assert_bytes(
        &filling,
        "01 00 06
         0161 00 00 02000000 0201
         0164 01 00 00 08000000 00 05 01aa 00 ac02 00
         0168 02 00 00 10000000 01 f99ad4faabf8b6d82a 036b6579 01 00
         0170 01 00 01 eae4a3fae7d0c1bf9c01 01 00 0c000000 00 eae4a3fae7d0c1bf9c01 bb
         0171 03 00 00 04000000 03 07 03 08
         0176 00 00 05000000 00 036e6577",
    );
    assert_bytes(
        &draining,
        "01 01 04
         0161 00 03 00 00 00000000
         0164 01 00 02 05 03 000000 fbff0f 02000000 02 05
         0168 02 01 00 00 00 00000000
         0171 03 01 00 00 01 00 00 02000000 04 01",
    );
    assert_bytes(
        &bytes,
        "4854524f 01 0200000000000000 0000000000000000 0000080000000000 5e045b9aac684e04
         06000000 1c00000000000000
           0161 00 03  0164 01 01 02  0168 02 01 01  0170 01 01 01  0171 03 01 02  0176 00 01
           00000000
         03000000 0300000000000000 00 02 01 00000000
         01000000 0300000000000000 ac02 00 00000000
         01000000 0f00000000000000 f99ad4faabf8b6d82a 036b6579 01 00 00000000
         01000000 0b00000000000000 eae4a3fae7d0c1bf9c01 bb 00000000
         01000000 0200000000000000 01 08 00000000
         01000000 0400000000000000 036e6577 00000000
         14000000 4e00000000000000
           010002 000305 0003ac02 000200 000201 0005f99ad4faabf8b6d82a 000400 000401
           0007eae4a3fae7d0c1bf9c01 000600 000601 000900 000901 000801 000a00
           010305 000200 000201 000900 000800
           00000000",
    );

    // A replay in the other mode gives the same, and so does a restore.
    let (mut other, all) = All::new();
    commit(&mut other, |run| all.fill(run));
    commit(&mut other, |run| all.drain(run));
    assert_eq!(checkpoint(&other), bytes);
    other.restore(&mut &bytes[..]).unwrap();
    assert_eq!(checkpoint(&other), bytes);
}

/// The object key under which a map stores `key`, as its descriptor has it.
fn object_key<K: Value + Eq>(key: K) -> u64 {
    let mut schema = Schema::new();
    let map = schema.map("m");
    let descriptor = describe(&schema.build().unwrap(), |tx| map.insert(tx, key, ()));
    postcard::from_bytes(&descriptor[13..]).unwrap()
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
enum Shape {
    Unit,
    Newtype(u16),
    Tuple(i8, char),
    Struct { wide: u128, flag: Option<bool> },
}

#[test]
fn keys_keep_their_packings_and_hashes() {
    assert_eq!(object_key(7_u8), 7);
    assert_eq!(object_key(-2_i32), u64::MAX - 1);
    assert_eq!(object_key(true), 1);
    assert_eq!(object_key('a'), 97);
    assert_eq!(object_key(None::<u32>), 0);
    assert_eq!(object_key(Some(-2_i16)), 0xffff_fffe_0000_0001);

    let (wide, flag) = (1, Some(true));
    let shapes = [Shape::Unit, Shape::Newtype(1), Shape::Tuple(-1, 'a')];
    let hashes = [
        object_key("key".to_owned()),
        object_key(vec![1_u8, 2]),
        object_key((1_u32, -1_i64)),
        object_key(Some(1_u64)),
        object_key((shapes, Shape::Struct { wide, flag })),
        object_key(BTreeMap::from([(1_u8, 2_u8), (3, 4)])),
        object_key(HashSet::from([1_u8, 2, 3])),
    ];
    let released = [
        0x2ab0_dbc2_bf55_0d79,
        0xaaeb_81f2_de0f_7963,
        0xec25_79c8_a8fd_543a,
        0x74c0_4cb5_39e3_4edd,
        0x5570_3cd9_722c_5f7d,
        0x8229_57e5_3196_ef0f,
        0x0447_797c_a36e_fd36,
    ];
    assert_eq!(hashes, released);
}

#[test]
fn a_map_keeps_the_order_of_its_entries() {
    let (mut writer, all) = All::new();
    commit(&mut writer, |run| {
        (0..1000).for_each(|key| all.direct.insert(run, key, vec![]));
    });
    let store = writer.store();
    let order = Vec::from_iter(all.direct.iter(&store.view()).map(|(key, _)| *key));
    let mut expected = Vec::from_iter(0..1000_u64);
    expected.sort_by_key(|key| key.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    assert_eq!(order, expected);
}
