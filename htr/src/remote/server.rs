//! The replica's side of a client connection: turns calls into requests.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use htr_stm_core::Clock;
use parking_lot::Mutex;

use super::wire::{Call, Reply};
use crate::api::options::Options;
use crate::api::pending::{Interest, Nudge};
use crate::api::transaction::{Access, Kind, Probe, marker};
use crate::codec::to_bytes;
use crate::error::{Cause, Error};
use crate::message::{Control, Header, Lane, RequestId, SessionId, Ticket};
use crate::node::bodies::{Caller, Remote};
use crate::node::request::{Body, End, Label, Request, Sink};
use crate::node::shared::Node;
use crate::sessions::{Answer, LANES};

/// What a connection's requests need to know of it.
#[derive(Default)]
struct Line {
    closed: AtomicBool,
    /// The latest request of each lane whose caller has lost interest.
    unwanted: Mutex<BTreeMap<Lane, (RequestId, Interest)>>,
}

struct Client<F> {
    line: Arc<Line>,
    ticket: Option<Ticket>,
    respond: F,
}

impl<F: FnOnce(Vec<u8>) + Send> Caller for Client<F> {
    fn interest(&self) -> Interest {
        if self.line.closed.load(Ordering::SeqCst) {
            return Interest::Cancelled;
        }
        let Some(ticket) = self.ticket else {
            return Interest::Waiting;
        };
        match self.line.unwanted.lock().get(&ticket.lane) {
            Some(&(request, interest)) if request == ticket.request => interest,
            Some(&(request, _)) if request > ticket.request => Interest::Cancelled,
            _ => Interest::Waiting,
        }
    }

    fn answer(self: Box<Self>, answer: Answer, clock: Clock) {
        let answer = answer.as_deref().map_err(|error| Error::clone(error));
        (self.respond)(to_bytes(&Reply { clock, answer }));
    }
}

/// The body of a message about a session.
struct Controller {
    control: Control,
    result: Vec<u8>,
    caller: Box<dyn Caller>,
}

impl<S> Body<S> for Controller {
    fn run(&mut self, _: &S, _: Access<'_, '_>) -> End {
        unreachable!("a session message is only ever broadcast")
    }

    fn encode(&self, buffer: &mut Vec<u8>) -> Result<(), Cause> {
        Header::Control(self.control.clone()).encode(buffer);
        Ok(())
    }

    fn sink(&mut self) -> Sink<'_> {
        Sink::Encoded {
            buffer: &mut self.result,
            max_bytes: usize::MAX,
        }
    }

    fn interest(&self) -> Interest {
        match self.control {
            // A client hangs up right behind this message.
            Control::Close(_) => Interest::Waiting,
            _ => self.caller.interest(),
        }
    }

    fn finish(self: Box<Self>, verdict: Result<(), Error>, clock: &dyn Fn() -> Clock) {
        self.caller.conclude(verdict, self.result, clock());
    }
}

/// One client's connection to a replica.
pub struct Connection<S> {
    /// Weak, because the node owns the network that owns its connections.
    node: Weak<Node<S>>,
    line: Arc<Line>,
}

impl<S> Connection<S> {
    pub(crate) fn new(node: Weak<Node<S>>) -> Self {
        let line = Arc::default();
        Connection { node, line }
    }
}

impl<S: 'static> Connection<S> {
    /// Takes one call. `respond` gets the reply, at once or from the thread that finishes it.
    pub fn call(&self, call: &[u8], respond: impl FnOnce(Vec<u8>) + Send + 'static) {
        let call = postcard::from_bytes(call);
        let ticket = match call {
            Ok(Call::Execute { ticket, .. }) => ticket,
            _ => None,
        };
        let line = Arc::clone(&self.line);
        let caller = Box::new(Client {
            line,
            ticket,
            respond,
        });
        let Some(node) = self.node.upgrade() else {
            return caller.refuse(Cause::Stopped("the replica is not running".to_owned()));
        };
        let limits = &node.limits;
        let control = match call {
            Err(error) => return caller.refuse(Cause::encoding("cannot decode the call", error)),
            Ok(Call::Execute {
                name,
                arguments,
                options,
                ..
            }) => {
                return execute(&node, name, arguments, options, ticket, caller);
            }
            Ok(Call::Interest(lane, request, interest)) => {
                if lane.0 < LANES {
                    self.line.unwanted.lock().insert(lane, (request, interest));
                    node.alarm.nudge();
                }
                return caller.answer(Ok(Vec::new()), Clock::default());
            }
            Ok(Call::Probe) => {
                let body = Remote::<marker::Query, _>::new(Probe, usize::MAX, caller);
                return submit(
                    &node,
                    Kind::Query,
                    Options::new().linearizable(),
                    Box::new(body),
                );
            }
            Ok(Call::Open) => Control::Open {
                session: SessionId(node.environment.entropy()),
                sessions_max: limits.sessions_max,
                bytes_max: limits.session_bytes_max,
            },
            Ok(Call::Resume {
                session,
                epoch,
                mut unanswered,
            }) => {
                unanswered.truncate(LANES.into());
                Control::Resume {
                    session,
                    epoch,
                    unanswered,
                }
            }
            Ok(Call::Close(session)) => Control::Close(session),
        };
        let body = Controller {
            control,
            result: Vec::new(),
            caller,
        };
        submit(&node, Kind::Control, Options::new(), Box::new(body));
    }
}

fn submit<S>(node: &Node<S>, kind: Kind, options: Options, body: Box<dyn Body<S>>) {
    node.submit(Request::new(
        node.now(),
        Label::unnamed(kind),
        options,
        body,
    ));
}

fn execute<S>(
    node: &Node<S>,
    name: &str,
    arguments: &[u8],
    options: Options,
    ticket: Option<Ticket>,
    caller: Box<dyn Caller>,
) {
    let entry = node.registry.find(name);
    let Some(entry) = entry.filter(|it| (it.kind == Kind::Query) == ticket.is_none()) else {
        return caller.refuse(Cause::Unregistered(name.chars().take(256).collect()));
    };
    let (len_bytes, max_bytes) = (arguments.len(), node.limits.transaction_bytes_max);
    if len_bytes > max_bytes {
        return caller.refuse(Cause::TransactionTooLarge {
            len_bytes,
            max_bytes,
        });
    }
    let received = (entry.receive)(entry, arguments, node.limits.result_bytes_max, caller);
    if let Some((label, body)) = received {
        let mut request = Request::new(node.now(), label, options, body);
        request.ticket = ticket;
        node.submit(request);
    }
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.line.closed.store(true, Ordering::SeqCst);
        if Arc::strong_count(&self.line) > 1
            && let Some(node) = self.node.upgrade()
        {
            node.alarm.nudge();
        }
    }
}
