//! Estimates the latest time that the wall clocks of a majority of the voters have reached.
//!
//! A replica knows its own clock exactly, and each peer's to within a round trip. It uses its own
//! clock whenever that is within the bounds of the estimate, so no precision is lost while the
//! clocks agree.

use std::time::Duration;

use htr_tob::Time;

use crate::api::timers::UnixMicros;

/// Clocks that are closer than this agree.
pub(super) const TOLERANCE: Duration = Duration::from_secs(1);
const TOLERANCE_MICROS: i128 = TOLERANCE.as_micros() as i128;

/// How far a wall clock is ahead of this process's monotonic clock, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Offset(i128);

impl Offset {
    pub(super) fn of(wall: UnixMicros, now: Time) -> Self {
        Offset(i128::from(wall) - i128::from(now.as_nanos() / 1000))
    }

    pub(super) fn wall_time(self, now: Time) -> UnixMicros {
        let micros = self.0 + i128::from(now.as_nanos() / 1000);
        micros.clamp(0, UnixMicros::MAX.into()) as UnixMicros
    }

    pub(super) fn distance(self, other: Self) -> Duration {
        Duration::from_micros(self.0.abs_diff(other.0).try_into().unwrap_or(u64::MAX))
    }
}

/// The least and the greatest offset that a peer's clock can have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    low: Offset,
    high: Offset,
}

impl Reading {
    /// The peer's clock showed `wall` at some moment between `asked` and `heard`.
    pub(super) fn new(wall: UnixMicros, asked: Time, heard: Time) -> Self {
        let (low, high) = (Offset::of(wall, heard), Offset::of(wall, asked));
        Reading { low, high }
    }

    /// A late answer takes the place of an earlier one only if it contradicts it.
    pub(super) fn update(&mut self, new: Self) {
        if !new.is_vague() || new.high < self.low || new.low > self.capped_high() {
            *self = new;
        }
    }

    fn is_vague(self) -> bool {
        self.high > self.capped_high()
    }

    /// A late answer counts as a slow clock, since it must not make room for a fast one.
    fn capped_high(self) -> Offset {
        self.high.min(Offset(self.low.0 + TOLERANCE_MICROS))
    }

    fn is_near(self, offset: Offset) -> bool {
        (self.low.0 - TOLERANCE_MICROS..=self.high.0 + TOLERANCE_MICROS).contains(&offset.0)
    }
}

/// What a replica knows of the voters' clocks.
#[derive(Debug)]
pub(super) struct Estimate {
    peers: Vec<Reading>,
    is_voter: bool,
    majority: usize,
    /// A majority of the clocks have reached this, without ours.
    floor: Option<Offset>,
    /// Where the clock lies that ours must not pass.
    ceiling: Option<Reading>,
}

impl Estimate {
    /// `peers` are the other voters that have answered. `None` if they are too few.
    pub(super) fn new(peers: Vec<Reading>, voters: usize, is_voter: bool) -> Option<Self> {
        let majority = voters / 2 + 1;
        let nth_latest = |n: usize, bound: fn(Reading) -> Offset| {
            let mut bounds = Vec::from_iter(peers.iter().copied().map(bound));
            bounds.sort_unstable_by(|a, b| b.cmp(a));
            bounds.get(n - 1).copied()
        };
        let ceiling = match majority - usize::from(is_voter) {
            0 => None,
            others => Some(Reading {
                low: nth_latest(others, |it| it.low)?,
                high: nth_latest(others, Reading::capped_high)?,
            }),
        };
        Some(Estimate {
            floor: nth_latest(majority, |it| it.low),
            peers,
            is_voter,
            majority,
            ceiling,
        })
    }

    /// The majority's offset, given that of this replica's clock.
    #[inline]
    pub(super) fn correct(&self, own: Offset) -> Offset {
        match self.ceiling {
            Some(ceiling) if own > ceiling.high => ceiling.low,
            _ => self.floor.map_or(own, |floor| floor.max(own)),
        }
    }

    /// Whether a peer's answer was so late that its clock may agree with this one after all.
    pub(super) fn is_in_doubt(&self, own: Offset) -> bool {
        (self.peers.iter()).any(|it| it.is_vague() && it.is_near(own))
    }

    /// Whether a majority of the clocks show about that time. If not, a further answer may move it.
    pub(super) fn is_agreed(&self, own: Offset) -> bool {
        let offset = self.correct(own);
        // Answers that were all late would agree on a time that is past.
        let peers = (self.peers.iter()).filter(|it| !it.is_vague() && it.is_near(offset));
        peers.count() + usize::from(self.is_voter && own.distance(offset) <= TOLERANCE)
            >= self.majority
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i128 = 3_600_000_000;
    const TRIP: i128 = 2000;

    fn reading(low: i128, high: i128) -> Reading {
        let (low, high) = (Offset(low), Offset(high));
        Reading { low, high }
    }

    /// The estimate of a voter whose clock is `own`, and whether a majority agrees on it.
    fn estimate(own: i128, peers: &[i128], voters: usize) -> Option<(i128, bool)> {
        let peers = peers.iter().map(|it| reading(it - TRIP, it + TRIP));
        let estimate = Estimate::new(peers.collect(), voters, true)?;
        Some((
            estimate.correct(Offset(own)).0,
            estimate.is_agreed(Offset(own)),
        ))
    }

    #[test]
    fn a_right_clock_is_used_as_it_is() {
        assert_eq!(estimate(5, &[], 1), Some((5, true)));
        for wrong in [HOUR, -HOUR, 0] {
            assert_eq!(estimate(5, &[0, wrong], 3), Some((5, true)));
            assert_eq!(estimate(5, &[0, wrong, 0, wrong], 5), Some((5, true)));
        }
    }

    #[test]
    fn a_wrong_clock_is_outvoted() {
        for wrong in [HOUR, -HOUR] {
            assert_eq!(estimate(wrong, &[0, 0], 3), Some((-TRIP, true)));
            assert_eq!(estimate(wrong, &[0, wrong, 0, 0], 5), Some((-TRIP, true)));
        }
    }

    #[test]
    fn of_two_clocks_that_differ_the_slower_counts() {
        assert_eq!(estimate(HOUR, &[0], 3), Some((-TRIP, false)));
        assert_eq!(estimate(0, &[HOUR], 3), Some((0, false)));
        assert_eq!(estimate(0, &[], 3), None);
    }

    #[test]
    fn a_learner_has_no_vote() {
        let peers = vec![reading(0, TRIP), reading(HOUR, HOUR + TRIP)];
        assert!(Estimate::new(peers[1..].to_vec(), 3, false).is_none());
        let estimate = Estimate::new(peers, 3, false).unwrap();
        assert_eq!(estimate.correct(Offset(HOUR)), Offset(0));
    }

    #[test]
    fn answers_that_were_all_late_call_for_another_survey() {
        let estimate = Estimate::new(vec![reading(-HOUR, TRIP); 2], 3, true).unwrap();
        assert!(!estimate.is_agreed(Offset(0)));
        assert!(estimate.is_in_doubt(Offset(0)) && !estimate.is_in_doubt(Offset(HOUR)));
    }

    #[test]
    fn a_late_answer_makes_no_room_for_a_fast_clock() {
        let peers = vec![reading(0, TRIP), reading(-TRIP, 2 * HOUR)];
        let estimate = Estimate::new(peers, 3, true).unwrap();
        assert_eq!(estimate.correct(Offset(HOUR)), Offset(0));

        let mut kept = reading(0, TRIP);
        kept.update(reading(-HOUR, HOUR));
        assert_eq!(kept.low, Offset(0));
        kept.update(reading(HOUR, 2 * HOUR));
        assert_eq!(kept.low, Offset(HOUR));
    }
}
