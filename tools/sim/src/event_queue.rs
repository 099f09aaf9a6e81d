//! Virtual time, and what is going to happen in it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use htr_paxos::Time;

/// Shows an event queue's time to the code under test.
#[derive(Clone, Default)]
pub struct VirtualClock(Arc<AtomicU64>);

impl VirtualClock {
    pub fn now(&self) -> Time {
        Time::from_nanos(self.0.load(Ordering::Relaxed))
    }
}

/// Events in the order of their times, and of their scheduling where those are equal.
pub struct EventQueue<E> {
    clock: VirtualClock,
    /// Time, serial number, and position in `events`. Small keys keep the heap fast.
    due: BinaryHeap<Reverse<(Time, u32, u32)>>,
    events: Vec<Option<E>>,
    free: Vec<u32>,
    scheduled: u32,
}

impl<E> EventQueue<E> {
    pub fn new() -> Self {
        Self {
            clock: VirtualClock::default(),
            due: BinaryHeap::new(),
            events: Vec::new(),
            free: Vec::new(),
            scheduled: 0,
        }
    }

    pub fn clock(&self) -> VirtualClock {
        self.clock.clone()
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }

    /// A time that has passed counts as now.
    pub fn at(&mut self, time: Time, event: E) {
        let position = self.free.pop().unwrap_or_else(|| {
            self.events.push(None);
            self.events.len() as u32 - 1
        });
        self.events[position as usize] = Some(event);
        self.scheduled += 1;
        let time = time.max(self.now());
        self.due.push(Reverse((time, self.scheduled, position)));
    }

    pub fn after(&mut self, delay: Duration, event: E) {
        self.at(self.now() + delay, event);
    }

    /// Jumps to the next event.
    pub fn advance(&mut self) -> Option<E> {
        let Reverse((time, _, position)) = self.due.pop()?;
        self.clock.0.store(time.as_nanos(), Ordering::Relaxed);
        self.free.push(position);
        self.events[position as usize].take()
    }
}

/// Keeps a recurring task scheduled once, at the earliest time that was asked for.
#[derive(Clone, Copy, Default)]
pub struct Wakeup(Option<Time>);

impl Wakeup {
    pub fn is_set(self) -> bool {
        self.0.is_some()
    }

    /// Whether an event for `time` must be scheduled.
    pub fn lower(&mut self, time: Time) -> bool {
        let earlier = time < self.0.unwrap_or(Time::NEVER);
        if earlier {
            self.0 = Some(time);
        }
        earlier
    }

    /// Whether an event that has come at `now` is still wanted.
    pub fn take(&mut self, now: Time) -> bool {
        self.0.take_if(|due| *due <= now).is_some()
    }
}
