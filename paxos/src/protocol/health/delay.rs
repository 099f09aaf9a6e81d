//! Measures a lag in time: how long ago the decided slot was where the application is now.

use std::collections::VecDeque;

use crate::protocol::context::{Context, Tick};
use crate::types::Slot;

/// Past this many marks the newest takes in later ones, which overstates a delay that is long anyway.
const MARKS_MAX: usize = 256;

/// The targets that have not been reached, each with the tick at which it was first seen.
#[derive(Debug, Default)]
pub struct Delay(VecDeque<(Tick, Slot)>);

impl Delay {
    pub fn tick(&mut self, cx: &Context, target: Slot, reached: Slot) {
        let is_full = self.0.len() == MARKS_MAX;
        match self.0.back_mut() {
            Some((_, last)) if *last >= target || is_full => *last = target.max(*last),
            _ => self.0.push_back((cx.clock.tick(), target)),
        }
        while self.0.pop_front_if(|(_, slot)| *slot <= reached).is_some() {}
    }

    pub fn ticks(&self, cx: &Context) -> u64 {
        self.0
            .front()
            .map_or(0, |(since, _)| cx.clock.ticks_since(*since))
    }
}
