//! The life of the process: start, serve, stop.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use htr::log::{self, Fatal};
use htr::{Config, Failure, Limits, Replica, StartError};
use tokio::sync::watch;

use crate::backend::Backend;
use crate::cli::Arguments;
use crate::connection::{Connection, Context, Pool, WaitQueues};
use crate::limits::{MIB, TRANSACTION_BYTES_MAX};
use crate::listener::Listener;
use crate::{files, metrics, store};

const TOO_MANY_CLIENTS: &[u8] = b"-ERR max number of clients reached\r\n";

const METRICS_INTERVAL: Duration = Duration::from_secs(1);

/// How long clients get to take their last replies.
const DRAIN_TIME_MAX: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot start the replica: {0}")]
    Start(#[from] StartError),
    #[error("the replica has stopped: {0}")]
    Failed(Failure),
    #[error("the system refused a resource: {0}")]
    System(#[from] io::Error),
}

impl ServerError {
    /// Whether the cluster has no place for this data folder any more.
    pub fn is_exclusion(&self) -> bool {
        matches!(
            self,
            ServerError::Failed(Failure::Log(
                Fatal::Removed(_) | Fatal::RolledBack { .. } | Fatal::Forked { .. }
            )) | ServerError::Start(StartError::Log(log::StartError::Storage(
                log::StorageError::Condemned { .. }
            )))
        )
    }
}

/// Serves until a signal comes or the replica fails.
pub fn run(arguments: &Arguments, config: Config) -> Result<(), ServerError> {
    // Transactions run on the replica's threads, so one is enough for the sockets.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    (runtime.enable_all().build()?).block_on(serve(arguments, config))
}

async fn serve(arguments: &Arguments, config: Config) -> Result<(), ServerError> {
    let signal = stop_signal()?;
    let clients_max = files::room_for_clients().min(arguments.max_clients as usize);
    let mut limits = Limits::default();
    limits.transaction_bytes_max = TRANSACTION_BYTES_MAX;
    let mut builder = Replica::builder(store::service()).limits(limits);
    if let Some(address) = arguments.metrics {
        metrics::start(address).map_err(|error| ServerError::Listen(address, error))?;
        builder = builder.metrics(METRICS_INTERVAL);
    }
    let replica = builder.oracle(arguments.oracle.build()).start(config)?;
    let mut listener = Listener::bind(arguments.listen, clients_max, TOO_MANY_CLIENTS)
        .map_err(|error| ServerError::Listen(arguments.listen, error))?;
    listener.admits = files::leaves_reserve;
    tracing::info!(clients_max, address = %listener.address, "serving clients");

    let (stop, stopping) = watch::channel(false);
    let context = Arc::new(Context {
        backend: Backend::new(replica.clone(), arguments.reads),
        pool: Pool::new((arguments.client_memory as usize).saturating_mul(MIB)),
        wait_queues: WaitQueues::default(),
        keepalive: arguments.keepalive,
        password: arguments.password.clone(),
        stopping,
    });
    let maintenance = Arc::clone(&context);
    tokio::spawn(async move { maintenance.backend.run_maintenance().await });
    let mut last_id = 0;
    let connect = |stream| {
        last_id += 1;
        Connection::new(Arc::clone(&context), stream, last_id).serve()
    };
    let outcome = tokio::select! {
        () = signal => Ok(()),
        failure = replica.stopped() => Err(ServerError::Failed(failure)),
        never = listener.serve(connect) => never,
    };

    tracing::info!("stopping");
    stop.send_replace(true);
    let shutdown = tokio::task::spawn_blocking(move || replica.shutdown());
    shutdown.await.map_err(io::Error::other)?;
    listener.close(DRAIN_TIME_MAX).await;
    outcome
}

/// Catches Ctrl-C and SIGTERM from now on, and gives a future that ends at the first.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or(()) })
}
