//! Starts the program in a folder of its own, and waits on it with deadlines.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::{NamedTempFile, TempDir};

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// The program's working folder, which is also its temporary one.
pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Folder {
        Folder(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn contents(&self) -> Vec<String> {
        let entries = fs::read_dir(&self.0).unwrap();
        entries
            .map(|it| it.unwrap().file_name().into_string().unwrap())
            .collect()
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_slice(&fs::read(self.path(name)).unwrap()).unwrap()
    }

    pub fn start(&self, arguments: &str) -> Program {
        let output = NamedTempFile::new().unwrap();
        let child = Command::new(env!("CARGO_BIN_EXE_htr-oltp"))
            .args(arguments.split_whitespace())
            .env("TMPDIR", self.0.path())
            .current_dir(&self.0)
            .stdout(output.as_file().try_clone().unwrap())
            .stderr(output.as_file().try_clone().unwrap())
            .spawn()
            .unwrap();
        Program { child, output }
    }
}

pub struct Program {
    pub child: Child,
    output: NamedTempFile,
}

impl Program {
    fn output(&self) -> String {
        fs::read_to_string(&self.output).unwrap()
    }

    /// Waits for its end, and checks its exit status and that it said `words`.
    #[track_caller]
    pub fn expect(&mut self, status: i32, words: &str) {
        let ended = wait_for("the program to end", || self.child.try_wait().unwrap());
        let output = self.output();
        assert_eq!(ended.code(), Some(status), "{output}");
        assert!(output.contains(words), "{words:?} is not in:\n{output}");
    }

    /// Waits until `--verbose` says that a replica has started, and returns its process id.
    pub fn replica(&self, id: u64) -> u32 {
        wait_for("a replica to start", || {
            let log = self.output();
            let (_, rest) = log.split_once(&format!("started replica={id} pid="))?;
            rest.split_once('\n')?.0.parse().ok()
        })
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
