//! Threads and cores on virtual time.
//!
//! Each simulated thread is a coroutine, so production code can be held in the middle of a
//! transaction while other threads go on. Code takes no time but what it asks for through
//! [`Kernel::compute`]. No lock may be held across a call that takes time.

use std::sync::Arc;
use std::time::Duration;

use generator::{Generator, Gn};
use htr_paxos::Time;
use parking_lot::{Mutex, MutexGuard};

use crate::event_queue::{EventQueue, VirtualClock, Wakeup};

/// Enough for a debug build. Pages that are not touched cost nothing.
const STACK_WORDS: usize = 1 << 16;
/// A thread gives up its core once it has had this much more than one that waits.
const LEAD_MAX: Duration = Duration::from_millis(1);
/// The most that a thread gains by sleeping. Above `LEAD_MAX`, so that a light thread preempts.
const SLEEP_CREDIT: Duration = Duration::from_micros(1500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreadId(usize);

#[derive(Clone, Copy, Debug)]
pub struct MachineId(usize);

enum Event {
    /// A thread that holds a core has finished a step.
    Stepped(ThreadId),
    Alarm(ThreadId),
    Pause,
}

struct Thread {
    machine: MachineId,
    /// Core time so far. The ready thread with the least runs next.
    used: Duration,
    /// While it is parked: until when.
    parked: Option<Time>,
    alarm: Wakeup,
}

struct Machine {
    idle_cores: usize,
    ready: Vec<ThreadId>,
    /// Follows the least `used` among the threads that want a core.
    floor: Duration,
}

struct State {
    events: EventQueue<Event>,
    threads: Vec<Thread>,
    machines: Vec<Machine>,
    current: ThreadId,
    switch: Duration,
    stopping: bool,
}

/// What a simulated thread can ask of its machine.
pub struct Kernel {
    clock: VirtualClock,
    state: Mutex<State>,
}

/// Owns the threads, and runs them.
pub struct Scheduler {
    pub kernel: Arc<Kernel>,
    bodies: Vec<Generator<'static, (), ()>>,
}

impl State {
    fn make_ready(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id.0];
        let machine = &mut self.machines[thread.machine.0];
        thread.parked = None;
        thread.used = thread.used.max(machine.floor.saturating_sub(SLEEP_CREDIT));
        if machine.idle_cores == 0 {
            machine.ready.push(id);
        } else {
            machine.idle_cores -= 1;
            self.dispatch(id);
        }
    }

    fn dispatch(&mut self, id: ThreadId) {
        self.threads[id.0].used += self.switch;
        self.events.after(self.switch, Event::Stepped(id));
    }

    /// The place in the ready list, and the `used`, of the thread that would follow `id`.
    fn successor(&self, id: ThreadId) -> Option<(usize, Duration)> {
        let ready = &self.machines[self.threads[id.0].machine.0].ready;
        let used = ready.iter().map(|other| self.threads[other.0].used);
        used.enumerate().min_by_key(|(_, used)| *used)
    }

    fn release_core(&mut self, id: ThreadId) {
        let next = self.successor(id);
        let machine = &mut self.machines[self.threads[id.0].machine.0];
        match next {
            Some((place, _)) => {
                let next = machine.ready.remove(place);
                self.dispatch(next);
            }
            None => machine.idle_cores += 1,
        }
    }

    /// Whether a thread goes on after a step. If not, it has been preempted.
    fn keeps_core(&mut self, id: ThreadId) -> bool {
        let Thread { machine, used, .. } = self.threads[id.0];
        let least = self
            .successor(id)
            .map_or(used, |(_, other)| other.min(used));
        let floor = &mut self.machines[machine.0].floor;
        *floor = least.max(*floor);
        let keeps = used <= least + LEAD_MAX;
        if !keeps {
            self.release_core(id);
            self.machines[machine.0].ready.push(id);
        }
        keeps
    }

    fn wake_by(&mut self, id: ThreadId, time: Time) {
        let thread = &mut self.threads[id.0];
        let Some(until) = &mut thread.parked else {
            return;
        };
        *until = time.min(*until);
        if *until <= self.events.now() {
            self.make_ready(id);
        } else if thread.alarm.lower(*until) {
            self.events.at(*until, Event::Alarm(id));
        }
    }

    /// The next thread to run, or none at a pause.
    fn next(&mut self) -> Option<ThreadId> {
        loop {
            match self.events.advance()? {
                Event::Pause => return None,
                Event::Stepped(id) => {
                    if self.keeps_core(id) {
                        self.current = id;
                        return Some(id);
                    }
                }
                Event::Alarm(id) => {
                    if self.threads[id.0].alarm.take(self.events.now()) {
                        self.wake_by(id, Time::NEVER);
                    }
                }
            }
        }
    }
}

/// The scoped form of yielding cannot be reached from inside a transaction's body.
#[allow(deprecated)]
fn suspend(state: MutexGuard<'_, State>) {
    drop(state);
    generator::yield_with(());
}

impl Kernel {
    pub fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn current(&self) -> ThreadId {
        self.state.lock().current
    }

    /// Once this is false no call takes time, and every thread must return.
    pub fn is_running(&self) -> bool {
        !self.state.lock().stopping
    }

    /// Keeps the thread's core busy for `span`.
    pub fn compute(&self, span: Duration) {
        let mut state = self.state.lock();
        if !span.is_zero() && !state.stopping {
            let id = state.current;
            state.threads[id.0].used += span;
            state.events.after(span, Event::Stepped(id));
            suspend(state);
        }
    }

    /// Leaves the core until `time`, or until the thread is woken.
    pub fn park_until(&self, time: Time) {
        let mut state = self.state.lock();
        if time > self.now() && !state.stopping {
            let id = state.current;
            state.threads[id.0].parked = Some(time);
            state.release_core(id);
            state.wake_by(id, time);
            suspend(state);
        }
    }

    /// Ends a thread's parking at `time` at the latest. It does nothing to one that is not parked.
    pub fn wake_by(&self, id: ThreadId, time: Time) {
        self.state.lock().wake_by(id, time);
    }

    pub fn wake(&self, id: ThreadId) {
        self.wake_by(id, Time::ZERO);
    }
}

impl Scheduler {
    /// Giving a core to a thread takes `switch` of that core's time.
    pub fn new(switch: Duration) -> Self {
        let events = EventQueue::new();
        let kernel = Kernel {
            clock: events.clock(),
            state: Mutex::new(State {
                events,
                threads: Vec::new(),
                machines: Vec::new(),
                current: ThreadId(0),
                switch,
                stopping: false,
            }),
        };
        Scheduler {
            kernel: Arc::new(kernel),
            bodies: Vec::new(),
        }
    }

    pub fn add_machine(&mut self, cores: usize) -> MachineId {
        let machines = &mut self.kernel.state.lock().machines;
        machines.push(Machine {
            idle_cores: cores,
            ready: Vec::new(),
            floor: Duration::ZERO,
        });
        MachineId(machines.len() - 1)
    }

    /// Starts a thread that calls `turn` over and over. Each call must take time or park.
    pub fn spawn(
        &mut self,
        machine: MachineId,
        mut turn: impl FnMut() + Send + 'static,
    ) -> ThreadId {
        let (id, kernel) = (ThreadId(self.bodies.len()), Arc::clone(&self.kernel));
        self.bodies.push(Gn::<()>::new_opt(STACK_WORDS, move || {
            while kernel.is_running() {
                turn();
            }
        }));
        let mut state = self.kernel.state.lock();
        state.threads.push(Thread {
            machine,
            used: Duration::ZERO,
            parked: None,
            alarm: Wakeup::default(),
        });
        state.make_ready(id);
        id
    }

    pub fn run_until(&mut self, time: Time) {
        self.kernel.state.lock().events.at(time, Event::Pause);
        loop {
            let Some(id) = self.kernel.state.lock().next() else {
                return;
            };
            self.bodies[id.0].resume();
        }
    }
}

impl Drop for Scheduler {
    /// Lets the threads return. Dropping one would unwind it, and a replica catches panics.
    fn drop(&mut self) {
        self.kernel.state.lock().stopping = true;
        if !std::thread::panicking() {
            self.bodies.iter_mut().for_each(|body| _ = body.resume());
        }
    }
}
