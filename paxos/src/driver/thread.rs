//! The network thread: turns a driver until it is stopped or fails.

use std::ops::ControlFlow;
use std::panic::{self, AssertUnwindSafe};
use std::thread;
use std::time::{Duration, Instant};

use super::control::{Command, Control};
use super::error::StartError;
use super::events::{Events, Lender, Outlet};
use super::loan::Work;
use super::panic::panic_message;
use super::turn::{Core, Driver};
use crate::error::Fatal;
use crate::types::Time;

/// Events that wait for the application. As much again may be in its hands.
const EVENT_BYTES_MAX: usize = 1 << 20;
/// A status allocates, so it is not made in every turn.
const STATUS_INTERVAL: Duration = Duration::from_millis(10);
const NETWORK_STATUS_INTERVAL: Duration = Duration::from_millis(50);

/// Brings the application's input to the network thread. It is dropped when the replica stops.
pub trait Feed<P>: Send + 'static {
    /// Whether the thread that receives the events may do the network work while it waits.
    /// That suits only an application that does not itself wait for [`feed`](Self::feed).
    const MAY_LEND: bool = false;

    /// Moves what waits into the core.
    fn feed(&mut self, core: &mut P);

    /// Called after events were taken from the core, and before the application can see them.
    /// Returns whether to feed the core again, because input may have waited for those events.
    fn settle(&mut self, _core: &P) -> bool {
        false
    }
}

/// Runs a replica on a thread of its own.
pub fn spawn<P: Core, F: Feed<P>>(
    driver: Driver<P>,
    feed: F,
) -> Result<(Control, Events<P::Event>), StartError> {
    let waker = driver.waker().clone();
    let control = Control::new(waker.clone(), driver.local_address(), driver.core.status());
    let (outlet, events) = Outlet::new(EVENT_BYTES_MAX, move || waker.wake());
    let lender = Lender::new(&outlet);
    let mut work: Box<dyn Work> = Box::new(Runner {
        driver,
        feed,
        outlet,
        control: control.clone(),
        batch: Vec::new(),
        status_due: Time::ZERO,
        network_status_due: Time::ZERO,
        stop_by: None,
        ended: None,
    });
    let run = move || {
        while work.run(None) {
            if F::MAY_LEND {
                work = lender.lend(work);
            }
        }
        work.finish();
    };
    let thread = thread::Builder::new().name("htr-network".into()).spawn(run);
    control.attach(thread.map_err(StartError::System)?);
    Ok((control, events))
}

struct Runner<P: Core, F> {
    driver: Driver<P>,
    feed: F,
    outlet: Outlet<P::Event>,
    control: Control,
    batch: Vec<P::Event>,
    status_due: Time,
    network_status_due: Time,
    /// Set during a hand-over.
    stop_by: Option<Time>,
    ended: Option<End<P::Event>>,
}

enum End<E> {
    Stopped,
    /// With the event that says why.
    Failed(E),
}

impl<P: Core, F: Feed<P>> Work for Runner<P, F> {
    fn run(&mut self, due: Option<Instant>) -> bool {
        if self.ended.is_none() {
            let _serving = self.control.serve();
            let ended = panic::catch_unwind(AssertUnwindSafe(|| {
                let end = self.turn_until_events(due).break_value()?;
                self.control.publish(self.driver.core.status(), 0.0);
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

    fn finish(self: Box<Self>) {
        let _serving = self.control.serve();
        let runner = *self;
        // Whoever sees the last event must find that sends are refused.
        drop(runner.feed);
        runner.control.mark_stopped();
        if let Some(End::Failed(event)) = runner.ended {
            runner.outlet.push([event], 0);
        }
        drop(runner.driver);
    }
}

impl<P: Core, F: Feed<P>> Runner<P, F> {
    /// It looks at the sockets at least once, so that a stream of events cannot starve them.
    fn turn_until_events(&mut self, due: Option<Instant>) -> ControlFlow<End<P::Event>> {
        self.driver.read_clock();
        let mut has_events = self.put_out()?;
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
            has_events |= self.put_out()?;
            if has_events || left.is_zero() {
                return ControlFlow::Continue(());
            }
        }
    }

    /// Acts on all input so far. Says whether that gave events.
    fn put_out(&mut self) -> ControlFlow<End<P::Event>, bool> {
        self.feed.feed(&mut self.driver.core);
        self.control
            .take_commands()
            .into_iter()
            .for_each(|command| self.obey(command));
        self.driver.flush();
        let has_events = self.deliver()?;
        if self
            .stop_by
            .is_some_and(|due| self.driver.now() >= due || self.driver.has_handed_over())
        {
            return ControlFlow::Break(End::Stopped);
        }
        ControlFlow::Continue(has_events)
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Administer(change, verdict) => {
                let result = self.driver.administer(change);
                // A waiter must not take an older status for the outcome.
                self.control
                    .publish(self.driver.core.status(), self.driver.network_load());
                verdict(result);
            }
            Command::SnapshotWritten(result) => {
                let now = self.driver.now();
                self.driver.core.handle_snapshot_written(now, result);
            }
            Command::Shutdown => self.begin_stop(),
            Command::Halt => self.stop_by = Some(Time::ZERO),
        }
    }

    fn begin_stop(&mut self) {
        if self.stop_by.is_none() {
            self.stop_by = Some(self.driver.begin_hand_over().unwrap_or(Time::ZERO));
        }
    }

    /// Sends the core's output, and moves events to the application while it has room.
    /// Says whether there were any.
    fn deliver(&mut self) -> ControlFlow<End<P::Event>, bool> {
        let Some(room_bytes) = self.outlet.room_bytes() else {
            self.begin_stop();
            self.driver.send();
            return ControlFlow::Continue(false);
        };
        let (mut len_bytes, mut flow) = (0, ControlFlow::Continue(()));
        while len_bytes < room_bytes
            && let Some(event) = self.driver.core.poll_event()
        {
            if P::is_stopped(&event) {
                flow = ControlFlow::Break(End::Failed(event));
                break;
            }
            len_bytes += size_of::<P::Event>() + P::weight_bytes(&event);
            self.batch.push(event);
        }
        if self.feed.settle(&self.driver.core) {
            self.feed.feed(&mut self.driver.core);
        }
        // First, since the application may take this thread's processor as soon as it is woken.
        self.driver.send();
        if !self.batch.is_empty() {
            self.outlet.push(self.batch.drain(..), len_bytes);
        }
        // The application may have emptied the queue before it became full, and then never rings.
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
            .publish(self.driver.core.status(), self.driver.network_load());
        if now >= self.network_status_due {
            self.network_status_due = now + NETWORK_STATUS_INTERVAL;
            self.control
                .publish_io(self.driver.network_status(), self.driver.disk_status());
        }
        Duration::MAX
    }
}
