//! However a run ends, no process stays behind.

use rustix::process::{Pid, Signal, kill_process, test_kill_process};

use crate::harness::{Folder, LIGHT, Program, assert_says, wait_for};
use crate::nodes::{last_words, loaded_cluster};

fn pid(id: u32) -> Pid {
    Pid::from_raw(id as i32).unwrap()
}

fn is_gone(id: u32) -> bool {
    // An orphan stays a zombie if the container's first process does not reap it.
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat"));
    test_kill_process(pid(id)).is_err() || stat.is_ok_and(|stat| stat.contains(") Z "))
}

fn loaded_run(folder: &Folder) -> (Program, [u32; 3]) {
    let run = folder.start(&format!(
        "run {LIGHT} --duration 10m --verbose --json out.json"
    ));
    let children = [1, 2, 3].map(|replica| run.loaded(replica));
    (run, children)
}

#[test]
fn ctrl_c_and_sigterm_end_the_children_first() {
    for signal in [Signal::INT, Signal::TERM] {
        let folder = Folder::new();
        let (mut run, children) = loaded_run(&folder);
        kill_process(pid(run.child.id()), signal).unwrap();
        assert_eq!(last_words(&mut run), "error: interrupted");
        assert_eq!(children.map(is_gone), [true; 3]);
        assert!(!folder.path("out.json").exists());
    }
}

#[test]
fn children_end_when_their_parent_is_killed() {
    let folder = Folder::new();
    let (run, children) = loaded_run(&folder);
    drop(run);
    wait_for("the orphans to end", || {
        children.into_iter().all(is_gone).then_some(())
    });
}

#[test]
fn a_child_that_dies_or_freezes_is_named_and_ends_the_run() {
    for (signal, named) in [
        (Signal::KILL, "replica 2 died"),
        (Signal::STOP, "replica 2 ("),
    ] {
        let folder = Folder::new();
        let (mut run, children) = loaded_run(&folder);
        kill_process(pid(children[1]), signal).unwrap();
        assert_says(&last_words(&mut run), &[named]);
        assert_eq!(children.map(is_gone), [true; 3]);
    }
}

#[test]
fn a_node_stops_on_sigterm() {
    let (_folder, [mut node, _second, _third]) = loaded_cluster();
    kill_process(pid(node.child.id()), Signal::TERM).unwrap();
    assert_eq!(last_words(&mut node), "error: interrupted");
}
