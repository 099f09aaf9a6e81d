//! Backpressure: the limit on a replica's broadcasts in flight.
//!
//! Too large a window fills queues, which makes DU runs stale. Too small a window leaves a long
//! link idle. So the window is what keeps a replica busy on loopback, plus the link's measured
//! bandwidth-delay product with some headroom.

use std::time::Duration;

use htr_tob::Time;

use crate::api::limits::IN_FLIGHT_ADAPTIVE;

const LOOPBACK_WINDOW: usize = 1024;
/// A window that only fitted the present rate would never let that rise.
const GAIN: f64 = 1.5;
/// Deliveries come in bursts, so the rate is measured over at least this, and two round trips.
const SPAN_MIN: Duration = Duration::from_millis(20);
/// Above this network load, a longer round trip is our own queue, which must not widen the window.
const LOAD_MAX: f32 = 0.1;

pub(super) struct Window {
    size: usize,
    is_adaptive: bool,
    delay: Duration,
    since: Time,
    delivered: usize,
}

impl Window {
    pub(super) fn new(in_flight_max: usize) -> Window {
        let is_adaptive = in_flight_max == IN_FLIGHT_ADAPTIVE;
        Window {
            size: if is_adaptive {
                LOOPBACK_WINDOW
            } else {
                in_flight_max
            },
            is_adaptive,
            delay: Duration::ZERO,
            since: Time::ZERO,
            delivered: 0,
        }
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.size
    }

    /// `link` gives the time of a commit on the wire, and the network load.
    pub(super) fn on_delivered(
        &mut self,
        now: Time,
        count: usize,
        link: impl FnOnce() -> (Duration, f32),
    ) {
        self.delivered += count;
        let span = now - self.since;
        if !self.is_adaptive || span < SPAN_MIN.max(2 * self.delay) {
            return;
        }
        let (delay, load) = link();
        self.delay = if load > LOAD_MAX && !self.delay.is_zero() {
            delay.min(self.delay)
        } else {
            delay
        };
        let on_wire = self.delivered as f64 * self.delay.div_duration_f64(span);
        let wanted = IN_FLIGHT_ADAPTIVE.min(LOOPBACK_WINDOW + (GAIN * on_wire) as usize);
        // One slow span must not undo what several have gained.
        self.size = wanted.max(self.size - self.size / 4);
        (self.since, self.delivered) = (now, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The window after two seconds on a link whose far end takes `rate` messages a second.
    fn settled(window: &mut Window, millis: u64, rate: f64, load: f32) -> usize {
        let (delay, began) = (Duration::from_millis(millis), window.since);
        for step in 1..=2000 {
            let possible = window.size() as f64 / (delay.as_secs_f64() + 0.001);
            let now = began + Duration::from_millis(step);
            window.on_delivered(now, (rate.min(possible) / 1000.0) as usize, || {
                (delay, load)
            });
        }
        window.size()
    }

    #[test]
    fn the_window_follows_the_wire() {
        let window = &mut Window::new(IN_FLIGHT_ADAPTIVE);
        assert_eq!(settled(window, 0, 500_000.0, 0.0), 1024);
        assert_eq!(settled(window, 30, 200_000.0, 0.0), 1024 + 9000);
        assert!(
            settled(window, 90, 200_000.0, 0.5) < 9000,
            "that is its own queue"
        );
        assert_eq!(settled(window, 90, 900_000.0, 0.0), IN_FLIGHT_ADAPTIVE);
        assert_eq!(settled(window, 0, 500_000.0, 0.0), 1024);
    }

    #[test]
    fn a_limit_that_is_set_stays() {
        for limit in [1, 1024, 16_384, 65_536] {
            assert_eq!(settled(&mut Window::new(limit), 30, 200_000.0, 0.0), limit);
        }
    }
}
