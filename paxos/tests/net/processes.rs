//! Faults that take a process of their own. Each test runs itself again as the child.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use htr_paxos::Durability;
use htr_paxos::driver::IoDriver;
use htr_paxos::protocol::{Event, Paxos};

use crate::harness::{CHILDREN, DEADLINE, alone, wait_for};

const CHILD: &str = "HTR_TEST_CHILD";

fn run_child(test: &str, argument: impl Into<OsString>) {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command
        .args(["--exact", test])
        .env(CHILD, argument.into())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && text.contains("1 passed"),
        "{text}"
    );
}

fn contents(dir: &Path) -> BTreeMap<OsString, Vec<u8>> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap()))
        .collect()
}

#[test]
fn a_second_process_on_the_same_folder_exits_before_touching_a_file() {
    let config = |dir: &Path| {
        alone(|cluster| cluster)
            .durability(Durability::Disk)
            .data_dir(dir)
    };
    if let Some(dir) = env::var_os(CHILD) {
        let error = htr_paxos::start(config(dir.as_ref()))
            .unwrap_err()
            .to_string();
        return assert!(
            error.contains(dir.to_str().unwrap()) && error.contains("in use"),
            "{error}"
        );
    }
    let _alone = CHILDREN.write();
    let dir = tempfile::tempdir().unwrap();
    let (node, mut events) = htr_paxos::start(config(dir.path())).unwrap();
    wait_for("the proposal to be taken", || node.propose("value").is_ok());
    assert!(matches!(
        events.recv_timeout(DEADLINE),
        Some(Event::Decided { .. })
    ));
    drop((node, events));
    // A replica whose I/O loop never runs holds the lock and writes nothing itself.
    let _first = IoDriver::<Paxos>::open(config(dir.path())).unwrap();
    let before = contents(dir.path());
    let test = "processes::a_second_process_on_the_same_folder_exits_before_touching_a_file";
    run_child(test, dir.path());
    assert!(contents(dir.path()) == before);
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_descriptors_neither_spins_nor_kills() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    use crate::harness::Server;
    use crate::raw::{self, Raw};

    if env::var_os(CHILD).is_none() {
        let _alone = CHILDREN.write();
        return run_child(
            "processes::running_out_of_descriptors_neither_spins_nor_kills",
            "yes",
        );
    }
    let server = Server::new();
    let mut connected = server.client();
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: Some(64),
            ..getrlimit(Resource::Nofile)
        },
    )
    .unwrap();
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    let hoard: Vec<_> = std::iter::from_fn(|| socket.try_clone().ok()).collect();
    let start = std::time::Instant::now();
    socket
        .connect(&server.node.control().local_address().into())
        .unwrap();

    wait_for("accepts to fail", || server.network().accept_errors >= 3);
    assert_eq!(connected.call(b"served"), "served");
    let attempts = u128::from(server.network().accept_errors);
    assert!(
        attempts <= 3 + start.elapsed().as_millis() / 10,
        "{attempts} attempts is spinning"
    );

    drop(hoard);
    assert_eq!(Raw(socket.into()).greet(&raw::client_hello()), raw::WELCOME);
}
