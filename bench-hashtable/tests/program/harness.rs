//! Starts the program in a folder of its own, and waits on it with deadlines.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const TINY: &str = r#"size = 2000

[[class]]
name = "look"
weight = 2
reads = 30

[[class]]
name = "hot"
weight = 1
reads = 4
updates = 2
range = 20

[[class]]
name = "cold"
weight = 1
reads = 4
updates = 2
offset = 20
pattern = "contiguous"
sleep = "50us"
"#;

/// A light load on `tiny.toml`.
pub const LIGHT: &str = "--scenario tiny.toml --clients 4 --workers 1 --warmup 0s";

#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Folder {
        let folder = Folder(TempDir::new().unwrap());
        folder.write("tiny.toml", TINY);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn json(&self, name: &str) -> serde_json::Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    pub fn start(&self, arguments: &str) -> Program {
        self.start_with(arguments, &[])
    }

    pub fn start_with(&self, arguments: &str, variables: &[(&str, &str)]) -> Program {
        static STARTS: AtomicU32 = AtomicU32::new(0);
        let number = STARTS.fetch_add(1, Ordering::Relaxed);
        let [out, err] = ["out", "err"].map(|name| self.path(&format!("{number}.{name}")));
        let child = Command::new(env!("CARGO_BIN_EXE_bench-hashtable"))
            .args(arguments.split_whitespace())
            .env_clear()
            .envs(variables.iter().copied())
            .current_dir(self.0.path())
            .stdin(Stdio::null())
            .stdout(fs::File::create(&out).unwrap())
            .stderr(fs::File::create(&err).unwrap())
            .spawn()
            .unwrap();
        Program { child, out, err }
    }

    /// Runs the program, checks its exit status, and returns what it said.
    #[track_caller]
    pub fn expect(&self, status: i32, arguments: &str) -> String {
        self.start(arguments).expect(status)
    }
}

pub struct Program {
    pub child: Child,
    out: PathBuf,
    err: PathBuf,
}

impl Program {
    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.err).unwrap()
    }

    /// Waits for this exit status. Returns standard output after 0, and else standard error.
    #[track_caller]
    pub fn expect(&mut self, status: i32) -> String {
        let ended = wait_for("the program to end", || self.child.try_wait().unwrap());
        assert_eq!(ended.code(), Some(status), "{}", self.stderr());
        if status == 0 {
            fs::read_to_string(&self.out).unwrap()
        } else {
            self.stderr()
        }
    }

    /// Waits until `--verbose` says that a replica is under load, and returns its process id.
    #[track_caller]
    pub fn loaded(&self, replica: u64) -> u32 {
        wait_for("the load to start", || {
            let log = self.stderr();
            let (_, rest) = log.split_once(&format!("the load starts replica={replica} pid="))?;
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

#[track_caller]
pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
