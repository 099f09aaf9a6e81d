//! A replica that differs stops, and no other does, whatever it sends or forgets.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use htr::{Builder, Failure, Mode, Never, Queue, Replica, Service, Tx, TxResult, Update, Var};
use serde::{Deserialize, Serialize};

use crate::lab::{Log, Site, trio};
use crate::shop::Always;

struct Leaky {
    total: Var<u64>,
    jobs: Queue<u64>,
    deviates: bool,
}

/// What only the deviant does.
#[derive(Serialize, Deserialize)]
enum Deviation {
    Commit,
    SkipCommit,
    Push,
    WriteOtherwise,
}

impl Update<Leaky> for Deviation {
    const NAME: &str = "deviation";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &Leaky, tx: &mut Tx) -> TxResult<()> {
        match (self, state.deviates) {
            (Deviation::Commit, false) | (Deviation::SkipCommit, true) => {}
            (Deviation::Push, true) => state.jobs.push(tx, 1),
            (_, deviates) => state.total.set(tx, 1 + u64::from(deviates)),
        }
        Ok(())
    }
}

fn builder(deviates: bool) -> Builder<Leaky> {
    let service = Service::new(move |schema| Leaky {
        total: schema.var("total", 0),
        jobs: schema.queue("jobs"),
        deviates,
    });
    Replica::builder(service.update::<Deviation>()).oracle(Always(Mode::Sm))
}

/// Three replicas, of which the last has just come to differ.
fn deviate(deviation: Deviation) -> (Arc<Log>, [Site<Leaky>; 3]) {
    let (log, sites) = trio(|id| builder(id == 2));
    let _pending = sites[0].replica.submit(deviation);
    sites.iter().for_each(Site::settle);
    (log, sites)
}

fn compare(sites: &[Site<Leaky>]) {
    sites
        .iter()
        .for_each(|site| site.wait(Duration::from_secs(1)));
    (0..3).for_each(|_| sites.iter().for_each(Site::settle));
}

fn replay(log: &Arc<Log>, id: u64, deviates: bool) -> Site<Leaky> {
    let site = Site::new(log, id, builder(deviates));
    site.replaying.store(true, Relaxed);
    site.settle();
    site.replaying.store(false, Relaxed);
    site
}

#[track_caller]
fn assert_only_the_last_has_stopped(sites: &[Site<Leaky>]) {
    let failures: Vec<_> = sites.iter().map(|site| site.replica.failure()).collect();
    let is_so = matches!(failures[..], [None, None, Some(Failure::Diverged { .. })]);
    assert!(is_so, "{failures:?}");
}

#[test]
fn a_descriptor_that_fits_only_the_deviant_stops_no_other_replica() {
    for deviation in [Deviation::Commit, Deviation::Push] {
        let (log, sites) = deviate(deviation);
        let _pending = sites[2].replica.submit_fn(|state, tx| -> TxResult<()> {
            state.jobs.pop(tx)?;
            state.total.set(tx, 9);
            Ok(())
        });
        sites[2].settle();
        compare(&sites);
        assert_only_the_last_has_stopped(&sites);
        assert!(replay(&log, 9, false).replica.failure().is_none());
    }
}

#[test]
fn old_reports_are_not_judged_by_later_members() {
    let (log, sites) = deviate(Deviation::WriteOtherwise);
    compare(&sites);
    assert_only_the_last_has_stopped(&sites);
    log.removed.lock().push(1);
    assert!(replay(&log, 9, false).replica.failure().is_none());
}

#[test]
fn a_snapshot_inside_a_round_does_not_hide_a_difference() {
    for deviation in [Deviation::WriteOtherwise, Deviation::SkipCommit] {
        let (log, sites) = deviate(deviation);
        sites[0].wait(Duration::from_secs(1));
        assert!(sites[2].deliver());
        let restarted = Site::new(&log, 9, builder(true));
        restarted.install_from(&sites[2]);
        (0..2).for_each(|_| sites.iter().for_each(Site::settle));
        assert_only_the_last_has_stopped(&sites);

        let [first, second, _] = sites;
        let sites = [first, second, restarted];
        compare(&sites);
        assert_only_the_last_has_stopped(&sites);
    }
}

#[test]
fn two_that_differ_by_a_commit_both_show_it_while_the_third_is_away() {
    for deviation in [Deviation::Commit, Deviation::SkipCommit] {
        let (_, sites) = deviate(deviation);
        compare(&sites[1..]);
        for site in &sites[1..] {
            assert!(site.replica.stats().digest_dispute.is_some());
        }
    }
}

#[test]
fn a_round_that_all_replay_without_reports_is_held_again() {
    let (log, sites) = deviate(Deviation::WriteOtherwise);
    sites[0].wait(Duration::from_secs(1));
    // The lab would take the former processes' messages for those of the new ones.
    log.messages
        .lock()
        .iter_mut()
        .for_each(|(sender, _)| sender.0 = 9);
    let sites = [0, 1, 2].map(|id| replay(&log, id, id == 2));
    compare(&sites);
    assert_only_the_last_has_stopped(&sites);
}
