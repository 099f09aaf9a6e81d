//! A hand-over: one replica sends its whole state through the log, while commits are frozen.
//!
//! Using the log orders the hand-over, makes it durable, and delivers it to replicas that were
//! down.

use std::time::Duration;

use htr_tob::{ReplicaId, Time};

use crate::format::codec::to_bytes;
use crate::format::message::Header;
use crate::format::upgrade::{HandoverId, SwitchMessage};
use crate::pipeline::delivery::machine::{Converted, Stuck};
use crate::pipeline::stages::Pipeline;

const PART_BYTES_MAX: usize = 256 << 10;
const PART_HEADER_BYTES_MAX: usize = 16;

/// A hand-over that makes no progress for this long is given up. Each failure doubles it.
const TIMEOUT: Duration = Duration::from_secs(5);
const DOUBLINGS_MAX: u32 = 8;
/// A migration is given the time that it would take at this pace, on top.
const CONVERTED_BYTES_PER_MILLISECOND_MIN: u64 = 2_000;

pub(super) struct Handover {
    pub(super) id: HandoverId,
    pub(super) source: ReplicaId,
    pub(super) voids_tail: bool,
    /// Whether it is meant for this replica's program.
    pub(super) is_wanted: bool,
    /// Kept by the source, and by those that want it.
    pub(super) state: Vec<u8>,
    pub(super) is_complete: bool,
    pub(super) sending: Option<Sending>,
    pub(super) converted: Option<Converted>,
    received_bytes: u64,
    progressed: Time,
}

/// The source's side.
pub(super) struct Sending {
    sent_bytes: usize,
    /// How it stood when it took the state.
    pub(super) stuck: Option<Stuck>,
}

impl Handover {
    pub(super) fn new(id: HandoverId, source: ReplicaId, now: Time) -> Self {
        Handover {
            id,
            source,
            voids_tail: false,
            is_wanted: false,
            state: Vec::new(),
            is_complete: false,
            sending: None,
            converted: None,
            received_bytes: 0,
            progressed: now,
        }
    }

    pub(super) fn begin_sending(&mut self, state: Vec<u8>, stuck: Option<Stuck>, now: Time) {
        (self.state, self.progressed) = (state, now);
        self.sending = Some(Sending {
            sent_bytes: 0,
            stuck,
        });
    }

    /// Sends as many parts as the log has room for.
    pub(super) fn send<S>(&mut self, pipeline: &Pipeline<S>) {
        let Some(Sending { sent_bytes, .. }) = &mut self.sending else {
            return;
        };
        let room = (pipeline.cx.tob.message_bytes_max()).saturating_sub(PART_HEADER_BYTES_MAX);
        for part in self.state[*sent_bytes..].chunks(room.clamp(1, PART_BYTES_MAX)) {
            let (id, is_last) = (self.id, *sent_bytes + part.len() == self.state.len());
            let mut message = to_bytes(&Header::Switch(SwitchMessage::Part { id, is_last }));
            message.extend_from_slice(part);
            if !pipeline.outbox.try_send_notice(&message) {
                break;
            }
            *sent_bytes += part.len();
        }
        pipeline.cx.tob.flush();
    }

    pub(super) fn receive(&mut self, part: &[u8], is_last: bool, now: Time) {
        if self.is_wanted && self.sending.is_none() {
            self.state.extend_from_slice(part);
        }
        self.received_bytes += part.len() as u64;
        (self.is_complete, self.progressed) = (is_last, now);
    }

    /// When to give it up, after so many `failures` of earlier ones.
    pub(super) fn deadline(&self, failures: u32) -> Time {
        let millis = self.received_bytes / CONVERTED_BYTES_PER_MILLISECOND_MIN;
        let converting = Duration::from_millis(if self.is_complete { millis } else { 0 });
        self.progressed + (TIMEOUT + converting) * (1 << failures.min(DOUBLINGS_MAX))
    }

    pub(super) fn restart_timeout(&mut self, now: Time) {
        self.progressed = now;
    }
}
