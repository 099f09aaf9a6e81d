//! A data folder and a backup from each released version, which every later one must read.
//!
//! Never write a released version's files again. The ignored tests write those of a new version.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use htr::admin::{self, Admin};
use htr::{Clock, Cluster, Config, Member, Mode, Replica, ReplicaId, Settings, sans_io};
use htr_paxos::storage::faulty::FaultyDisk;
use htr_paxos::storage::{Identity, Layout};
use htr_paxos::testbed::hex;
use serde::Serialize;

use crate::depot::{self, Always, Depot, Receive, Ship, Stamp};
use crate::library::{self, First, Lend, Library, Second, Shelve, Third, Year, Years};
use crate::shop::{PATIENCE, crash, eventually, patient};

fn fixtures(version: &str) -> PathBuf {
    let all = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    all.join(version)
}

fn listen(id: u64) -> (Member, TcpListener) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (Member::new(ReplicaId(id), address), listener)
}

/// A replica never dials itself, so the only member's stored address does not matter.
fn alone() -> (Cluster, Config) {
    let (member, listener) = listen(1);
    let cluster = Cluster::new("depot", [member]).unwrap();
    let config = Config::new(cluster.clone(), ReplicaId(1));
    (cluster, config.listener(listener))
}

fn start(config: Config) -> Replica<Depot> {
    let builder = depot::builder(Mode::Du).digest_interval(Duration::ZERO);
    let replica = builder.start(config).unwrap().with(patient());
    replica.sync().unwrap();
    replica
}

fn start_library<Y: Year>(config: Config, mode: Mode) -> Replica<Library<Y>> {
    let replica = library::builder(mode)
        .start(config)
        .unwrap()
        .with(patient());
    replica.sync().unwrap();
    replica
}

fn copy_files(from: &Path, to: &Path) {
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        // Not `fs::copy`, which would keep a read-only mode.
        fs::write(to.join(file.file_name()), fs::read(file.path()).unwrap()).unwrap();
    }
}

/// Makes one call as a client would, and returns the bytes of its answer.
fn call(replica: &Replica<Depot>, call: &impl Serialize) -> Vec<u8> {
    let (connection, (sender, receiver)) = (sans_io::connection(replica), mpsc::channel());
    let call = postcard::to_stdvec(call).unwrap();
    connection.call(&call, move |reply| sender.send(reply).unwrap());
    let reply = receiver.recv_timeout(PATIENCE).unwrap();
    let (_, answer): (Clock, Result<Vec<u8>, htr::Error>) = postcard::from_bytes(&reply).unwrap();
    answer.unwrap()
}

#[test]
fn the_data_folder_of_0_1_0_gives_its_contents_members_and_sessions() {
    let (stored, copy) = (fixtures("0.1.0"), tempfile::tempdir().unwrap());
    copy_files(&stored.join("data"), copy.path());
    let found = admin::inspect(copy.path()).unwrap();
    assert_eq!(found.owner, Some(Identity::new("depot", ReplicaId(1))));
    assert_eq!(found.damage, None);
    assert!(found.snapshot.unwrap().slot < *found.slots.unwrap().end());

    // The log holds the digests of that version, and a replica that differs from them stops.
    let replica = start(alone().1.data_dir(copy.path()));
    let contents = fs::read_to_string(stored.join("contents.txt")).unwrap();
    assert_eq!(depot::contents(&replica), contents);
    assert_eq!((replica.clock(), replica.stats().sessions), (Clock(18), 2));

    // One session is in the snapshot and one in the log, each with a result and a rollback.
    let sessions = fs::read(stored.join("sessions.bin")).unwrap();
    for (session, held) in sessions.as_chunks::<8>().0.iter().zip(["06", "08"]) {
        let resumed = call(
            &replica,
            &(4_u8, session, 1_u8, &[(0_u8, 1_u8), (1, 2)][..]),
        );
        let answers = format!("02  01 00 02 00 {held}  02 00 0e 01 0c 'here' 20 'already'  01");
        assert_eq!(resumed, [&session[..], &hex(&answers)].concat());
    }

    assert_eq!(replica.status().members.len(), 1);
    assert_eq!(replica.execute(Ship), Ok(3));
    assert!(replica.failure().is_none());
}

#[test]
fn the_backup_of_0_1_0_founds_a_cluster_with_its_contents() {
    let (stored, folder) = (fixtures("0.1.0"), tempfile::tempdir().unwrap());
    let (cluster, config) = alone();
    let backup = stored.join("depot.backup");
    let info = admin::restore(backup, &cluster, ReplicaId(1), folder.path()).unwrap();
    assert_eq!(info.clock, Clock(18));

    let replica = start(config.data_dir(folder.path()));
    let contents = fs::read_to_string(stored.join("contents.txt")).unwrap();
    assert_eq!(depot::contents(&replica), contents);
    assert_eq!((replica.clock(), replica.stats().sessions), (Clock(18), 0));
    assert_eq!(replica.execute(Ship), Ok(3));
}

/// Checks the stored contents, and that a later program can still migrate them.
fn check_library(folder: &Path) {
    let replica = start_library::<Second>(alone().1.data_dir(folder), Mode::Sm);
    let contents = fs::read_to_string(fixtures("snapshot-2").join("contents.txt")).unwrap();
    assert_eq!(library::contents(&replica), contents);
    replica.execute(Shelve("Zola".into(), 1885)).unwrap();
    drop(replica);
    let migrated = start_library::<Third>(alone().1.data_dir(folder), Mode::Du);
    let years = [11_815, 11_817, 11_851, 11_924, 11_885];
    assert_eq!(migrated.execute(Years), Ok(years.to_vec()));
}

#[test]
fn a_data_folder_with_a_snapshot_of_format_2_gives_its_contents() {
    let copy = tempfile::tempdir().unwrap();
    copy_files(&fixtures("snapshot-2").join("data"), copy.path());
    let found = admin::inspect(copy.path()).unwrap();
    assert!(found.snapshot.unwrap().slot < *found.slots.unwrap().end());
    // Only the stored catalogue can refuse it this early.
    assert!(
        depot::builder(Mode::Du)
            .start(alone().1.data_dir(copy.path()))
            .is_err()
    );
    check_library(copy.path());
}

#[test]
fn a_backup_with_a_snapshot_of_format_2_founds_a_cluster_with_its_contents() {
    let (backup, folder) = (
        fixtures("snapshot-2").join("library.backup"),
        tempfile::tempdir().unwrap(),
    );
    admin::restore(backup, &alone().0, ReplicaId(1), folder.path()).unwrap();
    check_library(folder.path());
}

/// Opens a session, in which a request commits and the same request then rolls back.
fn visit(replica: &Replica<Depot>, number: u8) -> [u8; 8] {
    let session: [u8; 8] = *call(replica, &3_u8).first_chunk().unwrap();
    // Only a rollback in SM mode reaches the session table.
    for (lane, mode) in [(0_u8, Mode::Du), (1, Mode::Sm)] {
        replica.set_oracle(Always(mode));
        let ticket = Some((session, 0_u8, lane, lane + 1));
        let (arguments, options) = (&[number][..], [0_u8; 4]);
        call(replica, &(0_u8, "receive", arguments, options, ticket));
    }
    session
}

#[test]
#[ignore = "it writes into the source tree"]
fn write_the_fixtures_of_the_depot() {
    // Small sizes give several segments and blocks in a few kilobytes.
    let mut layout = Layout::default();
    (layout.segment_bytes, layout.growth_bytes) = (2000, 64);
    layout.block_bytes = 256;
    let disk = FaultyDisk::with_layout(0, layout);
    let (first, listener) = listen(1);
    let cluster = Cluster::new("depot", [first.clone()]).unwrap();
    let config = |snapshot_interval_bytes| {
        let mut settings = Settings::default();
        settings.snapshot_interval_bytes = snapshot_interval_bytes;
        let config = Config::new(cluster.clone(), first.id).settings(settings);
        let config = config.listener(listener.try_clone().unwrap());
        config.filesystem(disk.mount())
    };
    let work = |replica: &Replica<Depot>, numbers: std::ops::Range<u32>| {
        for number in numbers {
            replica.set_oracle(Always([Mode::Du, Mode::Sm][number as usize % 2]));
            replica.execute(Receive(number)).unwrap();
        }
        replica.execute(Ship).unwrap();
        replica.execute(Stamp).unwrap();
    };

    let replica = start(config(usize::MAX));
    let (second, socket) = listen(2);
    let grown = Cluster::new(cluster.name(), [first.clone(), second.clone()]).unwrap();
    let joining = Config::new(grown, second.id).join(true).listener(socket);
    let joining = joining.durability(htr::Durability::Memory);
    let other = depot::builder(Mode::Du).start(joining).unwrap();
    let operator = Admin::new(cluster.clone());
    operator.add_member(second.clone()).unwrap();
    eventually("a vote", || other.status().role == htr::Role::Follower);
    work(&replica, 0..8);
    let early = visit(&replica, 8);
    drop(replica);

    let replica = start(config(1));
    eventually("a snapshot", || replica.status().snapshot.is_some());
    drop(replica);

    let replica = start(config(usize::MAX));
    work(&replica, 9..12);
    operator.remove_member(second.id).unwrap();
    let late = visit(&replica, 12);
    replica.set_oracle(Always(Mode::Du));
    replica.execute(Ship).unwrap();

    let out = fixtures(env!("CARGO_PKG_VERSION"));
    fs::create_dir_all(out.parent().unwrap()).unwrap();
    fs::create_dir(&out).expect("this version has no fixtures yet");
    fs::write(out.join("contents.txt"), depot::contents(&replica)).unwrap();
    fs::write(out.join("sessions.bin"), [early, late].concat()).unwrap();
    operator.backup(out.join("depot.backup")).unwrap();
    drop(replica);
    fs::create_dir(out.join("data")).unwrap();
    for (name, bytes) in disk.files() {
        fs::write(out.join("data").join(name), bytes).unwrap();
    }
}

/// The snapshot is from after a switch, and the log behind it has runs of both modes.
#[test]
#[ignore = "it writes into the source tree"]
fn write_the_fixtures_of_the_library() {
    let (out, folder) = (fixtures("snapshot-2"), tempfile::tempdir().unwrap());
    fs::create_dir(&out).expect("this format has no fixtures yet");
    let (member, listener) = listen(1);
    let cluster = Cluster::new("depot", [member]).unwrap();
    let config = || {
        let config = Config::new(cluster.clone(), ReplicaId(1)).data_dir(folder.path());
        config.listener(listener.try_clone().unwrap())
    };
    let first = start_library::<First>(config(), Mode::Du);
    for year in [1815, 1817] {
        first.execute(Shelve("Austen".into(), year)).unwrap();
    }
    // The timers are not due for a century.
    first.execute(Lend(u32::MAX)).unwrap();
    drop(first);

    let (second, operator) = (
        start_library::<Second>(config(), Mode::Du),
        Admin::new(cluster.clone()),
    );
    eventually("the switch", || operator.schema().unwrap().switches == 1);
    operator.snapshot().unwrap();
    second.execute(Shelve("Melville".into(), 1851)).unwrap();
    second.set_oracle(Always(Mode::Sm));
    second.execute(Shelve("Woolf".into(), 1924)).unwrap();
    second.execute(Lend(u32::MAX)).unwrap();
    fs::write(out.join("contents.txt"), library::contents(&second)).unwrap();
    operator.backup(out.join("library.backup")).unwrap();
    crash(second);
    fs::create_dir(out.join("data")).unwrap();
    copy_files(folder.path(), &out.join("data"));
}
