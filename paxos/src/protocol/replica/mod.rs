//! One replica: its parts, and the routing between them.
//!
//! `start` builds the replica. `turn` handles the driver's calls, and `messages` handles the
//! messages of peers. `roles` has every change of role, `decisions` has the stages of an entry, and
//! `gossip` has what peers report about themselves. `status` and `problems` describe the replica to
//! its operator.

mod decisions;
mod gossip;
#[cfg(feature = "testing")]
mod inspect;
mod messages;
mod problems;
mod roles;
mod start;
mod status;
mod turn;

use bytes::Bytes;

use super::catch_up::{FetchServer, Fetcher, Retention, SnapshotKeeper};
use super::context::Context;
use super::delivery::{Delivery, Forwarded};
use super::election::{ElectionTimer, LeaderWatch};
use super::health::Health;
use super::log::{Kind, Log};
use super::membership::Members;
use super::message::Message;
use super::peers::{Peers, Route};
use super::replication::Acceptor;
use crate::disk::Job;
use crate::error::{Fatal, ProposeError};
use crate::types::{BarrierId, ReplicaId, Slot};
#[cfg(feature = "testing")]
pub use inspect::{Phase, View};
use roles::RoleState;

/// One replica of a Multi-Paxos log, as a pure state machine.
///
/// Drive it through [`Protocol`](super::Protocol). The leader takes values with
/// [`propose`](Paxos::propose), and every replica yields them as [`Event`](super::Event)s in one
/// order.
#[derive(Debug)]
pub struct Paxos {
    cx: Context,
    role: RoleState,
    log: Log,
    members: Members,
    peers: Peers,
    health: Health,
    election: ElectionTimer,
    watch: LeaderWatch,
    acceptor: Acceptor,
    fetcher: Fetcher,
    server: FetchServer,
    snapshots: SnapshotKeeper,
    retention: Retention,
    delivery: Delivery,
}

impl Paxos {
    /// Proposes a value for the next slot. It is sent at the next flush.
    ///
    /// Success is no promise: if the leadership ends first, the slot may get another value.
    /// Watch for [`Event::Decided`](super::Event::Decided).
    pub fn propose(&mut self, value: Bytes) -> Result<Slot, ProposeError> {
        let (len_bytes, max_bytes) = (value.len(), self.cx.settings().message_bytes_max);
        if len_bytes > max_bytes {
            return Err(ProposeError::TooLarge {
                len_bytes,
                max_bytes,
            });
        }
        self.propose_for(self.cx.id(), value)
    }

    /// Proposes a value of any size, of whose decision `waiter` is told without delay.
    #[doc(hidden)]
    pub fn propose_for(&mut self, waiter: ReplicaId, value: Bytes) -> Result<Slot, ProposeError> {
        let has_room = self.has_room();
        let RoleState::Leader(leader) = &mut self.role else {
            return Err(ProposeError::NotLeader {
                leader: self.leader(),
            });
        };
        if !has_room {
            return Err(ProposeError::Busy);
        }
        if waiter != self.cx.id() {
            leader.add_waiter(waiter);
        }
        let (slot, entry) = leader.propose(Kind::Value, value);
        // Phase 1 has shown that nothing was decided here before this process started.
        self.delivery.bound_replay(slot.previous());
        self.accept_own((slot, entry));
        Ok(slot)
    }

    /// Asks for an [`Event::Barrier`](super::Event::Barrier) behind every value that was decided
    /// anywhere before this call. Ids must rise; an event covers all lower ones.
    pub fn barrier(&mut self, id: BarrierId) {
        self.delivery.request_barrier(id);
        self.cx.clock.request_flush();
    }

    /// Sends bytes to the leader, which finds them in [`take_forwarded`](Self::take_forwarded).
    /// They may be lost.
    #[doc(hidden)]
    pub fn forward(&mut self, route: Route, note: u64, payload: Bytes) {
        let origin = self.cx.id();
        self.cx
            .outbox
            .send_with(route.via, &Message::Forward { origin, note }, payload);
    }

    /// What the last message brought for the layer above, if this replica leads.
    #[doc(hidden)]
    pub fn take_forwarded(&mut self) -> Option<Forwarded> {
        self.delivery.take_forwarded()
    }

    /// The layer above has dropped every value so far, so the log is kept until the next.
    #[doc(hidden)]
    pub fn discount_values(&mut self) {
        self.delivery.discount_values();
    }

    /// Stops for good.
    #[doc(hidden)]
    pub fn stop(&mut self, fatal: Fatal) {
        if !self.delivery.is_stopped() {
            tracing::error!(id = %self.cx.id(), "stopping: {fatal}");
            // The peer that knows better may have forgotten by the next start.
            if matches!(fatal, Fatal::RolledBack { .. } | Fatal::Forked { .. }) {
                self.cx.journal.push(Job::Condemn(fatal.to_string()));
            }
            self.become_follower();
            self.acceptor.forget_leader();
            self.delivery.stop(fatal);
        }
    }
}
