//! One body gives one result in both modes, and no value can overflow a stack.

use htr::{Cause, Error, Never, Replica, Service, Tx, TxResult, Update, Var};
use serde::{Deserialize, Serialize};

use crate::lab::{result, trio};
use crate::shop::{Always, MODES};

#[derive(Default, Serialize, Deserialize)]
struct Chain(Option<Box<Chain>>);

fn chain(links: usize) -> Chain {
    (0..links).fold(Chain(None), |rest, _| Chain(Some(Box::new(rest))))
}

#[derive(Serialize, Deserialize)]
enum Job {
    Echo {
        #[serde(skip)]
        lost: u32,
        kept: u32,
    },
    Carry(Chain),
    Store(usize),
    Sparse(Sparse),
}

#[derive(Serialize, Deserialize)]
struct Sparse {
    #[serde(skip_serializing_if = "Option::is_none")]
    number: Option<u32>,
}

impl Update<Var<Chain>> for Job {
    const NAME: &str = "job";
    type Output = u32;
    type Error = Never;

    fn run(&self, stored: &Var<Chain>, tx: &mut Tx) -> TxResult<u32> {
        stored.set(
            tx,
            if let Job::Store(links) = self {
                chain(*links)
            } else {
                chain(1)
            },
        );
        Ok(if let Job::Echo { lost, kept } = self {
            lost + kept
        } else {
            0
        })
    }
}

/// The result in both modes, and how many messages each put in the log.
fn run(job: impl Fn() -> Job) -> (Result<u32, Error>, [usize; 2]) {
    let [du, sm] = MODES.map(|mode| {
        let service = || Service::new(|schema| schema.var("chain", chain(0))).update::<Job>();
        let (log, sites) = trio(|_| Replica::builder(service()).oracle(Always(mode)));
        let pending = sites[0].replica.submit(job());
        for site in &sites {
            site.settle();
            assert_eq!(htr::sans_io::problem(&site.replica), None);
        }
        (result(pending), log.runs().len())
    });
    assert_eq!(du.0, sm.0);
    (du.0, [du.1, sm.1])
}

fn is_refused(result: &Result<u32, Error>, word: &str) -> bool {
    matches!(result, Err(Error::NotApplied(Cause::Encoding(it))) if it.contains(word))
}

#[test]
fn a_skipped_field_is_lost_in_both_modes() {
    assert_eq!(run(|| Job::Echo { lost: 5, kept: 2 }).0, Ok(2));
}

#[test]
fn arguments_that_do_not_decode_are_refused_before_broadcast() {
    let (refused, messages) = run(|| Job::Sparse(Sparse { number: None }));
    assert!(
        is_refused(&refused, "cannot decode") && messages == [0, 0],
        "{refused:?}"
    );
}

#[test]
fn deep_arguments_are_refused_before_broadcast_and_deep_values_before_commit() {
    assert_eq!(run(|| Job::Carry(chain(100))).0, Ok(0));
    let (refused, messages) = run(|| Job::Carry(chain(1_000_000)));
    assert!(
        is_refused(&refused, "levels") && messages == [0, 0],
        "{refused:?}"
    );
    assert_eq!(run(|| Job::Store(100)).0, Ok(0));
    let (refused, _) = run(|| Job::Store(1_000_000));
    assert!(is_refused(&refused, "levels"), "{refused:?}");
}
