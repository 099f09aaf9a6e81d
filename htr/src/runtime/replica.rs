//! The handle through which a program uses its replica.

use std::marker::PhantomData;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fmt, io, thread};

use htr_stm_core::{Clock, View};
use htr_tob::{Control, NetworkStatus, Problem, Status};

use crate::api::error::{Error, Failure};
use crate::api::options::Options;
use crate::api::oracle::Oracle;
use crate::api::pending::{self, Callback, Pending};
use crate::api::stats::Stats;
use crate::api::subscription::Subscription;
use crate::api::timers::system_time;
use crate::api::transaction::{Closure, Query, ReadClock, Transaction};
use crate::api::tx::{Tx, TxResult};
use crate::api::{background, blocking};
use crate::pipeline::admission;
use crate::pipeline::execution::run_here;
use crate::pipeline::stages::Pipeline;
use crate::replicated::backup::BackupInfo;
use crate::runtime::threads::{Runtime, STACK_BYTES};

/// One replica of a service with state `S`.
///
/// Clones are cheap and share the replica, which shuts down when the last is dropped.
pub struct Replica<S> {
    runtime: Arc<Runtime<S>>,
    options: Options,
}

impl<S> Clone for Replica<S> {
    fn clone(&self) -> Self {
        self.with(self.options)
    }
}

impl<S> fmt::Debug for Replica<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Replica");
        out.field("clock", &self.clock()).finish_non_exhaustive()
    }
}

impl<S> Replica<S> {
    pub(crate) fn new(runtime: Runtime<S>) -> Self {
        Replica {
            runtime: Arc::new(runtime),
            options: Options::new(),
        }
    }

    #[cfg(feature = "testing")]
    pub(crate) fn instance(&self) -> &crate::pipeline::instance::Instance<S> {
        &self.runtime.instance
    }

    pub(crate) fn pipeline(&self) -> &Arc<Pipeline<S>> {
        &self.runtime.instance.pipeline
    }

    /// A handle to the same replica whose requests have these options.
    #[must_use]
    pub fn with(&self, options: Options) -> Self {
        Replica {
            runtime: Arc::clone(&self.runtime),
            options,
        }
    }

    /// Runs a read-only transaction on this thread, on the replica's latest snapshot.
    ///
    /// It never waits, aborts or allocates, and so it ignores the handle's [`Options`]. The
    /// snapshot holds every request that has finished on this replica. To see those of other
    /// replicas too, or the whole log after a start, call [`sync`](Self::sync) first.
    #[inline]
    pub fn read<T>(&self, code: impl FnOnce(&S, &mut View<'_>) -> T) -> T {
        let pipeline = self.pipeline();
        let store = pipeline.cx.store.load();
        code(&pipeline.program.state, &mut store.view())
    }

    /// The number of commits that this replica has applied. Give it to [`Options::after`] on
    /// another replica to read nothing older there.
    pub fn clock(&self) -> Clock {
        self.pipeline().cx.clock()
    }

    /// The time that [`Tx::now`] would give a run that began on this replica now. Compare it with
    /// [`Timers::due`](crate::Timers::due), since this machine's own clock may be wrong.
    pub fn now(&self) -> SystemTime {
        system_time(self.pipeline().unix_micros())
    }

    /// The replica's role, and its view of the cluster. After a [`failure`](Self::failure) its
    /// role is [`Stopped`](crate::Role::Stopped).
    pub fn status(&self) -> Status {
        self.pipeline().status()
    }

    /// What is wrong with the replica, and with its peers as far as it can tell. Each problem says
    /// what to do about it.
    pub fn problems(&self) -> Vec<Problem> {
        self.runtime.instance.problems()
    }

    /// The state of its connections. A [`local`](Self::local) replica has none.
    pub fn network_status(&self) -> NetworkStatus {
        let control = self.runtime.instance.control.as_ref();
        control.map(Control::network_status).unwrap_or_default()
    }

    /// Its counters and queue depths.
    pub fn stats(&self) -> Stats {
        self.pipeline().stats()
    }

    /// Replaces the oracle while requests run.
    pub fn set_oracle(&self, oracle: impl Oracle) {
        self.pipeline().oracle.replace(Box::new(oracle));
    }

    /// Why the replica has stopped, if it has.
    pub fn failure(&self) -> Option<Failure> {
        self.pipeline().cx.stop.failure().cloned()
    }

    /// Resolves when the replica stops, with the reason.
    pub fn stopped(&self) -> impl Future<Output = Failure> + Send + use<S> {
        let pending = self.stop_notice();
        async { pending.await.unwrap_or(Failure::ShutDown) }
    }

    /// Blocks until the replica stops, and gives the reason.
    pub fn wait_until_stopped(&self) -> Failure {
        self.stop_notice().wait().unwrap_or(Failure::ShutDown)
    }

    fn stop_notice(&self) -> Pending<Failure> {
        let (promise, pending) = pending::channel(self.pipeline().cx.alarm.clone());
        self.pipeline().announce_stop(Some(promise));
        pending
    }

    /// Stops the replica for all its handles, and frees its threads, port and data folder.
    ///
    /// Runs that are already broadcast get a second to finish. Every other request fails. A durable
    /// replica then writes a snapshot, so that the next program need not replay its transactions.
    pub fn shutdown(&self) {
        self.runtime.shutdown();
    }
}

impl<S: 'static> Replica<S> {
    /// Executes an [`Update`](crate::Update), a [`Query`](crate::Query) or an
    /// [`Irrevocable`](crate::Irrevocable), and blocks until it has finished.
    ///
    /// # Panics
    ///
    /// Inside a callback or a transaction on a replica's own threads, where it could deadlock.
    pub fn execute<K: 'static, T: Transaction<S, K>>(
        &self,
        transaction: T,
    ) -> Result<T::Output, Error<T::Error>> {
        blocking::assert_may_block();
        let pipeline = self.pipeline();
        let (promise, pending) = pending::channel(pipeline.cx.alarm.clone());
        if let Some(request) =
            admission::local_request(self.pipeline(), transaction, self.options, promise)
                .and_then(|it| admission::admit(pipeline, it))
        {
            run_here(pipeline, request);
        }
        pending.wait()
    }

    /// Starts a transaction. Requests that are under way together may take effect in any order.
    pub fn submit<K: 'static, T: Transaction<S, K>>(
        &self,
        transaction: T,
    ) -> Pending<T::Output, T::Error> {
        let (promise, pending) = pending::channel(self.pipeline().cx.alarm.clone());
        if let Some(request) =
            admission::local_request(self.pipeline(), transaction, self.options, promise)
        {
            admission::submit(self.pipeline(), request);
        }
        pending
    }

    /// Starts a transaction, and gives its result to `then`.
    ///
    /// `then` runs on whichever thread finishes the request, which is this one if it is refused
    /// at once. It may submit further requests, and must be short and never block.
    pub fn submit_then<K: 'static, T: Transaction<S, K>>(
        &self,
        transaction: T,
        then: impl FnOnce(Result<T::Output, Error<T::Error>>) + Send + 'static,
    ) {
        if let Some(request) =
            admission::local_request(self.pipeline(), transaction, self.options, Callback(then))
        {
            admission::submit(self.pipeline(), request);
        }
    }

    /// Gives the result of a query now, and again whenever it changes. It does not block.
    ///
    /// The handle's [`Options`] apply to the first result. A refusal takes that result's place.
    /// The subscription ends with an error if the replica stops.
    pub fn subscribe<Q: Query<S>>(&self, query: Q) -> Subscription<Q::Output> {
        admission::subscribe(self.pipeline(), query, self.options)
    }

    /// Executes a closure as an update, and blocks until it has finished.
    ///
    /// It runs in DU mode alone, so it need be neither deterministic nor registered. It runs
    /// again after each conflict, so it should have no side effects.
    pub fn execute_fn<O: Send + 'static, E: Send + 'static>(
        &self,
        code: impl Fn(&S, &mut Tx<'_>) -> TxResult<O, E> + Send + 'static,
    ) -> Result<O, Error<E>> {
        self.execute(Closure(code, PhantomData))
    }

    /// Starts a closure as an update; see [`execute_fn`](Self::execute_fn).
    pub fn submit_fn<O: Send + 'static, E: Send + 'static>(
        &self,
        code: impl Fn(&S, &mut Tx<'_>) -> TxResult<O, E> + Send + 'static,
    ) -> Pending<O, E> {
        self.submit(Closure(code, PhantomData))
    }

    /// Blocks until this replica has applied every commit that was acknowledged anywhere before
    /// the call. It needs a majority, and writes nothing to the log.
    pub fn sync(&self) -> Result<Clock, Error> {
        self.runtime.instance.sync(self.options)
    }

    /// Starts a [`sync`](Self::sync), for async code to await.
    pub fn sync_async(&self) -> Pending<Clock> {
        self.with(self.options.linearizable()).submit(ReadClock)
    }

    /// Writes a backup while commits go on. It begins with a [`sync`](Self::sync), whose
    /// [`Error`] it wraps. [`admin::restore`](crate::admin::restore) starts a cluster from it.
    pub fn backup(&self, out: impl io::Write) -> io::Result<BackupInfo> {
        self.runtime.instance.backup(Some(self.options), out)
    }
}

impl<S: Send + Sync + 'static> Replica<S> {
    /// Starts a [`backup`](Self::backup) on a thread of its own, for async code to await. It gives
    /// `out` back. Dropping the future does not stop the backup.
    pub fn backup_async<W: io::Write + Send + 'static>(
        &self,
        mut out: W,
    ) -> impl Future<Output = io::Result<(BackupInfo, W)>> + Send + use<S, W> {
        let (instance, options) = (Arc::clone(&self.runtime.instance), self.options);
        let thread = thread::Builder::new().name("htr-backup".into());
        let written = background::spawn(thread.stack_size(STACK_BYTES), move || {
            Ok((instance.backup(Some(options), &mut out)?, out))
        });
        async { written.await? }
    }
}
