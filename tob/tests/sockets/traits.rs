//! Programs rely on these marker traits, which a private field could take away unnoticed.

use htr_tob::*;

fn shared<T: Send + Sync>() {}
fn sent<T: Send>() {}

const _: &[fn()] = &[
    shared::<Sender>,
    shared::<LocalSender>,
    shared::<Control>,
    shared::<Waker>,
    shared::<Batch>,
    shared::<StartError>,
    shared::<Fatal>,
    shared::<ChangeError>,
    shared::<SendError>,
    sent::<Events>,
    sent::<Event>,
    sent::<Inline>,
    sent::<Config>,
    sent::<SnapshotWriter>,
    sent::<SnapshotReader>,
    sent::<htr_paxos::Node>,
];
