//! Routes each call on a replica's port to the server for clients or to that for administrators.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use htr_tob::rpc::{Caller, CallerKind, ConnectionId, Handler, Responder};
use parking_lot::Mutex;

use crate::admin::server::AdminServer;
use crate::pipeline::instance::Instance;
use crate::pipeline::stages::Pipeline;
use crate::remote::server::Connection;

pub(crate) struct Port<S> {
    /// The port opens a moment before the replica exists.
    replica: OnceLock<(Weak<Pipeline<S>>, AdminServer<S>)>,
    clients: Mutex<HashMap<ConnectionId, Connection<S>>>,
}

impl<S: Send + Sync + 'static> Port<S> {
    pub(crate) fn new() -> Self {
        Port {
            replica: OnceLock::new(),
            clients: Mutex::default(),
        }
    }

    pub(crate) fn attach(&self, instance: &Arc<Instance<S>>) {
        let Some(control) = instance.control.clone() else {
            return;
        };
        let admin = AdminServer::new(Arc::downgrade(instance), control);
        self.replica
            .get_or_init(|| (Arc::downgrade(&instance.pipeline), admin));
    }
}

impl<S: Send + Sync + 'static> Handler for Port<S> {
    fn call(&self, caller: Caller, call: Bytes, reply: Responder) {
        match (self.replica.get(), caller.role == CallerKind::Admin) {
            (Some((_, admin)), true) => admin.call(caller.connection, &call, reply),
            (None, true) => AdminServer::<S>::not_ready(reply),
            (Some((pipeline, _)), false) => {
                let mut clients = self.clients.lock();
                let client = clients.entry(caller.connection);
                let client = client.or_insert_with(|| Connection::new(pipeline.clone()));
                client.call(&call, |bytes| reply.send(bytes));
            }
            (None, false) => Connection::<S>::new(Weak::new()).call(&call, |it| reply.send(it)),
        }
    }

    fn closed(&self, connection: ConnectionId) {
        self.clients.lock().remove(&connection);
        if let Some((_, admin)) = self.replica.get() {
            admin.closed(connection);
        }
    }
}
