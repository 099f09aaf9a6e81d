//! The handle through which another process uses a cluster.

use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread::JoinHandle;
use std::{fmt, thread};

use crossbeam_channel::Sender;
use htr_stm_core::Clock;
use htr_tob::rpc::{CallerKind, Dialer};

use super::submission::{Submission, decode_answer};
use super::thread::{ClientThread, Recipient, Shared};
use crate::api::blocking;
use crate::api::error::{Cause, Error, StartError};
use crate::api::options::Options;
use crate::api::pending;
use crate::api::pending::{Callback, Interest, Pending, Reply};
use crate::api::subscription::{self, Subscription};
use crate::api::transaction::{Data, Portable, Query, marker};
use crate::replicated::sessions::Answer;
use crate::request::body::Caller;

/// The settings of a client that has not started yet.
#[must_use]
#[derive(Debug)]
pub struct ClientBuilder<S> {
    addresses: Vec<String>,
    name: Option<String>,
    tls: Option<PathBuf>,
    requests_max: usize,
    state: PhantomData<fn(&S)>,
}

impl<S> ClientBuilder<S> {
    /// Talks only to a cluster of this name.
    pub fn cluster_name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Uses TLS, with the CA and the client certificate in the folder `dir`.
    pub fn tls(mut self, dir: impl Into<PathBuf>) -> Self {
        self.tls = Some(dir.into());
        self
    }

    /// Sets how many requests may be unfinished before more are refused. The default is 65,536.
    /// Up to 1,024 updates and 1,024 queries of them are on their way at a time. A subscription
    /// counts as one request for as long as it lasts.
    pub fn requests_max(mut self, requests_max: usize) -> Self {
        self.requests_max = requests_max;
        self
    }

    /// Starts the client's thread. It connects when it gets its first request.
    pub fn connect(self) -> Result<Client<S>, StartError> {
        if self.addresses.is_empty() {
            return Err(StartError::BadSetting(
                "a client needs at least one address".into(),
            ));
        }
        let mut dialer = Dialer::new()?;
        if let Some(dir) = &self.tls {
            dialer.set_tls(dir, CallerKind::Client)?;
        }
        let shared = Arc::new(Shared {
            waker: dialer.waker(),
            clock: Default::default(),
            unfinished: Default::default(),
            interest_changed: Default::default(),
            closing: Default::default(),
        });
        // Bounded by `requests_max`, without reserving that much.
        let (outbox, inbox) = crossbeam_channel::unbounded();
        let client = ClientThread {
            shared: Arc::clone(&shared),
            inbox,
            dialer,
            addresses: self.addresses,
            name: self.name,
        };
        let thread = thread::Builder::new()
            .name("htr-client".into())
            .spawn(move || {
                blocking::forbid_blocking();
                client.run();
            })?;
        let inner = Inner {
            shared,
            outbox,
            requests_max: self.requests_max,
            thread: Some(thread),
        };
        Ok(Client {
            inner: Arc::new(inner),
            options: Options::new(),
            state: PhantomData,
        })
    }
}

struct Inner {
    shared: Arc<Shared>,
    outbox: Sender<(Submission, Recipient)>,
    requests_max: usize,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.shared.closing.store(true, Ordering::SeqCst);
        self.shared.waker.wake();
        if let Some(thread) = self.thread.take().filter(|_| !blocking::drives_requests()) {
            // A panic there has failed the requests already.
            drop(thread.join());
        }
    }
}

/// A client of a service with state `S`.
///
/// It talks to one replica at a time and moves to the next by itself. A request takes effect at
/// most once however often it is sent, and never reads behind a result that the client has had.
/// Clones share one session, which ends when the last is dropped.
pub struct Client<S> {
    inner: Arc<Inner>,
    options: Options,
    state: PhantomData<fn(&S)>,
}

impl<S> Clone for Client<S> {
    fn clone(&self) -> Self {
        self.with(self.options)
    }
}

impl<S> fmt::Debug for Client<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("clock", &self.clock())
            .finish_non_exhaustive()
    }
}

impl<S> Client<S> {
    /// Begins to set up a client of the replicas at `addresses`, which it tries in this order.
    pub fn builder(addresses: impl IntoIterator<Item: Into<String>>) -> ClientBuilder<S> {
        ClientBuilder {
            addresses: addresses.into_iter().map(Into::into).collect(),
            name: None,
            tls: None,
            requests_max: 65_536,
            state: PhantomData,
        }
    }

    /// Starts a client with default settings; see [`builder`](Self::builder).
    pub fn connect(addresses: impl IntoIterator<Item: Into<String>>) -> Result<Self, StartError> {
        Client::builder(addresses).connect()
    }

    /// A handle to the same session whose requests have these options.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Client {
            inner: Arc::clone(&self.inner),
            options,
            state: PhantomData,
        }
    }

    /// The highest clock that this client has seen.
    pub fn clock(&self) -> Clock {
        Clock(self.inner.shared.clock.load(Ordering::Acquire))
    }

    /// Executes a transaction, and blocks until it has finished.
    ///
    /// # Panics
    ///
    /// Inside a callback, where it could deadlock.
    pub fn execute<K, T: Portable<S, K>>(
        &self,
        transaction: T,
    ) -> Result<T::Output, Error<T::Error>> {
        blocking::assert_may_block();
        self.submit(transaction).wait()
    }

    /// Starts a transaction. Requests that are under way together may take effect in any order.
    pub fn submit<K, T: Portable<S, K>>(&self, transaction: T) -> Pending<T::Output, T::Error> {
        let (promise, pending) = pending::channel(self.inner.shared.clone());
        self.send(transaction, promise);
        pending
    }

    /// Starts a transaction, and gives its result to `then`, which runs on the client's thread,
    /// or on this one if the request is refused at once. It must be short and never block.
    pub fn submit_then<K, T: Portable<S, K>>(
        &self,
        transaction: T,
        then: impl FnOnce(Result<T::Output, Error<T::Error>>) + Send + 'static,
    ) {
        self.send(transaction, Callback(then));
    }

    /// Gives the result of a query now, and again whenever it changes. It does not block.
    ///
    /// The handle's [`Options`] apply to the first result. A refusal takes that result's place.
    /// After that the subscription follows the client from replica to replica, and waits for as
    /// long as none can be reached. It ends with an error once the last clone of the client is dropped.
    pub fn subscribe<Q: Query<S>>(&self, query: Q) -> Subscription<Q::Output> {
        let (publisher, subscription) = subscription::channel(self.inner.shared.clone());
        self.hand_over::<marker::Query, Q>(query, Recipient::Subscriber(publisher));
        subscription
    }

    fn send<K, T: Portable<S, K>>(&self, transaction: T, reply: impl Reply<T::Output, T::Error>) {
        let caller = Box::new(Typed(reply, PhantomData));
        self.hand_over(transaction, Recipient::Caller(caller));
    }

    fn hand_over<K, T: Portable<S, K>>(&self, transaction: T, caller: Recipient) {
        let Inner {
            shared,
            outbox,
            requests_max,
            ..
        } = &*self.inner;
        let submission = match Submission::new(transaction, self.options) {
            Ok(submission) => submission,
            Err(cause) => return caller.refuse(cause),
        };
        if shared.unfinished.fetch_add(1, Ordering::Relaxed) >= *requests_max {
            shared.unfinished.fetch_sub(1, Ordering::Relaxed);
            return caller.refuse(Cause::Overloaded {
                requests_max: *requests_max,
            });
        }
        match outbox.send((submission, caller)) {
            Ok(()) => shared.waker.wake(),
            Err(unsent) => unsent
                .0
                .1
                .refuse(Cause::Stopped("the client has stopped".into())),
        }
    }
}

struct Typed<O, E, R>(R, PhantomData<fn(O, E)>);

impl<O: Data, E: Data, R: Reply<O, E>> Caller for Typed<O, E, R> {
    fn interest(&self) -> Interest {
        self.0.interest()
    }

    fn answer(self: Box<Self>, answer: Answer, _: Clock) {
        self.0.send(decode_answer(answer));
    }
}
