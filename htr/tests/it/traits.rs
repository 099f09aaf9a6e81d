//! Programs rely on these marker traits, which a private field could take away unnoticed.

use htr::*;

fn shared<T: Send + Sync>() {}
fn sent<T: Send>() {}

const _: &[fn()] = &[
    shared::<Replica<()>>,
    shared::<Client<()>>,
    shared::<Pending<String, String>>,
    shared::<Subscription<String>>,
    sent::<View<'static>>,
    shared::<admin::Admin>,
    shared::<admin::AdminError>,
    shared::<Error<String>>,
    shared::<Failure>,
    shared::<StartError>,
    shared::<Stats>,
    sent::<Service<()>>,
    sent::<Builder<()>>,
    sent::<ClientBuilder<()>>,
];

/// The released names that come from other crates, which `.ci/public-api` cannot see.
#[allow(unused_imports)]
use htr::{
    Array, Clock, Cluster, ClusterId, Config, Conflict, Durability, EncodeError, Heap, Link, Map,
    Member, NetworkSettings, NetworkStatus, PeerStatus, Queue, Read, ReadResult, Ref, ReplicaId,
    Role, RunId, Schema, SchemaError, Settings, Slot, Status, StoreStats, Value, Var, View, Write,
    config::{ClusterError, FileError, TlsError},
    log::{Fatal, Identity, SnapshotInfo, StartError as LogStartError, StorageError},
};
