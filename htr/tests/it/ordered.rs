//! Ordered maps and their indexes in a cluster.

use std::cell::Cell;
use std::time::Duration;

use htr::{Builder, Index, Mode, Never, OrderedMap, Replica, Service, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use crate::lab::{Site, result, trio};
use crate::shop::{Always, MODES};

struct Jobs {
    /// The owner of each job, by its queue and number.
    jobs: OrderedMap<(u8, u32), String>,
    by_owner: Option<Index<String, (u8, u32), String>>,
}

#[derive(Serialize, Deserialize)]
struct Post((u8, u32), String);

impl Update<Jobs> for Post {
    const NAME: &str = "post";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &Jobs, tx: &mut Tx) -> TxResult<()> {
        state.jobs.insert(tx, self.0, self.1.clone());
        Ok(())
    }
}

/// Takes the first job of a queue, waiting for one.
#[derive(Serialize, Deserialize)]
struct Take(u8);

impl Update<Jobs> for Take {
    const NAME: &str = "take";
    type Output = u32;
    type Error = Never;

    fn run(&self, state: &Jobs, tx: &mut Tx) -> TxResult<u32> {
        let Some((key, _)) = state.jobs.prefix(tx, &self.0)?.next() else {
            return tx.retry();
        };
        state.jobs.remove(tx, &key)?;
        Ok(key.1)
    }
}

fn builder(mode: Mode, indexed: bool) -> Builder<Jobs> {
    let service = Service::new(|schema| {
        let jobs = schema.ordered_map::<_, String>("jobs");
        let by_owner = indexed.then(|| schema.index("by owner", jobs, |_, owner| owner.clone()));
        Jobs { jobs, by_owner }
    });
    Replica::builder(service.update::<Post>().update::<Take>()).oracle(Always(mode))
}

fn post(site: &Site<Jobs>, key: (u8, u32), owner: &str) {
    let posted = site.replica.submit(Post(key, owner.into()));
    site.settle();
    result(posted).unwrap();
}

#[test]
fn a_request_that_waits_on_a_range_is_served_by_an_insert_into_it() {
    for mode in MODES {
        let (_, [site, other, _]) = trio(|_| builder(mode, false));
        let taken = site.replica.submit(Take(2));
        site.settle();
        post(&other, (3, 1), "ann");
        post(&other, (1, u32::MAX), "ann");
        while site.deliver() {}
        assert!(!site.step(), "a write outside the range has woken it");
        assert!(!taken.is_finished());
        post(&other, (2, 7), "bob");
        site.settle();
        assert_eq!(result(taken), Ok(7));
    }
}

#[test]
fn an_index_is_added_one_replica_at_a_time() {
    let owned = |site: &Site<Jobs>| {
        site.replica.read(|state, view| {
            let jobs = state.by_owner.unwrap().get_all(view, "ann");
            Vec::from_iter(jobs.map(|(key, _)| key.1))
        })
    };
    for mode in MODES {
        let (log, [_, old, _]) = trio(|_| builder(mode, false));
        post(&old, (1, 1), "ann");
        let first = Site::new(&log, 0, builder(mode, true));
        first.settle();
        post(&first, (1, 2), "ann");
        post(&old, (1, 3), "bob");
        first.settle();
        assert_eq!(owned(&first), [1, 2]);

        // A majority waits a minute for the last replica, and then switches.
        let second = Site::new(&log, 2, builder(mode, true));
        let sites = [&first, &second, &old];
        for _ in 0..70 {
            first.wait(Duration::from_secs(1));
            sites.iter().for_each(|site| site.wait(Duration::ZERO));
            while sites.iter().any(|site| site.step() || site.deliver()) {}
        }
        post(&second, (1, 3), "ann");
        first.settle();
        post(&first, (1, 1), "bob");
        for site in [&first, &second] {
            site.settle();
            assert_eq!(owned(site), [2, 3]);
            assert_eq!(htr::sans_io::problem(&site.replica), None);
        }
        // The old program stops at the switch, which shows that there was one.
        assert!(old.replica.failure().is_some());
    }
}

thread_local! {
    /// The runs of [`Look`] in the lab, whose workers are the test's own thread.
    static RUNS: Cell<usize> = const { Cell::new(0) };
}

/// The first job of queue 1, the owner of one job, or the number of jobs in the index.
#[derive(Serialize, Deserialize)]
enum Look {
    First,
    Owner,
    Indexed,
}

impl htr::Query<Jobs> for Look {
    const NAME: &str = "look";
    type Output = usize;

    fn run(&self, state: &Jobs, view: &mut htr::View) -> usize {
        RUNS.set(RUNS.get() + 1);
        match self {
            Look::First => state
                .jobs
                .prefix(view, &1_u8)
                .next()
                .map_or(0, |it| it.0.1 as usize),
            Look::Owner => state.jobs.get(view, &(1, 5)).map_or(0, |it| it.len()),
            Look::Indexed => state.by_owner.as_ref().unwrap().iter(view).count(),
        }
    }
}

#[test]
fn subscriptions_follow_ranges_keys_and_indexes() {
    for mode in MODES {
        let (_, [a, ..]) = trio(|_| builder(mode, true));
        let mut all = [Look::First, Look::Owner, Look::Indexed].map(|it| a.replica.subscribe(it));
        let mut news = || {
            a.wait(Duration::from_millis(10));
            a.settle();
            all.each_mut().map(|it| it.take_ready().map(Result::unwrap))
        };
        assert_eq!(news(), [Some(0); 3]);
        post(&a, (1, 5), "ann");
        assert_eq!(news(), [Some(5), Some(3), Some(1)]);
        post(&a, (1, 2), "bo");
        assert_eq!(news(), [Some(2), None, Some(2)]);

        // This key is past the first of its queue, so only the index has changed.
        RUNS.set(0);
        post(&a, (1, 3), "cy");
        assert_eq!((news(), RUNS.get()), ([None, None, Some(3)], 1));
    }
}
