//! A folder tree, the traced processes that write to it, and the checks at each of their syncs.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::synced::Synced;
use crate::tracer::{Event, Process, SyncCall, Tracer};

pub struct Machine {
    root: TempDir,
    pub tracer: Tracer,
    synced: Synced,
}

impl Machine {
    pub fn new() -> Machine {
        Machine {
            root: TempDir::new().unwrap(),
            tracer: Tracer::new(),
            synced: Synced::default(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn spawn(&self, program: &Path, arguments: &str) -> Process {
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(&self.root);
        self.tracer.spawn(&mut command)
    }

    /// Lets syncs proceed until a process prints a line. Later ones stay blocked until the next
    /// call, so that they cannot make up for one that should have come before the line.
    pub fn next_line(&mut self) -> String {
        loop {
            match self.tracer.next_event() {
                Event::Line(line) => return line,
                Event::Sync(call) => self.allow(call),
            }
        }
    }

    pub fn allow(&mut self, call: SyncCall) {
        let (path, parent) = (&*call.path, call.path.parent().unwrap());
        self.check_changes(if path.is_dir() { path } else { parent });
        self.synced.record_sync(path);
        call.proceed();
    }

    /// The system may write any change of a name to the disk early, and without the others.
    fn check_changes(&mut self, folder: &Path) {
        for (name, file) in self.synced.new_changes(folder) {
            let mut names = self.synced.names(folder);
            if let Some(file) = file {
                let is_final = ["manifest", "snapshot", "backup"].map(|it| name.starts_with(it));
                assert!(
                    !is_final.contains(&true) || self.synced.is_whole(file),
                    "{name} got its name before its contents were synced"
                );
                names.insert(name.clone(), file);
            } else {
                names.remove(&name);
            }
            let is_data = |name: &String| name.ends_with(".htr") && !name.starts_with("partial");
            if names.keys().any(is_data) {
                let found = htr::admin::inspect(self.synced.image(&names)).unwrap();
                assert_eq!(found.damage, None, "if power fails as {name} changes");
            }
        }
    }

    /// A copy of the tree as a loss of power would leave it at this moment.
    pub fn after_power_loss(&mut self) -> TempDir {
        let names = self.synced.names(self.root.path());
        self.synced.image(&names)
    }
}
