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

/// The released names that come from `htr-paxos`, which `.ci/public-api` cannot see.
#[allow(unused_imports)]
use htr_tob::{
    BarrierId, Change, ChangeError, ChangeRefusal, Cluster, ClusterId, Config, Control, DiskStatus,
    Durability, Fatal, Identity, Member, NetworkSettings, NetworkStatus, PeerStatus, ReplicaId,
    Role, Settings, Slot, SnapshotInfo, SnapshotReader, SnapshotWriter, StartError, Status,
    StorageError, Waker, config,
};
