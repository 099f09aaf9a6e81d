//! Snapshots and restarts, as requests and readers see them.

use std::time::Duration;

use htr::admin::Admin;
use htr::{
    Cause, Clock, Error, Failure, Mode, Never, Options, Replica, ReplicaId, Service, Settings, Tx,
    TxResult, Update,
};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::lab::{result, trio};
use crate::shop::{self, Add, Always, MODES, Order, Ports, Serve, Shop, patient, stock};

#[test]
fn a_snapshot_that_overtakes_requests_gives_each_a_result_or_unknown() {
    let (_, [slow, fast, _]) = trio(|_| shop::builder(Mode::Du));
    let (overtaken, waiting) = (slow.replica.submit(Add(0, 1)), slow.replica.submit(Serve));
    slow.work();
    let _order = fast.replica.submit(Order(5));
    fast.settle();
    let later = slow.replica.submit(Add(1, 1));
    slow.work();
    slow.install_from(&fast);
    slow.settle();
    assert_eq!(result(overtaken), Err(Error::Unknown(Cause::Overtaken)));
    assert_eq!((result(waiting), result(later)), (Ok(5), Ok(1)));
    assert_eq!(stock(&slow.replica, 0), 1);
}

#[test]
fn a_reader_finishes_on_its_own_snapshot_when_another_is_installed() {
    let (_, [slow, fast, _]) = trio(|_| shop::builder(Mode::Du));
    let _write = fast.replica.submit(Add(0, 1));
    fast.settle();
    let seen = slow.replica.read(|shop, view| {
        slow.install_from(&fast);
        shop.stock.get(view, 0)
    });
    assert_eq!((seen, stock(&slow.replica, 0)), (0, 1));
}

#[test]
fn a_restored_replica_certifies_older_descriptors_like_the_others() {
    let (_, [origin, source, restored]) = trio(|_| shop::builder(Mode::Du));
    let _pending = [0, 0, 1].map(|item| origin.replica.submit(Add(item, 1)));
    origin.work();
    source.deliver();
    restored.install_from(&source);
    for site in [&source, &restored] {
        site.settle();
        let replica = &site.replica;
        assert_eq!(
            (replica.clock(), stock(replica, 0), stock(replica, 1)),
            (Clock(2), 1, 1)
        );
    }
}

#[test]
fn a_key_inserted_and_deleted_behind_a_reader_aborts_it_everywhere() {
    let (_, [reader, writer, restored]) = trio(|_| shop::builder(Mode::Du));
    for insert in [true, false] {
        let _pending = writer.replica.submit_fn(move |shop, tx| -> TxResult<()> {
            if insert {
                shop.notes.insert(tx, 4, vec![]);
            } else {
                shop.notes.remove(tx, &4)?;
            }
            Ok(())
        });
        writer.settle();
    }
    restored.install_from(&writer);
    let _pending = reader.replica.submit_fn(|shop, tx| -> TxResult<()> {
        let absent = !shop.notes.contains_key(tx, &4)?;
        shop.stock.set(tx, 0, absent.into());
        Ok(())
    });
    reader.work();
    for site in [&reader, &writer, &restored] {
        while site.deliver() {}
        assert_eq!(
            (site.replica.clock(), stock(&site.replica, 0)),
            (Clock(2), 0)
        );
    }
}

#[test]
fn a_cluster_on_disk_restarts_whole_and_refills_a_wiped_replica() {
    let (ports, folder) = (Ports::new(), tempfile::tempdir().unwrap());
    let start = |id: usize| {
        let mut settings = Settings::default();
        (
            settings.snapshot_interval_bytes,
            settings.retained_bytes_max,
        ) = (2000, 1000);
        let config = ports
            .config(id)
            .data_dir(folder.path().join(id.to_string()));
        let replica = shop::builder(MODES[id % 2]).start(config.settings(settings));
        replica.unwrap().with(patient())
    };
    for life in 1..=3 {
        if life == 3 {
            std::fs::remove_dir_all(folder.path().join("1")).unwrap();
        }
        let replicas = [0, 1, 2].map(start);
        for round in 0..90 {
            replicas[round % 3].execute(Add(0, 1)).unwrap();
        }
        for replica in &replicas {
            replica.sync().unwrap();
            assert_eq!(stock(replica, 0), 90 * life);
        }
        shop::eventually("a snapshot", || replicas[0].status().snapshot.is_some());
    }
}

#[test]
fn without_a_majority_updates_fail_by_their_deadline_and_reads_go_on() {
    let ports = Ports::new();
    let mut replicas = ports.start_all();
    replicas[0].execute(Add(0, 1)).unwrap();
    let client = ports.client();
    assert_eq!(client.execute(Add(0, 1)), Ok(2));
    replicas.truncate(1);

    let hasty = htr::Options::new().timeout(std::time::Duration::from_millis(300));
    let timed_out = |result| matches!(result, Err(Error::Unknown(_) | Error::NotApplied(_)));
    assert!(timed_out(replicas[0].with(hasty).execute(Add(0, 1))));
    assert!(timed_out(client.with(hasty).execute(Add(0, 1))));
    assert_eq!(
        replicas[0].with(hasty).sync(),
        Err(Error::NotApplied(Cause::TimedOut))
    );
    assert_eq!(replicas[0].execute(shop::Stock(0)), Ok(2));
    assert_eq!(client.execute(shop::Stock(0)), Ok(2));
}

#[test]
fn a_replica_writes_the_backup_that_it_describes() {
    let replica = shop::local(Mode::Du);
    replica.execute(Add(0, 1)).unwrap();
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let info = replica.backup(&mut file).unwrap();
    assert_eq!(info.clock, Clock(1));
    assert_eq!(htr::admin::verify_backup(file.path()).unwrap(), info);

    let never = Options::new().after(Clock(2)).timeout(Duration::ZERO);
    let error = replica.with(never).backup(Vec::new()).unwrap_err();
    let error = error.downcast::<Error>().unwrap();
    assert_eq!(error, Error::NotApplied(Cause::TimedOut));
}

/// Stands for a log that takes a while to replay.
#[derive(Serialize, Deserialize)]
struct Dawdle;

impl Update<Shop> for Dawdle {
    const NAME: &str = "dawdle";
    type Output = ();
    type Error = Never;

    fn run(&self, shop: &Shop, tx: &mut Tx) -> TxResult<()> {
        std::thread::sleep(Duration::from_millis(20));
        shop.orders.push(tx, 0);
        Ok(())
    }
}

/// Commits 40 times on three replicas, crashes them all, and restarts the first with `service`.
fn restart_alone(service: Service<Shop>) -> (TempDir, Replica<Shop>, Admin) {
    let (ports, folder) = (Ports::new(), tempfile::tempdir().unwrap());
    let start = |id: usize, service| {
        let config = ports
            .config(id)
            .data_dir(folder.path().join(id.to_string()));
        let builder = Replica::builder(service).oracle(Always(Mode::Sm));
        builder.start(config).unwrap().with(patient())
    };
    let replicas = [0, 1, 2].map(|id| start(id, shop::service().update::<Dawdle>()));
    (0..40).for_each(|_| replicas[0].execute(Dawdle).unwrap());
    replicas.into_iter().for_each(shop::crash);
    let survivor = start(0, service);
    // The other ports close here and refuse at once, so the administrator does not wait for them.
    (folder, survivor, ports.admin())
}

#[test]
fn a_backup_from_a_restarted_survivor_holds_what_its_log_has_noted() {
    let (folder, survivor, admin) = restart_alone(shop::service().update::<Dawdle>());
    let info = admin.backup_from(ReplicaId(0), folder.path().join("backup"));
    shop::eventually("the replay", || survivor.clock() >= Clock(39));
    let clock = info.unwrap().clock;
    assert!(clock >= Clock(39), "the backup ends at {clock}");
}

#[test]
fn a_survivor_that_stops_in_its_replay_gives_no_backup() {
    let (folder, survivor, admin) = restart_alone(shop::service());
    let path = folder.path().join("backup");
    let info = admin.backup_from(ReplicaId(0), &path);
    let failure = survivor.wait_until_stopped();
    assert!(matches!(failure, Failure::UnknownTransaction(_)));
    assert!(info.is_err() && !path.exists(), "{info:?}");
}

#[test]
fn a_status_tells_a_clock_that_the_replay_will_still_raise() {
    let (_folder, _survivor, admin) = restart_alone(shop::service().update::<Dawdle>());
    shop::eventually("a status with no problem", || {
        let status = admin.status().unwrap().remove(0);
        let is_final = status.clock >= Some(Clock(39));
        assert!(is_final || status.problem.is_some(), "{status:?}");
        status.problem.is_none()
    });
}
