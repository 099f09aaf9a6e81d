//! A database process of ours on loopback.

use std::fs::File;
use std::io::BufReader;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Replaying and checking a whole database takes far longer than a request does.
const PATIENCE: Duration = Duration::from_secs(180);

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Turns Ctrl-C and SIGTERM into errors, so that the servers and their folders are dropped.
pub fn catch_signals() -> Result<()> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&INTERRUPTED))?;
    }
    Ok(())
}

pub fn check_signals() -> Result<()> {
    ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
    Ok(())
}

/// Sleeps for at most this long, and fails after a signal.
pub fn pause(at_most: Duration) -> Result<()> {
    thread::sleep(at_most.min(Duration::from_millis(100)));
    check_signals()
}

pub fn on_path(program: &str) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH")?;
    std::env::split_paths(&folders)
        .map(|it| it.join(program))
        .find(|it| it.is_file())
}

/// Neither database can open a port of the system's choice and say which.
pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?
        .local_addr()?
        .port())
}

pub fn dial(port: u16) -> Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(BufReader::with_capacity(256 << 10, stream))
}

pub fn wait_until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !holds()? {
        ensure!(Instant::now() < deadline, "gave up waiting for {what}");
        pause(PATIENCE)?;
    }
    Ok(())
}

/// It ends with this value.
pub struct Server {
    process: Child,
    pub port: u16,
    /// Ends a server that has processes of its own.
    stop: Option<Command>,
}

impl Server {
    /// Runs `command` until `is_ready` holds. A failure shows what it wrote to `log`.
    pub fn start(
        mut command: Command,
        stop: Option<Command>,
        port: u16,
        log: &Path,
        is_ready: impl Fn() -> bool,
    ) -> Result<Server> {
        let name = command.get_program().display().to_string();
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(log)?);
        let process = command
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        let mut server = Server {
            process,
            port,
            stop,
        };
        let started = wait_until(&name, || {
            ensure!(server.process.try_wait()?.is_none(), "{name} ended");
            Ok(is_ready())
        });
        started.with_context(|| std::fs::read_to_string(log).unwrap_or_default())?;
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Each fails only if the server has ended already.
        let _ = self.stop.as_mut().map(Command::output);
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
