//! An administrator's connection to one replica.

use std::time::{Duration, Instant};

use htr_tob::rpc::{CallId, DialEvent, Dialer};
use htr_tob::{Cluster, Member, rpc};

use super::wire::{Call, Refusal, Reply};
use crate::format::codec::to_bytes;

pub(super) const ANOTHER_VERSION: &str = "its answer is of another version";

/// A connection with one call at a time. Its errors are reasons for a person.
pub(super) struct AdminConnection {
    dialer: Dialer,
    timeout: Duration,
}

impl AdminConnection {
    pub(super) fn open(
        cluster: &Cluster,
        member: &Member,
        timeout: Duration,
    ) -> Result<AdminConnection, String> {
        cluster
            .check_member(member)
            .map_err(|error| error.to_string())?;
        let mut dialer = Dialer::new().map_err(|error| error.to_string())?;
        if let Some(dir) = cluster.tls_dir() {
            dialer
                .set_tls(dir, rpc::CallerKind::Admin)
                .map_err(|error| error.to_string())?;
        }
        dialer.set_timeout(timeout);
        dialer.connect(
            &member.address,
            Some(cluster.name()),
            rpc::CallerKind::Admin,
        );
        let mut connection = AdminConnection { dialer, timeout };
        match connection.next()? {
            DialEvent::Connected { replica, .. } if replica != member.id => {
                Err(format!("replica {replica} answers at its address"))
            }
            _ => Ok(connection),
        }
    }

    pub(super) fn call(&mut self, call: &Call) -> Result<Result<Vec<u8>, Refusal>, String> {
        self.dialer.send(CallId(0), &to_bytes(call));
        let DialEvent::Reply(_, reply) = self.next()? else {
            return Ok(Err(Refusal::Final("the request is too large".into())));
        };
        let reply: Reply<'_> = postcard::from_bytes(&reply).map_err(|_| ANOTHER_VERSION)?;
        Ok(reply.map(<[u8]>::to_vec))
    }

    fn next(&mut self) -> Result<DialEvent, String> {
        let (began, mut events) = (Instant::now(), Vec::new());
        while events.is_empty() {
            let left = self.timeout.checked_sub(began.elapsed());
            self.dialer
                .turn(left.ok_or("it does not answer")?, &mut events);
        }
        match events.swap_remove(0) {
            DialEvent::Closed(reason) => Err(reason.to_string()),
            event => Ok(event),
        }
    }
}
