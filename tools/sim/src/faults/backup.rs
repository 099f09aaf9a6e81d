//! A backup of one cluster, from which another starts.

use htr::sans_io;
use htr_paxos::ReplicaId;
use htr_paxos::storage::Identity;
use htr_paxos::storage::faulty::FaultyDisk;

use super::event::MachineId;
use super::machine::CLUSTER_NAME;

/// The bytes of a backup file.
pub struct Backup(pub Vec<u8>);

impl Backup {
    /// Does what `htrctl restore` does, on an empty disk.
    pub fn restore(&self, disk: &FaultyDisk, id: MachineId) {
        let identity = Identity::new(CLUSTER_NAME, ReplicaId(id as u64));
        let restored = sans_io::restore(&self.0, disk.mount(), identity);
        restored.expect("a sound backup is restored to an empty folder");
        // What `restore` reports as done must survive this.
        disk.lose_power();
    }
}
