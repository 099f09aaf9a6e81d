//! The network thread: runs a replica's I/O loop until it is stopped or fails.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::thread;
use std::time::{Duration, Instant};

use super::control::{Command, Control};
use super::error::StartError;
use super::events::{EventQueue, EventSender, Events, IoLoop};
use super::io_driver::{DrivenProtocol, IoDriver};
use super::panic::panic_message;
use crate::error::Fatal;
use crate::types::{Slot, Time};

/// Events that wait for the application. As much again may be in its hands.
const EVENT_BYTES_MAX: usize = 1 << 20;
/// A status allocates, so it is not made in every iteration.
const STATUS_INTERVAL: Duration = Duration::from_millis(10);
const NETWORK_STATUS_INTERVAL: Duration = Duration::from_millis(50);

/// Brings the application's input to the protocol. It is dropped when the replica stops.
pub trait InputSource<P>: Send + 'static {
    /// Moves all waiting input into the protocol.
    fn drain_into(&mut self, protocol: &mut P);

    /// Called after events were taken from the protocol, and before the application can see them.
    /// Returns whether to drain again, because input may have waited for those events.
    fn after_events(&mut self, _protocol: &P) -> bool {
        false
    }
}

/// The threads that may run a replica's I/O loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IoThreads {
    /// For an application whose calls block until the loop has answered them. If its receiving
    /// thread held the loop, each such call would have to wait for the watchdog.
    NetworkOnly,
    /// Also the thread that receives the events, while it waits for them.
    NetworkOrReceiver,
}

/// Runs a replica on a thread of its own.
pub fn spawn<P: DrivenProtocol>(
    driver: IoDriver<P>,
    input: impl InputSource<P>,
    threads: IoThreads,
) -> Result<(Control, Events<P::Event>), StartError> {
    let waker = driver.waker().clone();
    let control = Control::new(
        waker.clone(),
        driver.local_address(),
        driver.protocol.status(),
    );
    let (sender, events) = EventSender::new(EVENT_BYTES_MAX, move || waker.wake());
    let mut io: Box<dyn IoLoop<P::Event>> = Box::new(ReplicaLoop {
        driver,
        input,
        control: control.clone(),
        batch: Vec::new(),
        queued: QueuedSlots::default(),
        status_due: Time::ZERO,
        network_status_due: Time::ZERO,
        stop_by: None,
        ended: None,
    });
    let run = move || {
        while io.run(&sender, None) {
            if threads == IoThreads::NetworkOrReceiver {
                io = sender.hand_over(io);
            }
        }
        io.finish(&sender);
    };
    let thread = thread::Builder::new().name("htr-network".into()).spawn(run);
    control.attach(thread.map_err(StartError::System)?);
    Ok((control, events))
}

struct ReplicaLoop<P: DrivenProtocol, I> {
    driver: IoDriver<P>,
    input: I,
    control: Control,
    batch: Vec<P::Event>,
    queued: QueuedSlots,
    status_due: Time,
    network_status_due: Time,
    /// Set while a stopping leader transfers its leadership.
    stop_by: Option<Time>,
    ended: Option<End<P::Event>>,
}

/// Which slots wait in the queue of events.
#[derive(Default)]
struct QueuedSlots {
    pushed: u64,
    /// For each push that has not been received whole: `pushed` after it, and its first slot.
    pushes: VecDeque<(u64, Slot)>,
}

impl QueuedSlots {
    fn push(&mut self, events: usize, first: Option<Slot>) {
        self.pushed += events as u64;
        self.pushes.extend(first.map(|slot| (self.pushed, slot)));
    }

    fn first(&mut self, received: u64) -> Option<Slot> {
        while self
            .pushes
            .pop_front_if(|(end, _)| *end <= received)
            .is_some()
        {}
        self.pushes.front().map(|(_, slot)| *slot)
    }
}

enum End<E> {
    Stopped,
    /// With the event that says why.
    Failed(E),
}

impl<P: DrivenProtocol, I: InputSource<P>> IoLoop<P::Event> for ReplicaLoop<P, I> {
    fn run(&mut self, events: &EventQueue<P::Event>, due: Option<Instant>) -> bool {
        if self.ended.is_none() {
            let _serving = self.control.serve();
            let ended = panic::catch_unwind(AssertUnwindSafe(|| {
                let end = self.run_until_events(events, due).break_value()?;
                self.control.publish(self.driver.protocol.status(), 0.0);
                self.driver.close();
                Some(end)
            }));
            self.ended = ended.unwrap_or_else(|panic| {
                let cause = format!("the network thread panicked: {}", panic_message(&*panic));
                Some(End::Failed(P::stopped(Fatal::Runtime(cause))))
            });
        }
        self.ended.is_none()
    }

    fn finish(self: Box<Self>, events: &EventQueue<P::Event>) {
        let _serving = self.control.serve();
        // Whoever sees the last event must find that sends are refused.
        drop(self.input);
        self.control.mark_stopped();
        if let Some(End::Failed(event)) = self.ended {
            events.push([event], 0);
        }
        drop(self.driver);
    }
}

impl<P: DrivenProtocol, I: InputSource<P>> ReplicaLoop<P, I> {
    /// It looks at the sockets at least once, so that a stream of events cannot starve them.
    fn run_until_events(
        &mut self,
        events: &EventQueue<P::Event>,
        due: Option<Instant>,
    ) -> ControlFlow<End<P::Event>> {
        self.driver.read_clock();
        let mut has_events = self.process_input(events)?;
        loop {
            let left = match due {
                _ if has_events => Duration::ZERO,
                Some(due) => due.saturating_duration_since(self.driver.instant()),
                None => Duration::MAX,
            };
            let timeout = left.min(self.publish());
            if let Err(cause) = self.driver.receive(timeout) {
                return ControlFlow::Break(End::Failed(P::stopped(cause)));
            }
            has_events |= self.process_input(events)?;
            if has_events || left.is_zero() {
                return ControlFlow::Continue(());
            }
        }
    }

    /// Acts on all input so far. Says whether that gave events.
    fn process_input(&mut self, events: &EventQueue<P::Event>) -> ControlFlow<End<P::Event>, bool> {
        self.input.drain_into(&mut self.driver.protocol);
        self.control
            .take_commands()
            .into_iter()
            .for_each(|command| self.handle_command(command));
        (self.driver.protocol).set_first_queued(self.queued.first(events.received()));
        self.driver.flush();
        self.control
            .publish_conditions(self.driver.protocol.conditions());
        let has_events = self.deliver(events)?;
        if self
            .stop_by
            .is_some_and(|due| self.driver.now() >= due || self.driver.has_transferred_leadership())
        {
            return ControlFlow::Break(End::Stopped);
        }
        ControlFlow::Continue(has_events)
    }

    fn handle_command(&mut self, command: Command) {
        match command {
            Command::Administer(change, on_result) => {
                let result = self.driver.administer(change);
                // A waiter must not take an older status for the outcome.
                self.control
                    .publish(self.driver.protocol.status(), self.driver.network_load());
                on_result(result);
            }
            Command::SnapshotWritten(result) => {
                let now = self.driver.now();
                self.driver.protocol.handle_snapshot_written(now, result);
            }
            Command::RequestSnapshot { forget_log } => {
                self.driver.protocol.request_snapshot(forget_log);
            }
            Command::Shutdown => self.begin_stop(),
            #[cfg(feature = "testing")]
            Command::Halt => self.stop_by = Some(Time::ZERO),
        }
    }

    fn begin_stop(&mut self) {
        if self.stop_by.is_none() {
            self.stop_by = Some(self.driver.begin_leader_transfer().unwrap_or(Time::ZERO));
        }
    }

    /// Sends the protocol's output, and moves events to the application while it has room.
    /// Says whether there were any.
    fn deliver(&mut self, events: &EventQueue<P::Event>) -> ControlFlow<End<P::Event>, bool> {
        let Some(room_bytes) = events.room_bytes() else {
            self.begin_stop();
            self.driver.send();
            return ControlFlow::Continue(false);
        };
        let (mut len_bytes, mut flow) = (0, ControlFlow::Continue(()));
        while len_bytes < room_bytes
            && let Some(event) = self.driver.protocol.poll_event()
        {
            if P::is_stopped(&event) {
                flow = ControlFlow::Break(End::Failed(event));
                break;
            }
            len_bytes += size_of::<P::Event>() + P::weight_bytes(&event);
            self.batch.push(event);
        }
        if self.input.after_events(&self.driver.protocol) {
            self.input.drain_into(&mut self.driver.protocol);
        }
        // First, since the application may take this thread's processor as soon as it is woken.
        self.driver.send();
        if !self.batch.is_empty() {
            self.queued
                .push(self.batch.len(), self.batch.iter().find_map(P::slot));
            (self.driver.protocol).set_first_queued(self.queued.first(events.received()));
            events.push(self.batch.drain(..), len_bytes);
        }
        // If the application emptied the queue before it became full, it will not wake this loop.
        if room_bytes > 0 && len_bytes >= room_bytes {
            self.control.wake();
        }
        flow.map_continue(|()| len_bytes > 0)
    }

    /// Publishes what is due, and returns how long the thread may sleep.
    fn publish(&mut self) -> Duration {
        let now = self.driver.now();
        if now < self.status_due {
            return STATUS_INTERVAL;
        }
        self.status_due = now + STATUS_INTERVAL;
        self.control
            .publish(self.driver.protocol.status(), self.driver.network_load());
        if now >= self.network_status_due {
            self.network_status_due = now + NETWORK_STATUS_INTERVAL;
            self.control.publish_io(
                self.driver.network_status(),
                self.driver.disk_status(),
                self.driver.problems(),
            );
        }
        // Nothing wakes this thread when the application catches up.
        match self.queued.pushes.is_empty() {
            true => Duration::MAX,
            false => STATUS_INTERVAL,
        }
    }
}
