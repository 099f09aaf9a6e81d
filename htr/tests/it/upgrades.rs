//! A replica never skips what it does not know.

use htr::{Clock, Failure, Mode, Replica, Service};

use crate::lab::{Site, trio};
use crate::shop::{self, Add, Note, Shop, stock};

/// The shop without the transaction `note`, and with its collection under another name.
fn older() -> htr::Builder<Shop> {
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
        let (log, [new, old, _]) = trio(|id| {
            if id == 0 {
                shop::builder(mode)
            } else {
                older()
            }
        });
        let first = new.replica.submit(Add(0, 1));
        let rest = (
            new.replica.submit(Note::default()),
            new.replica.submit(Add(1, 1)),
        );
        new.settle();
        old.settle();
        assert!(first.is_finished() && rest.1.is_finished());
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
    let (_, [new, old, _]) = trio(|id| {
        if id == 0 {
            shop::builder(Mode::Sm)
        } else {
            older()
        }
    });
    let _pending = new.replica.submit(Note::default());
    new.settle();
    old.install_from(&new);
    assert!(
        matches!(old.replica.failure(), Some(Failure::Snapshot(text)) if text.contains("notes"))
    );
}

#[test]
fn a_message_of_a_newer_version_stops_the_replica() {
    let (log, [site, ..]) = trio(|_| shop::builder(Mode::Du));
    log.messages.lock().push((htr::ReplicaId(1), vec![100]));
    site.settle();
    assert!(matches!(
        site.replica.failure(),
        Some(Failure::UnknownMessage)
    ));
}

#[test]
fn updates_past_the_end_of_a_shorter_array_stop_the_replica() {
    let (_, [long, short, _]) = trio(|id| {
        let len = if id == 0 { 8 } else { 4 };
        Replica::builder(Service::new(|schema| schema.array("words", len, |_| 0_u64)))
    });
    let _pending = long.replica.submit_fn(|words, tx| -> htr::TxResult<()> {
        words.set(tx, 7, 1);
        Ok(())
    });
    long.settle();
    short.settle();
    let failure = short.replica.failure();
    assert!(matches!(failure, Some(Failure::UnfitUpdates(text)) if text.contains("words")));
}
