//! What one replica promises when an operator wants to skip a request.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use htr::sans_io::{self, Fate, Position, SkipStep};
use htr::{Cause, Clock, Error, Mode, Slot};

use crate::lab::{Folder, Log, Site, result, sealed_local_file};
use crate::shop::{self, Add, Shop};

/// In the lab the first request follows the announcement.
const REQUEST: Position = Position {
    slot: Slot(2),
    index: 0,
};

fn start(log: &Arc<Log>, folder: &Folder) -> Site<Shop> {
    Site::in_folder(log, 0, shop::builder(Mode::Sm), Some(folder)).unwrap()
}

fn step(site: &Site<Shop>, step: SkipStep) -> Fate {
    sans_io::skip(&site.replica, REQUEST, step).unwrap()
}

#[test]
fn a_finished_request_cannot_be_skipped_even_before_it_is_replayed() {
    let (log, folder) = Default::default();
    let site = start(&log, &folder);
    let pending = site.replica.submit(Add(0, 1));
    site.settle();
    assert_eq!(
        (result(pending), step(&site, SkipStep::Hold)),
        (Ok(1), Fate::Finished)
    );
    let restarted = start(&log, &folder);
    assert_eq!(
        step(&restarted, SkipStep::Skip),
        Fate::FinishedBeforeRestart
    );
    restarted.settle();
    assert_eq!(restarted.replica.clock(), Clock(1));
}

#[test]
fn a_replica_that_lost_its_note_with_the_power_promises_nothing_until_it_has_tried_the_request() {
    let (log, folder) = Default::default();
    let site = start(&log, &folder);
    let pending = site.replica.submit(Add(0, 1));
    site.settle();
    assert_eq!(result(pending), Ok(1));

    let restarted = start(&log, &Folder::default());
    for asked in [SkipStep::Ask, SkipStep::Hold] {
        assert_eq!(step(&restarted, asked), Fate::Unreached);
    }
    restarted.settle();
    assert_eq!(restarted.replica.clock(), Clock(1));
}

#[test]
fn a_skip_binds_a_replica_that_has_not_reached_the_request_and_outlives_its_process() {
    let (log, folder) = Default::default();
    let site = start(&log, &folder);
    assert_eq!(step(&site, SkipStep::Skip), Fate::Skipped);
    let pending = site.replica.submit(Add(0, 1));
    site.settle();
    assert_eq!(result(pending), Err(Error::NotApplied(Cause::Cancelled)));

    let restarted = start(&log, &Arc::new(folder.lock().clone().into()));
    restarted.settle();
    assert_eq!(restarted.replica.clock(), Clock(0));
}

#[test]
fn the_log_with_a_skipped_request_is_given_up_before_the_skip_is_answered() {
    let (log, folder): (Arc<Log>, Folder) = Default::default();
    // No mark, stop, replay or running request; two crashes in `REQUEST`; no rulings.
    let note = [0_u8, 0, 0, 0, 1, 2, 0, 2, 0];
    folder
        .lock()
        .insert(sans_io::LocalFile::Progress, sealed_local_file(&note));
    let site = start(&log, &folder);
    let _held = site.replica.submit(Add(0, 1));
    site.settle();
    assert_eq!(sans_io::stalled(&site.replica), Some(REQUEST));
    assert_eq!(step(&site, SkipStep::Hold), Fate::Unfinished);
    assert!(!log.is_forgotten.load(Relaxed));
    assert_eq!(step(&site, SkipStep::Skip), Fate::Skipped);
    assert!(log.is_forgotten.load(Relaxed));
}
