//! How late timers run, what waiting ones cost, and how fast due ones are worked off.
//!
//! Three durable replicas run in this process, and talk over loopback. The argument is the number of
//! timers that wait.

use std::net::TcpListener;
use std::time::{Duration, Instant, SystemTime};

use htr::{Array, Cluster, Config, Member, Never, Options, Replica, ReplicaId, Service};
use htr::{Timers, Tx, TxResult, Update, Var};
use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

const IN_FLIGHT: usize = 256;
const DELAY_SAMPLES: u64 = 200;
const SPAN: Duration = Duration::from_secs(1);
const ROUNDS: usize = 5;

struct State {
    words: Array<u64>,
    rung: Var<u64>,
    timers: Timers<u64, Ring>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Ring;

impl Update<State> for Ring {
    const NAME: &str = "ring";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &State, tx: &mut Tx) -> TxResult<()> {
        Ok(state.rung.update(tx, |it| it + 1)?)
    }
}

#[derive(Serialize, Deserialize)]
struct Increment(usize);

impl Update<State> for Increment {
    const NAME: &str = "increment";
    type Output = ();
    type Error = Never;

    fn run(&self, state: &State, tx: &mut Tx) -> TxResult<()> {
        Ok(state.words.update(tx, self.0, |it| it + 1)?)
    }
}

struct Trio {
    replicas: Vec<Replica<State>>,
    _folder: tempfile::TempDir,
}

impl Trio {
    fn start() -> Trio {
        let folder = tempfile::tempdir().unwrap();
        let listeners = [0; 3].map(|_| TcpListener::bind("127.0.0.1:0").unwrap());
        let member = |(id, it): (u64, &TcpListener)| {
            Member::new(ReplicaId(id), it.local_addr().unwrap().to_string())
        };
        let cluster = Cluster::new("timers", (0..).zip(&listeners).map(member)).unwrap();
        let start = |(id, listener): (u64, TcpListener)| {
            let service = Service::new(|schema| State {
                words: schema.array("words", IN_FLIGHT, |_| 0),
                rung: schema.var("rung", 0),
                timers: Timers::new(schema, "timers"),
            });
            let service = service.update::<Increment>().timers(|it| it.timers);
            let config = Config::new(cluster.clone(), ReplicaId(id)).listener(listener);
            let config = config.data_dir(folder.path().join(id.to_string()));
            let replica = Replica::start(service, config).unwrap();
            replica.with(Options::new().timeout(Duration::from_secs(600)))
        };
        Trio {
            replicas: (0..).zip(listeners).map(start).collect(),
            _folder: folder,
        }
    }

    fn schedule(&self, keys: std::ops::Range<u64>, due: SystemTime) {
        for first in keys.clone().step_by(1000) {
            let some = first..keys.end.min(first + 1000);
            let schedule = move |state: &State, tx: &mut Tx| -> TxResult<()> {
                Ok((some.clone()).try_for_each(|key| state.timers.schedule(tx, key, due, Ring))?)
            };
            self.replicas[0].execute_fn(schedule).unwrap();
        }
    }

    /// Has `count` timers fall due together, and says how much later one replica has seen them run.
    fn ring(&self, count: u64, lead: Duration, watcher: usize) -> Duration {
        let watcher = &self.replicas[watcher];
        watcher.sync().unwrap();
        let goal = count + watcher.read(|state, view| state.rung.get(view));
        let due = SystemTime::now() + lead;
        self.schedule(0..count, due);
        assert!(
            count == 1 || SystemTime::now() < due,
            "scheduling took too long"
        );
        let has_rung = move |state: &State, tx: &mut Tx| -> TxResult<()> {
            if state.rung.get(tx)? < goal {
                tx.retry()
            } else {
                Ok(())
            }
        };
        watcher.execute_fn(has_rung).unwrap();
        due.elapsed().expect("no timer is early")
    }

    fn print_delays(&self) {
        let delay = |it| self.ring(1, Duration::from_millis(25), it as usize % 3);
        let mut delays = Vec::from_iter((0..DELAY_SAMPLES).map(delay));
        delays.sort();
        let (median, worst) = (delays[delays.len() / 2], delays[delays.len() - 1]);
        println!("  a timer is seen to have run after {median:.1?}, and at worst {worst:.1?}");
    }

    fn commits_per_second(&self) -> f64 {
        let (began, mut commits) = (Instant::now(), 0);
        while began.elapsed() < SPAN {
            let submit = |it| self.replicas[0].submit(Increment(it));
            let pending = Vec::from_iter((0..IN_FLIGHT).map(submit));
            pending.into_iter().rev().for_each(|it| it.wait().unwrap());
            commits += IN_FLIGHT;
        }
        commits as f64 / began.elapsed().as_secs_f64()
    }
}

fn print_idle_load() {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap();
    // Snapshots and comparisons of digests end first.
    std::thread::sleep(3 * SPAN);
    let before = used();
    std::thread::sleep(3 * SPAN);
    let percent = 100.0 * (used() - before).div_duration_f64(3 * SPAN);
    println!("  idle, the three replicas use {percent:.2}% of a core");
}

fn main() {
    let waiting = std::env::args().find_map(|it| it.parse().ok());
    let waiting: u64 = waiting.unwrap_or(1_000_000);
    let full = Trio::start();
    println!("With no timer waiting:");
    full.print_delays();
    print_idle_load();

    let tomorrow = SystemTime::now() + Duration::from_secs(86_400);
    full.schedule(waiting..2 * waiting, tomorrow);
    println!("With {waiting} waiting:");
    print_idle_load();
    full.print_delays();
    let empty = Trio::start();
    let ratio = |_| full.commits_per_second() / empty.commits_per_second();
    let mut ratios = Vec::from_iter((0..ROUNDS).map(ratio));
    ratios.sort_by(f64::total_cmp);
    let [least, median, most] = [0, ROUNDS / 2, ROUNDS - 1].map(|it| ratios[it]);
    println!("  other commits over a cluster with none: {median:.2} ({least:.2} to {most:.2})");

    let due = (waiting / 10).max(1);
    let took = full.ring(due, 4 * SPAN, 0);
    let rate = due as f64 / took.as_secs_f64();
    println!("  {due} that fall due together run in {took:.2?}, or {rate:.0} a second");
}
