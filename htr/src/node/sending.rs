//! Handing a run's message to the log, and what happens when the log does not take it.

use htr_tob::{SendError, Time};

use super::outbox::InFlight;
use super::request::Request;
use super::shared::Node;
use crate::api::transaction::Kind;
use crate::api::tx::Inputs;
use crate::error::{Cause, Error};
use crate::message::{Header, Invocation};
use crate::oracle::{Mode, Outcome, RunStats};
use crate::panic::contain;

/// SM mode: broadcast the request itself.
pub(super) fn order<S>(
    message: &mut Vec<u8>,
    node: &Node<S>,
    request: Request<S>,
    inputs: Inputs,
    now: Time,
) -> Option<Request<S>> {
    message.clear();
    if request.label.kind != Kind::Control {
        let invocation = Invocation {
            name: request.label.name,
            subclass: request.label.subclass,
            run: inputs.run.0,
            unix_micros: inputs.unix_micros,
            session: request.ticket.map(|it| (it, node.limits.result_bytes_max)),
        };
        Header::Request(invocation).encode(message);
    }
    let encoded = contain(|| request.body.encode(message));
    if let Err(cause) = encoded.unwrap_or_else(|panic| Err(Cause::Panicked(panic))) {
        node.finish(request, Err(Error::NotApplied(cause)));
        return None;
    }
    let stats = RunStats::new(request.label.class, Mode::Sm, Outcome::Committed);
    broadcast(message, node, request, stats, now)
}

/// Broadcasts the message of a run. Gives the request back if it should try the other mode.
pub(super) fn broadcast<S>(
    message: &[u8],
    node: &Node<S>,
    mut request: Request<S>,
    mut stats: RunStats,
    now: Time,
) -> Option<Request<S>> {
    let (len_bytes, max_bytes) = (message.len(), node.limits.transaction_bytes_max);
    (stats.message_bytes, stats.now) = (len_bytes, now - Time::ZERO);
    let deadline = request.deadline;
    let refusal = if len_bytes > max_bytes && request.label.kind != Kind::Control {
        (
            SendError::TooLarge {
                len_bytes,
                max_bytes,
            },
            request,
        )
    } else if let Some(refusal) =
        (node.outbox).send(&*node.tob, message, InFlight { request, stats })
    {
        refusal
    } else {
        node.tob.flush();
        node.watch(deadline);
        return None;
    };

    let error;
    (error, request) = refusal;
    let other_mode = request.forced_mode().is_none();
    if stats.mode == Mode::Du {
        let ends = !other_mode && error != SendError::Full;
        stats.outcome = if ends {
            Outcome::RolledBack
        } else {
            Outcome::Retried
        };
        node.feed(&mut stats, now);
    }
    match error {
        SendError::Full => node.wait_for_room(request),
        SendError::TooLarge { .. } if other_mode => {
            request.too_large_in = Some(stats.mode);
            return Some(request);
        }
        SendError::TooLarge {
            len_bytes,
            max_bytes,
        } => {
            let cause = Cause::TransactionTooLarge {
                len_bytes,
                max_bytes,
            };
            node.finish(request, Err(Error::NotApplied(cause)));
        }
        _ => node.finish(request, Err(Error::NotApplied(node.stop_cause()))),
    }
    None
}
