//! The replica's side of a call.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;

use crate::net::closed::CloseReason;
use crate::net::handshake::CallerKind;
use crate::net::waker::Waker;

/// Pairs a reply with its call. The caller chooses it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u64);

impl CallId {
    pub(in crate::net) const BYTES: usize = 8;

    /// Takes the id off the front of a call or a reply.
    pub(in crate::net) fn split_from(payload: &mut Bytes) -> Result<CallId, CloseReason> {
        payload
            .try_get_u64_le()
            .map(CallId)
            .map_err(|_| CloseReason::Violation("no call id"))
    }
}

/// Names a connection to this replica. It is not used again while the replica runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// Who makes a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Caller {
    /// The connection that it came on.
    pub connection: ConnectionId,
    /// What the caller may do. The handler must check it.
    pub role: CallerKind,
}

/// Serves calls. It runs on the network thread, or within a wait for events, so it must never
/// block, nor take a lock that the receiver holds while it waits.
pub trait Handler: Send + Sync {
    /// A call has arrived. The calls of one connection arrive in the order they were sent.
    fn call(&self, caller: Caller, request: Bytes, reply: Responder);

    /// A caller's connection has closed. Replies to it are discarded from now on.
    fn closed(&self, _connection: ConnectionId) {}
}

/// Answers one call, from any thread and in any order. Dropping it leaves the call unanswered,
/// and frees its place.
pub struct Responder {
    replies: Arc<Replies>,
    reply: Reply,
}

impl Responder {
    /// Sends the reply. It never blocks.
    pub fn send(mut self, reply: Vec<u8>) {
        self.reply.payload = Some(reply);
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        self.replies.push(Reply {
            payload: self.reply.payload.take(),
            ..self.reply
        });
    }
}

impl fmt::Debug for Responder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Responder")
            .field(&self.reply.connection)
            .field(&self.reply.call)
            .finish()
    }
}

pub(in crate::net) struct Reply {
    pub connection: ConnectionId,
    pub call: CallId,
    pub request_bytes: usize,
    pub payload: Option<Vec<u8>>,
}

/// Replies on their way to the network thread. The limits on unanswered calls bound it.
pub(in crate::net) struct Replies {
    queue: Mutex<Vec<Reply>>,
    /// Changed under the lock; read without it, as a hint.
    len_bytes: AtomicUsize,
    waker: Waker,
}

impl Replies {
    pub fn new(waker: Waker) -> Arc<Replies> {
        Arc::new(Replies {
            queue: Mutex::default(),
            len_bytes: AtomicUsize::new(0),
            waker,
        })
    }

    pub fn responder(
        self: &Arc<Replies>,
        connection: ConnectionId,
        call: CallId,
        request_bytes: usize,
    ) -> Responder {
        let reply = Reply {
            connection,
            call,
            request_bytes,
            payload: None,
        };
        Responder {
            replies: Arc::clone(self),
            reply,
        }
    }

    fn push(&self, reply: Reply) {
        let mut queue = self.queue.lock();
        let len_bytes = self.len_bytes() + reply.payload.as_ref().map_or(0, Vec::len);
        self.len_bytes.store(len_bytes, Ordering::Relaxed);
        queue.push(reply);
        let is_first = queue.len() == 1;
        drop(queue);
        if is_first {
            self.waker.wake();
        }
    }

    pub fn len_bytes(&self) -> usize {
        self.len_bytes.load(Ordering::Relaxed)
    }

    /// Exchanges the queue for an empty one.
    pub fn swap(&self, empty: &mut Vec<Reply>) {
        let mut queue = self.queue.lock();
        std::mem::swap(&mut *queue, empty);
        self.len_bytes.store(0, Ordering::Relaxed);
    }
}
