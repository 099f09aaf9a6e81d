//! The replica's side of a client connection: turns calls into requests.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use htr_stm_core::Clock;
use htr_stm_core::shape::{Rules, Shape};
use parking_lot::Mutex;

use super::feed::Feed;
use super::wire::{Call, Described, Reply, Subscribed};
use crate::api::error::{Cause, Error};
use crate::api::options::Options;
use crate::api::pending::{Interest, InterestWatcher};
use crate::api::transaction::{Access, Kind, Probe, marker};
use crate::format::arguments::{Converter, Encoded};
use crate::format::codec::to_bytes;
use crate::format::message::{Header, Lane, RequestId, SessionId, SessionMessage, Ticket};
use crate::pipeline::admission;
use crate::pipeline::stages::Pipeline;
use crate::replicated::sessions::{Answer, LANES};
use crate::request::body::{Body, Caller, Remote};
use crate::request::end::{End, RunResult, Verdict};
use crate::request::registry::Entry;
use crate::request::{Label, Origin, Request};

/// What a connection's requests need to know of it.
#[derive(Default)]
struct ConnectionState {
    closed: AtomicBool,
    /// The latest request of each lane whose caller has lost interest.
    unwanted: Mutex<BTreeMap<Lane, (RequestId, Interest)>>,
    /// The transactions that the client has described, and what reads arguments of another shape.
    described: Mutex<BTreeMap<&'static str, Option<Converter>>>,
}

struct Client<F> {
    connection: Arc<ConnectionState>,
    ticket: Option<Ticket>,
    respond: F,
}

impl<F: FnOnce(Vec<u8>) + Send> Caller for Client<F> {
    fn interest(&self) -> Interest {
        if self.connection.closed.load(Ordering::SeqCst) {
            return Interest::Cancelled;
        }
        let Some(ticket) = self.ticket else {
            return Interest::Waiting;
        };
        match self.connection.unwanted.lock().get(&ticket.lane) {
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
struct SessionBody {
    message: Vec<u8>,
    is_close: bool,
    result: Encoded,
    caller: Box<dyn Caller>,
}

impl<S> Body<S> for SessionBody {
    fn run(&mut self, _: &S, _: Access<'_, '_>) -> End {
        unreachable!("a session message is only ever broadcast")
    }

    fn arguments(&self) -> &[u8] {
        &self.message
    }

    fn keep(&mut self, result: RunResult) {
        if let RunResult::Encoded(result) = result {
            self.result = result;
        }
    }

    fn interest(&self) -> Interest {
        match self.is_close {
            // A client hangs up right behind this message.
            true => Interest::Waiting,
            false => self.caller.interest(),
        }
    }

    fn finish(self: Box<Self>, verdict: Verdict, clock: &dyn Fn() -> Clock) {
        self.caller.conclude(verdict, self.result, clock());
    }
}

/// One client's connection to a replica.
pub struct Connection<S> {
    /// Weak, because the pipeline owns the network that owns its connections.
    pipeline: Weak<Pipeline<S>>,
    connection: Arc<ConnectionState>,
    feed: Feed<S>,
}

impl<S> Connection<S> {
    pub(crate) fn new(pipeline: Weak<Pipeline<S>>) -> Self {
        let connection = Arc::default();
        Connection {
            pipeline,
            connection,
            feed: Feed::new(),
        }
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
        let connection = Arc::clone(&self.connection);
        let caller = Box::new(Client {
            connection,
            ticket,
            respond,
        });
        let Some(pipeline) = self.pipeline.upgrade() else {
            return caller.refuse(Cause::Stopped("the replica is not running".to_owned()));
        };
        let limits = &pipeline.cx.limits;
        let message = match call {
            Err(error) => return caller.refuse(Cause::encoding("cannot decode the call", error)),
            Ok(Call::Execute {
                name,
                arguments,
                options,
                ..
            }) => {
                return self.execute(&pipeline, name, arguments, options, ticket, caller);
            }
            Ok(Call::Interest(lane, request, interest)) => {
                if lane.0 < LANES {
                    self.connection
                        .unwanted
                        .lock()
                        .insert(lane, (request, interest));
                    pipeline.cx.alarm.interest_changed();
                }
                return caller.answer(Ok(Encoded::new()), Clock::default());
            }
            Ok(Call::Probe) => {
                let body =
                    Remote::<marker::Query, _>::new(Probe, Encoded::new(), usize::MAX, caller);
                return submit(
                    &pipeline,
                    Kind::Query,
                    Options::new().linearizable(),
                    Box::new(body),
                );
            }
            Ok(Call::Describe { name, arguments }) => {
                let described = self.describe(&pipeline, name, &arguments);
                return caller.answer(Ok(to_bytes(&described).into()), Clock::default());
            }
            Ok(Call::Subscribe {
                id,
                name,
                arguments,
                options,
            }) => {
                let subscribed = self.subscribe(&pipeline, id, name, arguments, options);
                return caller.answer(Ok(to_bytes(&subscribed).into()), Clock::default());
            }
            Ok(Call::Unsubscribe(id)) => {
                self.feed.unsubscribe(id);
                return caller.answer(Ok(Encoded::new()), Clock::default());
            }
            Ok(Call::Changes) => return self.feed.ask(caller),
            Ok(Call::Open) => SessionMessage::Open {
                session: SessionId(pipeline.cx.environment.entropy()),
                sessions_max: limits.sessions_max,
                bytes_max: limits.session_bytes_max,
            },
            Ok(Call::Resume {
                session,
                epoch,
                mut unanswered,
            }) => {
                unanswered.truncate(LANES.into());
                SessionMessage::Resume {
                    session,
                    epoch,
                    unanswered,
                }
            }
            Ok(Call::Close(session)) => SessionMessage::Close(session),
        };
        let body = SessionBody {
            is_close: matches!(message, SessionMessage::Close(_)),
            message: to_bytes(&Header::Session(message)),
            result: Encoded::new(),
            caller,
        };
        submit(&pipeline, Kind::Session, Options::new(), Box::new(body));
    }

    fn describe(&self, pipeline: &Pipeline<S>, name: &str, arguments: &Shape) -> Described {
        let entry = pipeline.program.registry.find(name);
        let entry = entry.ok_or_else(|| unregistered(name))?;
        let (own, mut described) = (&entry.call_shapes, self.connection.described.lock());
        described.remove(name);
        let converter = (*arguments != own.arguments)
            .then(|| (entry.converter)(arguments, &own.arguments, Rules::Arguments));
        let what = || format!("the replica cannot read this client's arguments for `{name}`");
        let converter = (converter.transpose()).map_err(|it| Cause::encoding(&what(), it))?;
        described.insert(entry.name, converter);
        Ok(own.result.clone())
    }

    fn execute(
        &self,
        pipeline: &Pipeline<S>,
        name: &str,
        arguments: &[u8],
        options: Options,
        ticket: Option<Ticket>,
        caller: Box<dyn Caller>,
    ) {
        let (entry, origin, arguments) = match self.receive(pipeline, name, arguments, ticket) {
            Ok(received) => received,
            Err(cause) => return caller.refuse(cause),
        };
        let result_bytes_max = pipeline.cx.limits.result_bytes_max;
        if let Some((label, body)) = (entry.receive)(entry, arguments, result_bytes_max, caller) {
            let mut request = Request::new(pipeline.cx.now(), label, options, body);
            (request.origin, request.ticket) = (origin, ticket);
            admission::submit(pipeline, request);
        }
    }

    fn subscribe(
        &self,
        pipeline: &Pipeline<S>,
        id: RequestId,
        name: &str,
        arguments: &[u8],
        options: Options,
    ) -> Subscribed {
        let (entry, _, arguments) = self.receive(pipeline, name, arguments, None)?;
        let query = (entry.subscribe)(&arguments)?;
        self.feed.subscribe(pipeline, id, query, options)
    }

    /// Finds a transaction, and gives its arguments this program's shape.
    fn receive<'p>(
        &self,
        pipeline: &'p Pipeline<S>,
        name: &str,
        arguments: &[u8],
        ticket: Option<Ticket>,
    ) -> Result<(&'p Entry<S>, Origin, Encoded), Cause> {
        let (entry, limits) = (pipeline.program.registry.find(name), &pipeline.cx.limits);
        let entry = entry.filter(|it| (it.kind == Kind::Query) == ticket.is_none());
        let entry = entry.ok_or_else(|| unregistered(name))?;
        let (len_bytes, max_bytes) = (arguments.len(), limits.transaction_bytes_max);
        if len_bytes > max_bytes {
            return Err(Cause::TransactionTooLarge {
                len_bytes,
                max_bytes,
            });
        }
        let (origin, arguments) = match self.connection.described.lock().get(name) {
            None => (
                Origin::FirstReleaseClient,
                Ok(Encoded::from_slice(arguments)),
            ),
            Some(None) => (Origin::Client, Ok(Encoded::from_slice(arguments))),
            Some(Some(convert)) => (Origin::Client, convert(arguments).map(Encoded::from)),
        };
        let arguments =
            arguments.map_err(|it| Cause::encoding("cannot decode the arguments", it))?;
        Ok((entry, origin, arguments))
    }
}

fn unregistered(name: &str) -> Cause {
    Cause::Unregistered(name.chars().take(256).collect())
}

fn submit<S>(pipeline: &Pipeline<S>, kind: Kind, options: Options, body: Box<dyn Body<S>>) {
    let mut request = Request::new(pipeline.cx.now(), Label::unnamed(kind), options, body);
    request.origin = Origin::Client;
    admission::submit(pipeline, request);
}

impl<S> Drop for Connection<S> {
    fn drop(&mut self) {
        self.connection.closed.store(true, Ordering::SeqCst);
        if Arc::strong_count(&self.connection) > 1
            && let Some(pipeline) = self.pipeline.upgrade()
        {
            pipeline.cx.alarm.interest_changed();
        }
    }
}
