//! Programs rely on these marker traits, which a private field could take away unnoticed.

use htr_stm_core::*;

fn shared<T: Send + Sync>() {}
fn sent<T: Send>() {}

const _: &[fn()] = &[
    shared::<Store>,
    shared::<Var<String>>,
    shared::<Array<String>>,
    shared::<Map<String, String>>,
    shared::<OrderedMap<String, String>>,
    shared::<Index<u8, String, String>>,
    shared::<Queue<String>>,
    shared::<Heap<String>>,
    shared::<Link<String>>,
    shared::<SchemaError>,
    shared::<RestoreError>,
    shared::<DescriptorError>,
    sent::<Schema>,
    sent::<Writer>,
    sent::<Scratch>,
    sent::<Checkpoint>,
];
