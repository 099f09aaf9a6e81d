//! What subscriptions cost the writers of one replica, with no network.
//!
//! Rounds with and without subscriptions alternate on one replica, and the medians of their ratios
//! are printed. Commits per second of processor time suffer less from other programs than commits
//! per second do. The arguments are the number of rounds, and `Limits::subscription_gap` in ms.

use std::thread;
use std::time::{Duration, Instant};

use htr::{Array, Mode, Never, Oracle, Query, Question, Replica, Service, Tx, TxResult};
use htr::{Limits, Subscription, Update, View};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

const IN_FLIGHT: usize = 256;
const UNTOUCHED: usize = 10_000;
const EQUAL: usize = 100;
const ROUND: Duration = Duration::from_millis(250);

type Words = Array<u64>;

#[derive(Serialize, Deserialize)]
struct Increment(usize);

impl Update<Words> for Increment {
    const NAME: &str = "increment";
    type Output = ();
    type Error = Never;

    fn run(&self, words: &Words, tx: &mut Tx) -> TxResult<()> {
        Ok(words.update(tx, self.0, |word| word + 1)?)
    }
}

/// The sum of a range of words.
#[derive(Serialize, Deserialize)]
struct Sum(std::ops::Range<usize>);

impl Query<Words> for Sum {
    const NAME: &str = "sum";
    type Output = u64;

    fn run(&self, words: &Words, view: &mut View) -> u64 {
        words.get_many(view, self.0.clone()).sum()
    }
}

struct Always(Mode);

impl Oracle for Always {
    fn query(&self, _: &Question) -> Mode {
        self.0
    }
}

/// Commits per second, and per second of the whole process's processor time.
type Rates = [f64; 2];

fn processor_seconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Writes to the first `IN_FLIGHT` words for one round.
fn write(replica: &Replica<Words>) -> Rates {
    let (began, used, mut commits) = (Instant::now(), processor_seconds(), 0);
    while began.elapsed() < ROUND {
        let pending = Vec::from_iter((0..IN_FLIGHT).map(|it| replica.submit(Increment(it))));
        (pending.into_iter().rev()).for_each(|it| it.wait().expect("it commits"));
        commits += IN_FLIGHT;
    }
    [began.elapsed().as_secs_f64(), processor_seconds() - used].map(|it| commits as f64 / it)
}

fn subscribe(replica: &Replica<Words>, query: Sum) -> Subscription<u64> {
    let mut subscription = replica.subscribe(query);
    subscription.wait().expect("it is within the limits");
    subscription
}

fn beside_untouched(replica: &Replica<Words>) -> Rates {
    let words = IN_FLIGHT..IN_FLIGHT + UNTOUCHED;
    let _all = Vec::from_iter(words.map(|it| subscribe(replica, Sum(it..it + 1))));
    write(replica)
}

/// Every commit touches them, and each has a thread that reads its results.
fn beside_equal(replica: &Replica<Words>) -> Rates {
    let all = Vec::from_iter((0..EQUAL).map(|_| subscribe(replica, Sum(0..IN_FLIGHT))));
    let finish = |value| {
        let set = move |words: &Words, tx: &mut Tx| -> TxResult<()> {
            words.set(tx, 0, value);
            Ok(())
        };
        replica.execute_fn(set).expect("it commits");
    };
    const LAST: u64 = 1 << 60;
    let rate = thread::scope(|scope| {
        for subscription in all {
            scope.spawn(|| subscription.into_iter().flatten().any(|sum| sum >= LAST));
        }
        // The readers start, and the machine warms to them.
        write(replica);
        let rate = write(replica);
        finish(LAST);
        rate
    });
    finish(0);
    rate
}

/// The median and the quartiles.
fn summary(shares: impl Iterator<Item = f64>) -> String {
    let mut shares = Vec::from_iter(shares);
    shares.sort_by(f64::total_cmp);
    let [low, median, high] = [1, 2, 3].map(|it| shares[it * shares.len() / 4]);
    format!("{median:.2} ({low:.2} to {high:.2})")
}

fn main() {
    let mut numbers = std::env::args().filter_map(|it| it.parse::<u64>().ok());
    let (rounds, mut limits) = (numbers.next().unwrap_or(21).max(1), Limits::default());
    limits.subscription_gap =
        (numbers.next()).map_or(limits.subscription_gap, Duration::from_millis);
    type Case = (String, fn(&Replica<Words>) -> Rates);
    let cases: [Case; 3] = [
        ("none, which shows the noise".into(), write),
        (format!("{UNTOUCHED} untouched"), beside_untouched),
        (format!("{EQUAL} equal and touched"), beside_equal),
    ];
    println!("| Mode | Subscriptions | Share of commits per second | Per processor second |");
    println!("|---|---|---|---|");
    for mode in [Mode::Du, Mode::Sm] {
        let service = Service::new(|it| it.array("words", IN_FLIGHT + UNTOUCHED, |_| 0_u64));
        let builder = Replica::builder(service.update::<Increment>()).oracle(Always(mode));
        let replica = builder.limits(limits.clone()).local();
        let replica = replica.expect("a local replica starts");
        write(&replica);
        for (name, beside) in &cases {
            let pairs = Vec::from_iter((0..rounds).map(|_| (write(&replica), beside(&replica))));
            let share = |rate: usize| summary(pairs.iter().map(|it| it.1[rate] / it.0[rate]));
            println!("| {mode} | {name} | {} | {} |", share(0), share(1));
        }
    }
}
