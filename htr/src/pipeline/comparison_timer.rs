//! When this replica next begins a comparison of digests.

use std::time::Duration;

use htr_tob::Time;
use parking_lot::Mutex;

use super::context::Context;
use crate::format::message::{Header, Round};

pub(super) struct ComparisonTimer {
    interval: Duration,
    planned: Mutex<Option<(Time, Round)>>,
}

impl ComparisonTimer {
    pub(super) fn new(interval: Duration) -> Self {
        let planned = Mutex::new(None);
        ComparisonTimer { interval, planned }
    }

    pub(super) fn plan(&self, cx: &Context, round: Round) {
        let due = cx.now() + self.interval;
        *self.planned.lock() = Some((due, round));
        cx.alarm.lower(due);
    }

    pub(super) fn cancel(&self) {
        *self.planned.lock() = None;
    }

    /// The message that begins the planned round, once that is due.
    pub(super) fn poll(&self, cx: &Context, now: Time) -> Option<Header<'static>> {
        let mut planned = self.planned.lock();
        let due = planned.take_if(|(due, _)| *due <= now);
        cx.alarm.lower(planned.map_or(Time::NEVER, |(due, _)| due));
        drop(planned);
        let (_, round) = due?;
        let members = cx.tob.status().members;
        let voters = members.iter().filter(|it| it.voter).map(|it| it.id);
        (members.len() > 1).then(|| Header::Compare {
            round,
            voters: voters.collect(),
        })
    }
}
