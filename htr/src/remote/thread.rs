//! The thread that drives a client's logic over a socket.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crossbeam_channel::Receiver;
use htr_tob::ClusterId;
use htr_tob::rpc::{CallerKind, DialEvent, Dialer, Waker};
use rustc_hash::FxHashMap;

use super::logic::{Action, ClientLogic};
use super::submission::Submission;
use crate::api::error::{Cause, Error};
use crate::api::mailbox::{Publisher, Sample, Subscriber};
use crate::api::pending::{Interest, InterestWatcher};
use crate::format::message::RequestId;
use crate::panic::catch_panic;
use crate::pipeline::environment::Environment;
use crate::request::body::Caller;
use crate::system::System;

/// How long a closing client waits for its session to be given back.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(200);

/// What the handles of a client share with its thread.
pub(super) struct Shared {
    pub(super) waker: Waker,
    pub(super) clock: AtomicU64,
    pub(super) unfinished: AtomicUsize,
    pub(super) interest_changed: AtomicBool,
    pub(super) closing: AtomicBool,
}

impl InterestWatcher for Shared {
    fn interest_changed(&self) {
        self.interest_changed.store(true, Ordering::SeqCst);
        self.waker.wake();
    }
}

/// Who is to hear of a submission.
pub(super) enum Recipient {
    Caller(Box<dyn Caller>),
    Subscriber(Publisher),
}

impl Recipient {
    pub(super) fn refuse(self, cause: Cause) {
        match self {
            Recipient::Caller(caller) => caller.refuse(cause),
            Recipient::Subscriber(publisher) => publisher.offer(Err(Error::NotApplied(cause))),
        }
    }
}

pub(super) struct ClientThread {
    pub(super) shared: Arc<Shared>,
    pub(super) inbox: Receiver<(Submission, Recipient)>,
    pub(super) dialer: Dialer,
    /// The next to try comes first.
    pub(super) addresses: Vec<String>,
    pub(super) name: Option<String>,
}

#[derive(Default)]
struct State {
    logic: ClientLogic,
    callers: FxHashMap<RequestId, Box<dyn Caller>>,
    subscribers: BTreeMap<RequestId, Publisher>,
    /// The first cluster that answered. A client's clock and session mean nothing in another.
    cluster: Option<ClusterId>,
    address: String,
}

impl ClientThread {
    pub(super) fn run(mut self) {
        let (system, mut state, mut events) = (System::new(None), State::default(), Vec::new());
        loop {
            let now = system.now();
            let closing = self.shared.closing.load(Ordering::SeqCst);
            // Read first: a change of interest in a request that is still in the inbox must not be lost.
            let interest_changed = self.shared.interest_changed.swap(false, Ordering::SeqCst);
            for (submission, recipient) in self.inbox.try_iter() {
                match recipient {
                    Recipient::Caller(caller) => {
                        let id = state.logic.submit(now, submission);
                        state.callers.insert(id, caller);
                    }
                    Recipient::Subscriber(publisher) => {
                        let id = state.logic.subscribe(now, submission);
                        state.subscribers.insert(id, publisher);
                    }
                }
            }
            if closing {
                return self.close(state);
            }
            if interest_changed {
                for (&id, caller) in &state.callers {
                    if caller.interest() != Interest::Waiting {
                        state.logic.set_interest(id, caller.interest());
                    }
                }
                for (&id, _) in state.subscribers.iter().filter(|(_, it)| it.is_gone()) {
                    state.logic.unsubscribe(id);
                }
            }
            state.logic.handle_timeout(now);
            self.act(&mut state);

            let wait = (state.logic.poll_timeout() - now).min(Duration::from_secs(3600));
            self.dialer.turn(wait, &mut events);
            let now = system.now();
            for event in events.drain(..) {
                state.handle(now, event, &mut self.dialer);
            }
        }
    }

    fn act(&mut self, state: &mut State) {
        let clock = state.logic.clock();
        self.shared.clock.store(clock.0, Ordering::Release);
        while let Some(action) = state.logic.poll_action() {
            match action {
                Action::Connect => {
                    state.address.clone_from(&self.addresses[0]);
                    self.addresses.rotate_left(1);
                    self.dialer
                        .connect(&state.address, self.name.as_deref(), CallerKind::Client);
                }
                Action::Send(id, call) => self.dialer.send(id, &call),
                Action::Finish(id, answer) => {
                    self.shared.unfinished.fetch_sub(1, Ordering::Relaxed);
                    if let Some(caller) = state.callers.remove(&id)
                        && let Err(panic) = catch_panic(|| caller.answer(answer, clock))
                    {
                        tracing::error!(panic, "a request's callback panicked");
                    }
                }
            }
        }
        while let Some((id, clock, answer)) = state.logic.poll_change() {
            let bytes = answer.map(|it| Arc::from(&*it)).map_err(|error| *error);
            let is_last = bytes.is_err();
            if is_last {
                self.shared.unfinished.fetch_sub(1, Ordering::Relaxed);
            }
            let news = bytes.map(|bytes| Sample { clock, bytes });
            if let Some(publisher) = state.subscribers.get(&id)
                && let Err(panic) = catch_panic(|| publisher.offer(news))
            {
                tracing::error!(panic, "a subscriber's waker panicked");
            }
            if is_last {
                state.subscribers.remove(&id);
            }
        }
    }

    fn close(mut self, mut state: State) {
        let closing = state.logic.close();
        self.act(&mut state);
        let (began, mut events) = (Instant::now(), Vec::new());
        while let (Some(call), Some(left)) = (closing, CLOSE_TIMEOUT.checked_sub(began.elapsed())) {
            self.dialer.turn(left, &mut events);
            if events
                .drain(..)
                .any(|it| !matches!(it, DialEvent::Reply(id, _) if id != call))
            {
                break;
            }
        }
    }
}

impl State {
    fn handle(&mut self, now: htr_tob::Time, event: DialEvent, dialer: &mut Dialer) {
        match event {
            DialEvent::Connected { cluster, .. } => {
                self.cluster = self.cluster.or(cluster);
                let reason = match cluster {
                    // It may yet join any cluster, and the connection would not show which.
                    None => "it has not joined a cluster yet",
                    _ if cluster == self.cluster => return self.logic.handle_connected(now),
                    _ => "it is of another cluster than this client has used; make a new client",
                };
                dialer.disconnect();
                self.logic
                    .handle_closed(now, &format!("{}: {reason}", self.address));
            }
            DialEvent::Reply(call, reply) => self.logic.handle_reply(now, call, &reply),
            DialEvent::TooLarge { call, max_bytes } => {
                self.logic.handle_too_large(now, call, max_bytes)
            }
            DialEvent::Closed(reason) => {
                self.logic
                    .handle_closed(now, &format!("{}: {reason}", self.address));
            }
            _ => {}
        }
    }
}
