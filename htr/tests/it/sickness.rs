//! Real folders that are lost, put back, mixed up or open to others.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use htr::{Error, Failure, Mode, Options, ProblemKind, Replica, Role};
use htr_tob::Fatal;
use tempfile::TempDir;

use crate::shop::{self, Add, Ports, Shop, eventually, patient, stock};

struct Site(Ports, TempDir);

impl Site {
    fn new() -> Site {
        Site(Ports::new(), tempfile::tempdir().unwrap())
    }

    fn folder(&self, id: usize) -> PathBuf {
        self.1.path().join(id.to_string())
    }

    fn start(&self, id: usize) -> Replica<Shop> {
        let config = self.0.config(id).data_dir(self.folder(id));
        shop::builder(Mode::Du)
            .start(config)
            .unwrap()
            .with(patient())
    }

    fn start_all(&self) -> [Replica<Shop>; 3] {
        let replicas = [0, 1, 2].map(|id| self.start(id));
        replicas
            .iter()
            .for_each(|it| _ = it.execute(Add(0, 1)).unwrap());
        replicas
    }

    #[track_caller]
    fn await_problem(&self, id: usize, kind: ProblemKind) {
        eventually(kind.name(), || {
            let status = self.0.admin().status();
            status.is_ok_and(|it| it[id].problems.iter().any(|it| it.kind == kind))
        });
    }
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for file in fs::read_dir(from).unwrap().flatten() {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

fn replace(folder: &Path, with: &Path) {
    fs::remove_dir_all(folder).unwrap();
    fs::rename(with, folder).unwrap();
}

#[test]
fn a_folder_that_is_put_back_stops_its_replica_and_a_new_one_recovers() {
    let (site, old) = (Site::new(), tempfile::tempdir().unwrap());
    let ([first, _second, third], old) = (site.start_all(), old.path().join("copy"));
    third.shutdown();
    copy(&site.folder(2), &old);
    let third = site.start(2);
    // Long enough for its peers to hear of what it has synced.
    for _ in 0..20 {
        third.execute(Add(0, 1)).unwrap();
        std::thread::sleep(Duration::from_millis(50));
    }
    third.shutdown();
    replace(&site.folder(2), &old);

    let third = site.start(2);
    eventually("a stop", || third.failure().is_some());
    assert!(matches!(
        third.failure(),
        Some(Failure::Log(Fatal::RolledBack { .. }))
    ));
    assert_eq!(
        (third.status().role, third.status().leader),
        (Role::Stopped, None)
    );
    assert!(
        third.problems()[0]
            .message
            .contains("put back to an older copy")
    );
    third.shutdown();
    let again = shop::builder(Mode::Du).start(site.0.config(2).data_dir(site.folder(2)));
    assert!(
        again
            .err()
            .unwrap()
            .to_string()
            .contains("put back to an older copy")
    );

    fs::remove_dir_all(site.folder(2)).unwrap();
    assert_eq!(
        (first.execute(Add(0, 1)), site.start(2).execute(Add(0, 1))),
        (Ok(24), Ok(25))
    );
}

#[test]
fn replicas_whose_folders_are_gone_acknowledge_nothing_and_can_be_backed_up() {
    type Loss = fn(&Path);
    let losses: [Loss; 3] = [
        |it| fs::remove_dir_all(it).unwrap(),
        |it| {
            fs::rename(it, it.with_extension("away")).unwrap();
            fs::create_dir(it).unwrap();
        },
        |it| {
            let files = fs::read_dir(it).unwrap().flatten();
            let logs = files.filter(|it| it.file_name().to_string_lossy().starts_with("log"));
            logs.for_each(|it| fs::remove_file(it.path()).unwrap());
        },
    ];
    let site = Site::new();
    let replicas = site.start_all();
    for (id, lose) in losses.iter().enumerate() {
        replicas[id].sync().unwrap();
        lose(&site.folder(id));
    }
    (0..3).for_each(|id| site.await_problem(id, ProblemKind::FolderLost));
    let hasty = replicas[0].with(Options::new().timeout(Duration::from_millis(500)));
    assert!(matches!(
        hasty.execute(Add(0, 1)),
        Err(Error::Unknown(_) | Error::NotApplied(_))
    ));
    assert_eq!(stock(&replicas[1], 0), 3);
    let backup = site
        .0
        .admin()
        .backup_from(htr::ReplicaId(1), site.1.path().join("backup"));
    assert_eq!(backup.unwrap().clock, htr::Clock(3));
}

#[test]
fn a_data_folder_is_for_its_owner_alone_and_older_files_become_so() {
    let site = Site::new();
    let [first, ..] = site.start_all();
    first.shutdown();
    let files = || {
        fs::read_dir(site.folder(0))
            .unwrap()
            .map(|it| it.unwrap().path())
    };
    let mode = |path: PathBuf| {
        (
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            path,
        )
    };
    let open = || Vec::from_iter(files().map(mode).filter(|it| it.0 != 0o600));
    assert_eq!((mode(site.folder(0)).0, open()), (0o700, Vec::new()));
    for file in files().filter(|it| it.extension().is_some_and(|it| it == "htr")) {
        fs::set_permissions(file, fs::Permissions::from_mode(0o644)).unwrap();
    }
    assert_ne!(open(), []);
    site.start(0).shutdown();
    assert_eq!(open(), []);
}

#[test]
fn a_disk_that_is_short_of_space_takes_only_deletions_until_there_is_room() {
    use htr::{Cause, TxResult};
    use htr_paxos::storage::faulty::FaultyDisk;

    let (ports, disks) = (Ports::new(), [0, 1, 2].map(FaultyDisk::new));
    let replicas = [0, 1, 2].map(|id| {
        let config = ports.config(id).filesystem(disks[id].mount());
        shop::builder(Mode::Sm)
            .start(config)
            .unwrap()
            .with(patient())
    });
    let insert = |key| {
        replicas[1].execute_fn(move |shop, tx| -> TxResult<()> {
            shop.notes.insert(tx, key, vec![1]);
            Ok(())
        })
    };
    insert(1).unwrap();
    disks.iter().for_each(|it| it.set_capacity(Some(1 << 20)));
    eventually("a refusal", || {
        replicas[1].execute(Add(0, 0)) == Err(Error::NotApplied(Cause::NoSpace))
    });
    assert_eq!(insert(2), Err(Error::NotApplied(Cause::NoSpace)));
    let removed =
        replicas[1].execute_fn(|shop, tx| -> TxResult<bool> { Ok(shop.notes.remove(tx, &1)?) });
    assert_eq!(removed, Ok(true));
    eventually("a problem", || {
        replicas[1]
            .problems()
            .iter()
            .any(|it| it.kind == ProblemKind::LowSpace)
    });
    disks.iter().for_each(|it| it.set_capacity(None));
    eventually("room", || insert(2).is_ok());
}
