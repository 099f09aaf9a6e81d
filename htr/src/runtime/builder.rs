//! Starting a replica.

use std::fmt;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use htr_tob::{Broadcast, Config, Control, Events};

use crate::api::error::StartError;
use crate::api::limits::Limits;
use crate::api::oracle::Oracle;
use crate::format::message::announce;
use crate::format::upgrade::Announcement;
use crate::pipeline::context::Context;
use crate::pipeline::delivery::SharedDelivery;
use crate::pipeline::delivery::catalogue_file::CatalogueFile;
use crate::pipeline::environment::Environment;
use crate::pipeline::instance::Instance;
use crate::pipeline::oracle::builtin::BuiltinOracle;
use crate::pipeline::stages::Pipeline;
use crate::remote::wire::RESULT_BYTES_CEILING;
use crate::request::compatibility::Compatibility;
use crate::request::service::Service;
use crate::runtime::port::Port;
use crate::runtime::replica::Replica;
use crate::runtime::threads::Runtime;
use crate::system::System;

type Connected<T> = Result<(Arc<dyn Broadcast>, T), StartError>;

/// The settings of a replica that has not started yet.
#[must_use]
pub struct Builder<S> {
    service: Service<S>,
    oracle: Box<dyn Oracle>,
    limits: Limits,
    workers: usize,
    digest_interval: Duration,
    #[cfg(feature = "metrics-0_25")]
    metrics: Option<Duration>,
}

impl<S> fmt::Debug for Builder<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("service", &self.service)
            .field("limits", &self.limits)
            .field("workers", &self.workers)
            .finish_non_exhaustive()
    }
}

impl<S: Send + Sync + 'static> Replica<S> {
    /// Begins to set up a replica of `service`.
    pub fn builder(service: Service<S>) -> Builder<S> {
        Builder {
            service,
            oracle: Box::new(BuiltinOracle::default()),
            limits: Limits::default(),
            workers: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            digest_interval: Duration::from_secs(1),
            #[cfg(feature = "metrics-0_25")]
            metrics: None,
        }
    }

    /// Starts a replica with default settings; see [`Builder::start`].
    pub fn start(service: Service<S>, config: Config) -> Result<Self, StartError> {
        Replica::builder(service).start(config)
    }

    /// Starts a replica with default settings; see [`Builder::local`].
    pub fn local(service: Service<S>) -> Result<Self, StartError> {
        Replica::builder(service).local()
    }
}

impl<S: Send + Sync + 'static> Builder<S> {
    /// Sets the oracle. The default is a [`BuiltinOracle`].
    pub fn oracle(mut self, oracle: impl Oracle) -> Self {
        self.oracle = Box::new(oracle);
        self
    }

    /// Sets the number of threads that run DU and read-only requests. The default is one a core.
    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = workers;
        self
    }

    /// Sets the limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Sets how soon after a commit the replicas compare their digests. The default is 1 s.
    pub fn digest_interval(mut self, interval: Duration) -> Self {
        self.digest_interval = interval;
        self
    }

    /// Publishes the replica's figures this often to the recorder of version 0.25 of the
    /// `metrics` crate. It needs the feature `metrics-0_25`. By default it publishes none.
    #[cfg(feature = "metrics-0_25")]
    pub fn metrics(mut self, interval: Duration) -> Self {
        self.metrics = Some(interval.max(Duration::from_millis(10)));
        self
    }

    /// Starts a replica of the cluster that `config` describes, and serves clients and
    /// administrators on its port.
    ///
    /// It returns without waiting for the other replicas. Requests wait until it has caught up.
    pub fn start(self, config: Config) -> Result<Replica<S>, StartError> {
        let (port, system) = (
            Arc::new(Port::new()),
            Arc::new(System::new(config.durable_dir())),
        );
        let runtime = self.threaded(system.clone(), || {
            let (sender, events) = htr_tob::start(config.handler(port.clone()))?;
            system.remove_stale_files()?;
            let control = Some(sender.control().clone());
            Ok((Arc::new(sender), (events, control)))
        })?;
        port.attach(&runtime.instance);
        Ok(Replica::new(runtime))
    }

    /// Starts a single replica with no network and no files, for tests. Both modes work as in a
    /// cluster.
    pub fn local(self) -> Result<Replica<S>, StartError> {
        let (sender, events) = htr_tob::local();
        let runtime = self.threaded(Arc::new(System::new(None)), || {
            Ok((Arc::new(sender), (events, None)))
        })?;
        Ok(Replica::new(runtime))
    }

    fn threaded(
        self,
        system: Arc<System>,
        connect: impl FnOnce() -> Connected<(Events, Option<Control>)>,
    ) -> Result<Runtime<S>, StartError> {
        let workers = self.workers;
        #[cfg(feature = "metrics-0_25")]
        let metrics = self.metrics;
        let (delivery, (events, control)) = self.assemble(system, connect)?;
        let runtime = Runtime::new(Instance {
            pipeline: Arc::clone(&delivery.pipeline),
            delivery,
            control,
        });
        runtime.start(events, workers)?;
        #[cfg(feature = "metrics-0_25")]
        if let Some(interval) = metrics {
            runtime.publish_metrics(interval)?;
        }
        Ok(runtime)
    }

    /// Calls `connect` only once the service is known to be sound, so a mistake touches no file.
    pub(crate) fn assemble<T>(
        self,
        environment: Arc<dyn Environment>,
        connect: impl FnOnce() -> Connected<T>,
    ) -> Result<(Arc<SharedDelivery<S>>, T), StartError> {
        self.check()?;
        let (program, writer, first_release) = self.service.build()?;
        if let Some(stored) = CatalogueFile::read(&*environment).latest {
            Compatibility::new(&program, &writer, &stored.catalogue)
                .map_err(StartError::Incompatible)?;
        }
        let catalogue = program.catalogue(writer.layout().clone());
        catalogue.warn_of_opaque_parts();
        let (tob, rest) = connect()?;
        let start = announce(&Announcement::Start(catalogue));
        if start.len() > tob.message_bytes_max() {
            return Err(StartError::BadSetting(format!(
                "the shapes of this service take {} bytes; raise Settings::message_bytes_max",
                start.len()
            )));
        }
        let cx = Context::new(environment, writer.store(), tob, self.limits);
        let pipeline = Pipeline::new(cx, program, self.oracle, self.workers, self.digest_interval);
        pipeline.outbox.send_notice_bytes(start);
        let delivery = SharedDelivery::new(Arc::new(pipeline), writer, first_release);
        Ok((Arc::new(delivery), rest))
    }

    fn check(&self) -> Result<(), StartError> {
        let counts = [
            ("workers", self.workers),
            ("Limits::requests_max", self.limits.requests_max),
            ("Limits::in_flight_max", self.limits.in_flight_max),
            ("Limits::sessions_max", self.limits.sessions_max),
        ];
        if let Some((name, _)) = counts.iter().find(|(_, count)| *count == 0) {
            return Err(StartError::BadSetting(format!("{name} must be at least 1")));
        }
        if self.limits.result_bytes_max > RESULT_BYTES_CEILING {
            let message =
                format!("Limits::result_bytes_max must be at most {RESULT_BYTES_CEILING}");
            return Err(StartError::BadSetting(message));
        }
        Ok(())
    }
}
