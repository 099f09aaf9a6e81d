//! Times the steps of the applier's runs, with one clock reading each.

use std::time::Duration;

use htr_tob::Time;

use crate::pipeline::context::Context;
use crate::pipeline::environment::{Pace, Step};
use crate::request::InFlight;

#[derive(Default)]
pub(super) struct Stopwatch {
    /// Only a simulator sets it.
    pub(super) pace: Option<Pace>,
    /// When the last step ended, or `None` if something untimed has happened since.
    pub(super) last: Option<Time>,
}

impl Stopwatch {
    /// Begins to time a run, and notes how long its broadcast took if it is this replica's own.
    #[inline]
    pub(super) fn start<S>(&mut self, cx: &Context, own: Option<&mut InFlight<S>>) -> Time {
        let now = *self.last.get_or_insert_with(|| cx.now());
        if let Some(run) = own {
            run.stats.broadcast = now - (Time::ZERO + run.stats.now);
        }
        now
    }

    #[inline]
    pub(super) fn pace(&mut self, step: Step<'_>) {
        if let Some(pace) = &mut self.pace {
            pace(step);
        }
    }

    #[inline]
    pub(super) fn lap(&mut self, cx: &Context, step: Option<Step<'_>>) -> Duration {
        step.into_iter().for_each(|step| self.pace(step));
        let Some(last) = &mut self.last else {
            return Duration::ZERO;
        };
        let now = cx.now();
        now - std::mem::replace(last, now)
    }
}
