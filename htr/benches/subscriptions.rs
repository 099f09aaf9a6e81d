//! What subscriptions cost the writers of one replica, with no network.
//!
//! Rounds with and without subscriptions alternate on one replica, and the benchmark prints the
//! medians of their ratios. It also counts commits per second of processor time, which other
//! programs on the machine disturb less than commits per second. The arguments are the number of
//! rounds, and `Limits::subscription_gap` in ms.

use std::thread;
use std::time::{Duration, Instant};

use htr::{Array, Mode, Never, Oracle, Query, Question, Replica, Service, Tx, TxResult};
use htr::{Limits, OrderedMap, Subscription, Update, View};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

const IN_FLIGHT: usize = 256;
const UNTOUCHED: usize = 10_000;
const EQUAL: usize = 100;
const ROUND: Duration = Duration::from_millis(250);

/// The ordered map has stretches of so many keys. Subscriptions watch the first four of each, and
/// the writers go round the others.
const STRETCH_KEYS: u64 = 8;

struct State {
    words: Array<u64>,
    sorted: OrderedMap<u64, u64>,
}

#[derive(Serialize, Deserialize)]
struct Increment(usize);

impl Update<State> for Increment {
    const NAME: &str = "increment";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &State, tx: &mut Tx) -> TxResult<()> {
        Ok(state.words.update(tx, self.0, |word| word + 1)?)
    }
}

#[derive(Serialize, Deserialize)]
struct IncrementKey(u64);

impl Update<State> for IncrementKey {
    const NAME: &str = "increment key";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &State, tx: &mut Tx) -> TxResult<()> {
        let count = state.sorted.get(tx, &self.0)?.unwrap_or(0);
        state.sorted.insert(tx, self.0, count + 1);
        Ok(())
    }
}

/// The sum of one stretch of the ordered map: of its first key, or of the range of its first four.
#[derive(Serialize, Deserialize)]
struct Stretch(u64);

impl Query<State> for Stretch {
    const NAME: &str = "stretch";
    type Output = u64;

    fn run(&self, state: &State, view: &mut View) -> u64 {
        let first = self.0 * STRETCH_KEYS;
        match self.0 % 2 {
            0 => state.sorted.get(view, &first).unwrap_or(0),
            _ => state
                .sorted
                .range(view, first..first + 4)
                .map(|it| *it.1)
                .sum(),
        }
    }
}

/// The sum of a range of words.
#[derive(Serialize, Deserialize)]
struct Sum(std::ops::Range<usize>);

impl Query<State> for Sum {
    const NAME: &str = "sum";
    type Output = u64;

    fn run(&self, state: &State, view: &mut View) -> u64 {
        state.words.get_many(view, self.0.clone()).sum()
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

/// Writes to the first `IN_FLIGHT` words.
fn write(replica: &Replica<State>) -> Rates {
    round(replica, |number| Increment(number % IN_FLIGHT))
}

/// Writes to the keys between those that are watched, all over the ordered map.
fn write_keys(replica: &Replica<State>) -> Rates {
    round(replica, |number| {
        let stretch = (number * 7919 % UNTOUCHED) as u64;
        IncrementKey(stretch * STRETCH_KEYS + 4 + (number / UNTOUCHED % 4) as u64)
    })
}

fn round<U: Update<State, Error = Never>>(
    replica: &Replica<State>,
    update: fn(usize) -> U,
) -> Rates {
    let (began, used, mut commits) = (Instant::now(), processor_seconds(), 0);
    while began.elapsed() < ROUND {
        let pending =
            Vec::from_iter((commits..commits + IN_FLIGHT).map(|it| replica.submit(update(it))));
        (pending.into_iter().rev()).for_each(|it| drop(it.wait().expect("it commits")));
        commits += IN_FLIGHT;
    }
    [began.elapsed().as_secs_f64(), processor_seconds() - used].map(|it| commits as f64 / it)
}

fn subscribe(
    replica: &Replica<State>,
    query: impl Query<State, Output = u64>,
) -> Subscription<u64> {
    let mut subscription = replica.subscribe(query);
    subscription.wait().expect("it is within the limits");
    subscription
}

fn beside_untouched(replica: &Replica<State>) -> Rates {
    let words = IN_FLIGHT..IN_FLIGHT + UNTOUCHED;
    let _all = Vec::from_iter(words.map(|it| subscribe(replica, Sum(it..it + 1))));
    write(replica)
}

fn between_untouched(replica: &Replica<State>) -> Rates {
    let _all = Vec::from_iter((0..UNTOUCHED as u64).map(|it| subscribe(replica, Stretch(it))));
    write_keys(replica)
}

/// Every commit touches them, and each has a thread that reads its results.
fn beside_equal(replica: &Replica<State>) -> Rates {
    let all = Vec::from_iter((0..EQUAL).map(|_| subscribe(replica, Sum(0..IN_FLIGHT))));
    let finish = |value| {
        let set = move |state: &State, tx: &mut Tx| -> TxResult<()> {
            state.words.set(tx, 0, value);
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
    type Round = fn(&Replica<State>) -> Rates;
    let cases: [(String, Round, Round); 4] = [
        ("none, which shows the noise".into(), write, write),
        (format!("{UNTOUCHED} untouched"), write, beside_untouched),
        (
            format!("{UNTOUCHED} untouched keys and ranges of the written map"),
            write_keys,
            between_untouched,
        ),
        (format!("{EQUAL} equal and touched"), write, beside_equal),
    ];
    println!("| Mode | Subscriptions | Share of commits per second | Per processor second |");
    println!("|---|---|---|---|");
    for mode in [Mode::Du, Mode::Sm] {
        let service = Service::new(|it| State {
            words: it.array("words", IN_FLIGHT + UNTOUCHED, |_| 0),
            sorted: it.ordered_map_with("sorted", || {
                (0..UNTOUCHED as u64 * STRETCH_KEYS).map(|key| (key, 0))
            }),
        });
        let service = service.update::<Increment>().update::<IncrementKey>();
        let builder = Replica::builder(service).oracle(Always(mode));
        let replica = builder.limits(limits.clone()).local();
        let replica = replica.expect("a local replica starts");
        write(&replica);
        for (name, alone, beside) in &cases {
            let pairs = Vec::from_iter((0..rounds).map(|_| (alone(&replica), beside(&replica))));
            let share = |rate: usize| summary(pairs.iter().map(|it| it.1[rate] / it.0[rate]));
            println!("| {mode} | {name} | {} | {} |", share(0), share(1));
        }
    }
}
