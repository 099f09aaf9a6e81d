//! Runs processes under `shim.c`, so that each of their syncs waits for the test.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{fs, io, thread};

use tempfile::TempDir;

/// Far longer than anything takes; it only keeps a broken run from hanging.
pub const DEADLINE: Duration = Duration::from_secs(120);

pub enum Event {
    Sync(SyncCall),
    /// A line of a process's standard output.
    Line(String),
}

/// A thread that is blocked in `fsync` or `fdatasync`. Dropping this fails the call with `EIO`.
pub struct SyncCall {
    pub path: PathBuf,
    caller: UnixStream,
}

impl SyncCall {
    pub fn proceed(mut self) {
        self.caller.write_all(&[0]).unwrap();
    }
}

pub struct Tracer {
    /// Under `target`, because the temporary folder may forbid executable files.
    library: TempDir,
    /// In the temporary folder, because the path of a socket must be short.
    socket: TempDir,
    sender: Sender<Event>,
    events: Receiver<Event>,
}

impl Tracer {
    pub fn new() -> Tracer {
        let library = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(library.path().join("shim.c"), include_str!("shim.c")).unwrap();
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o", "shim.so", "shim.c"]);
        let status = cc.current_dir(&library).status();
        assert!(status.expect("this test needs `cc`").success());

        let socket = TempDir::new().unwrap();
        let listener = UnixListener::bind(socket.path().join("syncs")).unwrap();
        let (sender, events) = mpsc::channel();
        let calls = sender.clone();
        thread::spawn(move || {
            listener.incoming().try_for_each(|caller| {
                let caller = caller.ok()?;
                let path = io::read_to_string(&caller).ok()?.into();
                calls.send(Event::Sync(SyncCall { path, caller })).ok()
            })
        });
        Tracer {
            library,
            socket,
            sender,
            events,
        }
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        // `LD_PRELOAD` cannot hold a path with a space, and the search path can.
        command.env("LD_LIBRARY_PATH", self.library.path());
        command.env("LD_PRELOAD", "shim.so");
        command.env("SYNC_SOCKET", self.socket.path().join("syncs"));
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let (output, sender) = (child.stdout.take().unwrap(), self.sender.clone());
        thread::spawn(move || {
            let mut lines = BufReader::new(output).lines();
            lines.try_for_each(|line| sender.send(Event::Line(line.ok()?)).ok())
        });
        Process(child)
    }

    pub fn next_event(&self) -> Event {
        let event = self.events.recv_timeout(DEADLINE);
        event.expect("no process syncs or prints anything")
    }
}

/// A child that is killed when it is dropped.
pub struct Process(Child);

impl Process {
    pub fn send(&mut self, line: &str) {
        writeln!(self.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop((self.0.kill(), self.0.wait()));
    }
}
