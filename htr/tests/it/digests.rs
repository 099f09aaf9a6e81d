//! Replicas that differ say so.

use std::time::Duration;

use htr::{Clock, Failure, Mode, Never, Replica, Service, Tx, TxResult, Update, Var};
use serde::{Deserialize, Serialize};

use crate::lab::{Site, trio};
use crate::shop::Always;

struct Leaky {
    total: Var<u64>,
    /// Stands for a clock or a `HashMap`'s order: it differs between replicas.
    local: u64,
}

#[derive(Serialize, Deserialize)]
struct Bump {
    deterministic: bool,
}

impl Update<Leaky> for Bump {
    const NAME: &str = "bump";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &Leaky, tx: &mut Tx) -> TxResult<()> {
        let step = if self.deterministic { 1 } else { state.local };
        state.total.update(tx, |total| total + step)?;
        Ok(())
    }
}

/// Two sound commits and a comparison, then an unsound commit and a comparison.
fn failures(locals: [u64; 3], running: usize) -> Vec<Site<Leaky>> {
    let (_, sites) = trio(|id| {
        let service = Service::new(|schema| Leaky {
            total: schema.var("total", 0),
            local: locals[id as usize],
        });
        Replica::builder(service.update::<Bump>()).oracle(Always(Mode::Sm))
    });
    let sites: Vec<_> = sites.into_iter().take(running).collect();
    for bumps in [&[true, true][..], &[false]] {
        let bump = |&deterministic| sites[0].replica.submit(Bump { deterministic });
        let _pending: Vec<_> = bumps.iter().map(bump).collect();
        sites.iter().for_each(Site::settle);
        sites
            .iter()
            .for_each(|site| site.wait(Duration::from_secs(1)));
        sites.iter().chain(&sites).for_each(Site::settle);
    }
    sites
}

#[test]
fn replicas_that_agree_go_on() {
    for site in failures([5, 5, 5], 3) {
        assert!(site.replica.failure().is_none() && site.replica.stats().digest_dispute.is_none());
    }
}

#[test]
fn one_that_differs_from_the_majority_stops_and_names_the_clocks() {
    let sites = failures([5, 6, 5], 3);
    let failures: Vec<_> = sites.iter().map(|site| site.replica.failure()).collect();
    assert!(matches!(
        failures[..],
        [
            None,
            Some(Failure::Diverged {
                after: Clock(2),
                through: Clock(3)
            }),
            None
        ]
    ));
}

#[test]
fn with_no_majority_all_stop_and_report_it() {
    for site in failures([5, 6, 7], 3) {
        let failure = site.replica.failure();
        assert!(matches!(
            failure,
            Some(Failure::Split {
                after: Clock(2),
                through: Clock(3)
            })
        ));
    }
}

#[test]
fn two_that_differ_report_it_while_the_third_is_away() {
    for site in failures([5, 6, 5], 2) {
        assert_eq!(
            (site.replica.stats().digest_dispute).map(|it| (it.after, it.through)),
            Some((Clock(2), Clock(3)))
        );
    }
}
