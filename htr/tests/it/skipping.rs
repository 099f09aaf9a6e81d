//! What one replica promises when an operator wants to skip a request.

use std::sync::Arc;

use htr::sans_io::{self, Fate, Position, SkipStep};
use htr::{Cause, Clock, Error, Mode, Slot};

use crate::lab::{Folder, Log, Site, result};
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
fn a_hold_binds_a_replica_that_has_not_reached_the_request_and_outlives_its_process() {
    for (ending, clock) in [(SkipStep::Release, 1), (SkipStep::Skip, 0)] {
        let (log, folder) = Default::default();
        let site = start(&log, &folder);
        assert_eq!(step(&site, SkipStep::Hold), Fate::Unfinished);
        let pending = site.replica.submit(Add(0, 1));
        site.settle();
        assert!(!pending.is_finished());
        let restarted = start(&log, &Arc::new(folder.lock().clone().into()));
        restarted.settle();
        assert_eq!(sans_io::stalled(&restarted.replica), Some(REQUEST));

        step(&site, ending);
        site.settle();
        assert_eq!(site.replica.clock(), Clock(clock));
        let cancelled = Err(Error::NotApplied(Cause::Cancelled));
        assert_eq!(result(pending), if clock == 1 { Ok(1) } else { cancelled });
    }
}
