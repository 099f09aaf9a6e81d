//! The cluster's time, and the timers that wait for it.
//!
//! Only a service that asks for time has a [`Timekeeper`]. It finds out what time a majority of the
//! clocks show ([`survey`], [`estimate`]), and broadcasts requests for due timers ([`waves`]).

mod estimate;
mod survey;
mod waves;

use survey::Survey;
use waves::Waves;

use super::stages::Pipeline;

pub(crate) struct Timekeeper {
    pub(crate) survey: Survey,
    waves: Waves,
}

impl Timekeeper {
    pub(super) fn new(entropy: u64) -> Self {
        Timekeeper {
            survey: Survey::new(entropy),
            waves: Waves::new(entropy),
        }
    }

    /// The applier calls it after each event, once the process's first message is delivered.
    pub(super) fn after_event<S>(&self, pipeline: &Pipeline<S>) {
        self.survey.begin();
        self.waves.note_applied(pipeline);
        self.poll(pipeline);
    }

    /// Does what is due, and sets the alarm for the rest.
    pub(super) fn poll<S>(&self, pipeline: &Pipeline<S>) {
        if !pipeline.cx.stop.is_closing() {
            self.survey.poll(pipeline);
            self.waves.poll(pipeline);
        }
    }
}
