//! A cluster changes its program one replica at a time, step by step in the lab.

use std::sync::Arc;
use std::time::Duration;

use htr::sans_io;
use htr::{Builder, Cause, Clock, Error, Failure, Mode, Replica, ReplicaId, Service};

use crate::bank::{Balance, v1, v2, v3};
use crate::lab::{Folder, Log, Site, result, trio};
use crate::shop::{self, Add, Always, MODES, Note, Shop, stock};

/// A site of any program.
trait Member {
    fn act(&self) -> bool;
    fn ring(&self, after: Duration);
}

impl<S: Send + Sync + 'static> Member for Site<S> {
    fn act(&self) -> bool {
        self.step() || self.deliver()
    }

    fn ring(&self, after: Duration) {
        self.wait(after);
    }
}

fn settle(members: &[&dyn Member]) {
    while members.iter().filter(|it| it.act()).count() > 0 {}
}

/// Lets so many seconds pass, in which the members poll each other and compare their digests.
fn pass(seconds: u32, members: &[&dyn Member]) {
    for _ in 0..seconds {
        settle(members);
        members[0].ring(Duration::from_secs(1));
        members.iter().for_each(|it| it.ring(Duration::ZERO));
    }
    settle(members);
}

fn in_mode<S: Send + Sync + 'static>(service: Service<S>, mode: Mode) -> Builder<S> {
    Replica::builder(service).oracle(Always(mode))
}

fn deposit(site: &Site<v1::Bank>, account: u32, cents: i32) -> i32 {
    let pending = site.replica.submit(v1::Deposit { account, cents });
    site.settle();
    result(pending).unwrap()
}

fn balance<S: Send + Sync + 'static>(site: &Site<S>, account: u32) -> i64
where
    Balance: htr::Query<S, Output: Into<i64>>,
{
    let pending = site.replica.submit(Balance(account));
    site.settle();
    result(pending).unwrap().into()
}

#[track_caller]
fn assert_sound<S>(site: &Site<S>) {
    assert_eq!(sans_io::problem(&site.replica), None);
}

fn incompatibility<S>(site: &Site<S>) -> String {
    match site.replica.failure() {
        Some(Failure::Incompatible(reason)) => reason,
        other => panic!("{other:?}"),
    }
}

#[test]
fn after_an_everyday_change_a_new_replica_serves_what_the_old_types_can_hold() {
    for mode in MODES {
        let (log, [_, b, c]) = trio(|_| in_mode(v1::service(), mode));
        deposit(&b, 1, 5);
        let a = Site::new(&log, 0, in_mode(v2::service(), mode));
        let plain = v2::Deposit {
            account: 1,
            cents: 2,
            ..Default::default()
        };
        let with_memo = v2::Deposit {
            memo: "rent".into(),
            ..plain
        };
        let (plain, with_memo) = (a.replica.submit(plain), a.replica.submit(with_memo));
        pass(2, &[&a, &b, &c]);
        assert_eq!((result(plain), deposit(&c, 1, 1)), (Ok(7), 8));
        pass(2, &[&a, &b, &c]);
        assert!(!with_memo.is_finished());
        assert_eq!(balance(&a, 1), 8);
        assert_sound(&c);

        let b = Site::new(&log, 1, in_mode(v2::service(), mode));
        pass(3, &[&a, &b, &c]);
        assert_eq!(result(with_memo), Ok(10));
        let account = b.replica.read(|bank, view| bank.accounts.get(view, &1));
        assert_eq!(
            account.map(|it| (it.owner, it.memo)),
            Some(("no. 1".into(), "rent".into()))
        );
        [&a, &b].into_iter().for_each(assert_sound);
        assert!(incompatibility(&c).contains("switched to another program"));
    }
}

#[test]
fn subscriptions_on_the_new_program_go_on_through_its_switch() {
    let (log, [_, b, c]) = trio(|_| in_mode(v1::service(), Mode::Du));
    deposit(&b, 1, 5);
    let mut on_old = c.replica.subscribe(Balance(1));
    let a = Site::new(&log, 0, in_mode(v2::service(), Mode::Du));
    let mut on_new = a.replica.subscribe(Balance(1));
    pass(2, &[&a, &b, &c]);
    assert_eq!(on_new.take_ready(), Some(Ok(5)));
    deposit(&b, 1, 1);
    pass(1, &[&a, &b, &c]);
    assert_eq!(
        (on_old.take_ready(), on_new.take_ready()),
        (Some(Ok(6)), Some(Ok(6)))
    );

    let b = Site::new(&log, 1, in_mode(v2::service(), Mode::Du));
    let (account, cents, memo) = (1, 2, "rent".into());
    let _deposit = b.replica.submit(v2::Deposit {
        account,
        cents,
        memo,
    });
    pass(3, &[&a, &b, &c]);
    assert_eq!(on_new.take_ready(), Some(Ok(8)));
    let stopped = on_old.take_ready().unwrap().unwrap_err().to_string();
    assert!(stopped.contains("switched to another program"), "{stopped}");

    // A program that migrates the data gives its first result after its switch.
    let c = Site::new(&log, 2, in_mode(v3::service(), Mode::Du));
    let mut migrated = c.replica.with(shop::patient()).subscribe(Balance(1));
    pass(2, &[&a, &b, &c]);
    assert_eq!(migrated.take_ready(), None);
    let b = Site::new(&log, 1, in_mode(v3::service(), Mode::Du));
    pass(5, &[&a, &b, &c]);
    assert_eq!(migrated.take_ready(), Some(Ok(8)));
    let _deposit = b.replica.submit(v3::Deposit { account, cents });
    pass(1, &[&b, &c]);
    assert_eq!(migrated.take_ready(), Some(Ok(10)));
}

#[test]
fn an_everyday_switch_that_nobody_needs_waits_a_minute_for_the_old_replica() {
    let (log, [_, _, c]) = trio(|_| in_mode(v1::service(), Mode::Du));
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v2::service(), Mode::Du)));
    pass(50, &[&a, &b, &c]);
    assert_eq!(deposit(&c, 1, 1), 1);
    pass(15, &[&a, &b, &c]);
    assert_sound(&a);
    assert!(c.replica.failure().is_some());
}

#[test]
fn a_migration_happens_once_at_one_clock_and_a_run_in_flight_is_not_lost() {
    for mode in MODES {
        let (log, [_, _, c]) = trio(|_| in_mode(v1::service(), mode));
        deposit(&c, 1, 5);
        let a = Site::new(&log, 0, in_mode(v3::service(), mode));
        let waiting = a.replica.submit(v3::Deposit {
            account: 1,
            cents: 1,
        });
        pass(3, &[&a, &c]);
        assert!(sans_io::problem(&a.replica).unwrap().contains("majority"));
        assert_eq!(deposit(&c, 1, 2), 7);

        let b = Site::new(&log, 1, in_mode(v3::service(), mode));
        pass(3, &[&a, &b, &c]);
        assert_eq!(result(waiting), Ok(8));
        assert!(incompatibility(&c).contains("mills"));
        // A replica that was away takes the hand-over from the log, and so does a restarted one.
        let [b, c] = [1, 2].map(|id| Site::new(&log, id, in_mode(v3::service(), mode)));
        pass(3, &[&a, &b, &c]);
        for site in [&a, &b, &c] {
            assert_eq!((balance(site, 1), site.replica.clock()), (8, Clock(3)));
            assert_sound(site);
        }
    }
}

#[test]
fn a_request_that_falls_into_a_hand_over_is_applied_nowhere() {
    let (log, [_, _, c]) = trio(|_| in_mode(v1::service(), Mode::Sm));
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v3::service(), Mode::Sm)));
    let is_freezing = || {
        log.messages
            .lock()
            .iter()
            .any(|(_, it)| it.starts_with(&[7, 0]))
    };
    while !is_freezing() {
        assert!(a.act() | b.act() | c.act());
    }
    let late = c.replica.submit(v1::Deposit {
        account: 1,
        cents: 5,
    });
    c.work();
    pass(2, &[&c, &a, &b]);
    assert!(matches!(
        result(late),
        Err(Error::NotApplied(Cause::Stopped(_)))
    ));
    assert_eq!(balance(&a, 1), 0);
}

#[test]
fn a_deploy_is_taken_back_before_the_switch() {
    let (log, [_, b, c]) = trio(|_| in_mode(v1::service(), Mode::Sm));
    let folder = Folder::default();
    let a = Site::in_folder(&log, 0, in_mode(v3::service(), Mode::Sm), Some(&folder)).unwrap();
    deposit(&b, 1, 5);
    pass(3, &[&a, &b, &c]);
    let a = Site::in_folder(&log, 0, in_mode(v1::service(), Mode::Sm), Some(&folder)).unwrap();
    // What replica 0 said before must not make a majority with replica 1.
    let b = Site::new(&log, 1, in_mode(v3::service(), Mode::Sm));
    pass(3, &[&a, &b, &c]);
    assert_eq!(deposit(&a, 1, 1), 6);
    assert_sound(&c);
}

#[test]
fn a_migration_that_fails_leaves_the_old_program_in_force() {
    let (log, [_, _, c]) = trio(|_| in_mode(v1::service(), Mode::Du));
    deposit(&c, 4, v3::UNCONVERTIBLE);
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v3::service(), Mode::Du)));
    pass(5, &[&a, &b, &c]);
    assert_eq!(deposit(&c, 4, 1), -12);
    let refused = a.replica.submit(Balance(4));
    a.settle();
    let reason = result(refused).unwrap_err().to_string();
    assert!(
        reason.contains("mills") && reason.contains("unlucky"),
        "{reason}"
    );

    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v3::service(), Mode::Du)));
    pass(3, &[&a, &b, &c]);
    assert_eq!(balance(&b, 4), -12);
}

#[test]
fn a_hand_over_that_nobody_takes_is_given_up() {
    let (log, [_, _, c]) = trio(|_| in_mode(v1::service(), Mode::Du));
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v3::service(), Mode::Du)));
    while sans_io::problem(&c.replica).is_none() {
        assert!(a.act() | b.act() | c.act());
    }
    let waiting = c.replica.submit(v1::Deposit {
        account: 1,
        cents: 5,
    });
    pass(4, &[&c]);
    assert!(!waiting.is_finished());
    pass(3, &[&c]);
    assert_eq!(result(waiting), Ok(5));
}

/// All stop with one request in the log that none has applied, and start as version 3.
fn stop_all_with_a_tail(cleanly: [bool; 3]) -> (Arc<Log>, [Site<v3::Bank>; 3]) {
    let (log, folders) = (Arc::default(), [(); 3].map(|()| Folder::default()));
    let old = [0, 1, 2].map(|id| {
        let builder = in_mode(v1::service(), Mode::Sm);
        Site::in_folder(&log, id, builder, Some(&folders[id as usize])).unwrap()
    });
    deposit(&old[0], 1, 5);
    old.iter().for_each(Site::settle);
    let _unanswered = old[0].replica.submit(v1::Deposit {
        account: 1,
        cents: 100,
    });
    old[0].work();
    let new = [0, 1, 2].map(|id| {
        assert!(!cleanly[id] || sans_io::begin_stop(&old[id].replica));
        let snapshot = old[id].snapshot().unwrap();
        let builder = in_mode(v3::service(), Mode::Sm);
        let site = Site::in_folder(&log, id as u64, builder, Some(&folders[id])).unwrap();
        site.install_at(&old[id], &snapshot);
        site
    });
    pass(3, &[&new[0], &new[1], &new[2]]);
    (log, new)
}

#[test]
fn after_a_clean_stop_of_all_a_request_that_nobody_acknowledged_is_void() {
    for site in &stop_all_with_a_tail([true; 3]).1 {
        assert_eq!(balance(site, 1), 5);
        assert_sound(site);
    }
}

#[test]
fn after_a_crash_such_a_request_stops_the_new_program_and_the_old_one_gets_past_it() {
    let (log, sites) = stop_all_with_a_tail([true, false, true]);
    let reason = incompatibility(&sites[0]);
    assert!(
        reason.contains("`deposit`") && reason.contains("previous program"),
        "{reason}"
    );

    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v3::service(), Mode::Sm)));
    let c = Site::new(&log, 2, in_mode(v1::service(), Mode::Sm));
    pass(3, &[&a, &b, &c]);
    assert_eq!(balance(&a, 1), 105);
}

#[test]
fn what_a_removed_member_may_have_acknowledged_is_never_void() {
    let (log, folders) = (Arc::default(), [(); 3].map(|()| Folder::default()));
    let old = [0, 1, 2].map(|id| {
        let builder = in_mode(v1::service(), Mode::Sm);
        Site::in_folder(&log, id, builder, Some(&folders[id as usize])).unwrap()
    });
    old.iter().for_each(Site::settle);
    let snapshot = old[0].snapshot().unwrap();
    assert!(old[..2].iter().all(|it| sans_io::begin_stop(&it.replica)));
    deposit(&old[2], 1, 5);
    log.removed.lock().push(2);
    let [a, b] = [0, 1].map(|id| {
        let builder = in_mode(v3::service(), Mode::Sm);
        let site = Site::in_folder(&log, id as u64, builder, Some(&folders[id])).unwrap();
        site.install_at(&old[id], &snapshot);
        site
    });
    pass(3, &[&a, &b]);
    assert!(incompatibility(&a).contains("previous program"));
}

#[test]
fn a_changed_rule_is_blamed_by_the_digests_in_the_log() {
    let (log, [a, b, c]) = trio(|_| in_mode(v1::service(), Mode::Sm));
    deposit(&a, 1, 5);
    pass(2, &[&a, &b, &c]);
    let builder = in_mode(v1::with(0, 1), Mode::Sm);
    let changed = Site::in_folder(&log, 0, builder, Some(&Folder::default())).unwrap();
    changed.settle();
    let failure = changed.replica.failure().unwrap();
    assert!(matches!(
        failure,
        Failure::ProgramChanged {
            through: Clock(1),
            ..
        }
    ));
    assert!(!failure.to_string().contains("empty"));
}

/// Takes the announcements out of a log, which leaves what the first release would have written.
fn of_the_first_release(log: &Log) -> Arc<Log> {
    let (old, mut messages) = (Arc::<Log>::default(), log.messages.lock().clone());
    messages.retain(|(_, message)| !message.starts_with(&[4, 0]));
    *old.messages.lock() = messages;
    old
}

#[test]
fn data_of_the_first_release_is_migrated_by_the_service_that_wrote_it() {
    let (log, [a, ..]) = trio(|_| in_mode(v1::service(), Mode::Sm));
    deposit(&a, 1, 5);
    let log = of_the_first_release(&log);
    let unaided = Site::new(&log, 0, in_mode(v3::service(), Mode::Sm));
    unaided.settle();
    assert!(incompatibility(&unaided).contains("Service::first_release"));

    let aided = || in_mode(v3::service().first_release(v1::service()), Mode::Sm);
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, aided()));
    pass(3, &[&a, &b]);
    assert_eq!(balance(&b, 1), 5);
}

#[test]
fn arguments_of_the_first_release_that_no_longer_decode_are_never_rolled_back() {
    let (log, [a, ..]) = trio(|_| in_mode(v1::service(), Mode::Sm));
    deposit(&a, 1, 5);
    let (log, folder) = (of_the_first_release(&log), Folder::default());
    let changed =
        Site::in_folder(&log, 0, in_mode(v2::service(), Mode::Sm), Some(&folder)).unwrap();
    let refused = changed.replica.submit(Balance(1));
    changed.settle();
    let reason = result(refused).unwrap_err().to_string();
    assert!(
        reason.contains("`deposit` in slot 1 has arguments"),
        "{reason}"
    );

    let right = Site::in_folder(&log, 0, in_mode(v1::service(), Mode::Sm), Some(&folder)).unwrap();
    assert_eq!(balance(&right, 1), 5);
}

#[test]
fn snapshots_keep_the_old_format_until_every_member_has_left_the_first_release() {
    let (log, [a, ..]) = trio(|_| in_mode(v1::service(), Mode::Du));
    deposit(&a, 1, 5);
    let log = of_the_first_release(&log);
    let [a, b] = [0, 1].map(|id| Site::new(&log, id, in_mode(v1::service(), Mode::Du)));
    pass(3, &[&a, &b]);
    assert_eq!(a.snapshot().unwrap()[0], 1);
    assert!(
        log.messages
            .lock()
            .iter()
            .all(|(_, message)| message[0] <= 5)
    );
    let c = Site::new(&log, 2, in_mode(v1::service(), Mode::Du));
    pass(3, &[&a, &b, &c]);
    assert_eq!(a.snapshot().unwrap()[0], 2);
}

/// The shop without the transaction `note`, and with its collection under another name.
fn older_shop() -> Builder<Shop> {
    let service = Service::new(|schema| Shop {
        stock: schema.array("stock", 8, |_| 0),
        orders: schema.queue("orders"),
        notes: schema.map("memos"),
    });
    Replica::builder(service.update::<Add>())
}

#[test]
fn an_unknown_transaction_or_collection_stops_the_replica_until_an_upgrade() {
    for (mode, named) in [
        (Mode::Sm, "transaction `note`"),
        (Mode::Du, "collection `notes`"),
    ] {
        let (log, [new, ..]) = trio(|_| shop::builder(mode));
        let _first = new.replica.submit(Add(0, 1));
        let _rest = (
            new.replica.submit(Note::default()),
            new.replica.submit(Add(1, 1)),
        );
        new.settle();
        // With a catalogue it is noticed at once, and without one where the name is first used.
        let old = Site::new(&log, 1, older_shop());
        old.settle();
        assert!(incompatibility(&old).contains("collection `notes`"));
        let log = of_the_first_release(&log);
        let old = Site::new(&log, 1, older_shop());
        old.settle();
        assert!(old.replica.failure().unwrap().to_string().contains(named));
        assert_eq!((old.replica.clock(), stock(&old.replica, 1)), (Clock(1), 0));

        let upgraded = Site::new(&log, 1, shop::builder(mode));
        upgraded.settle();
        assert_eq!(
            (upgraded.replica.clock(), stock(&upgraded.replica, 1)),
            (Clock(3), 1)
        );
    }
}

#[test]
fn a_snapshot_with_an_unknown_collection_is_refused_by_name() {
    let (log, [new, ..]) = trio(|_| shop::builder(Mode::Sm));
    let old = Site::new(&log, 1, older_shop());
    old.install_from(&new);
    assert!(incompatibility(&old).contains("notes"));
}

#[test]
fn a_message_of_a_newer_version_stops_the_replica() {
    let (log, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    log.messages.lock().push((ReplicaId(1), vec![100]));
    site.settle();
    assert!(matches!(
        site.replica.failure(),
        Some(Failure::UnknownMessage)
    ));
}

#[test]
fn updates_past_the_end_of_a_shorter_array_stop_the_replica() {
    let words =
        |len| Replica::builder(Service::new(|schema| schema.array("words", len, |_| 0_u64)));
    let (log, [long, ..]) = trio(|_| words(8));
    let _pending = long.replica.submit_fn(|words, tx| -> htr::TxResult<()> {
        words.set(tx, 7, 1);
        Ok(())
    });
    long.settle();
    let short = Site::new(&of_the_first_release(&log), 1, words(4));
    short.settle();
    let failure = short.replica.failure();
    assert!(matches!(failure, Some(Failure::UnfitUpdates(text)) if text.contains("words")));
}

#[test]
fn a_backup_of_a_replica_that_has_applied_nothing_has_its_catalogue() {
    let site = Site::new(&Arc::default(), 0, in_mode(v3::service(), Mode::Du));
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, site.backup()).unwrap();
    // A backup of the first release has none, so it cannot be dumped.
    htr::admin::dump(file.path(), Some("mills"), Vec::new()).unwrap();
}
