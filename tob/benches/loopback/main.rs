//! Three replicas over loopback TCP, in memory: 64-byte messages in a closed loop at the leader.
//!
//! `inline` gives each replica one thread; `threaded` adds the application's own, as `start` does.
//! `floor` is no consensus at all: it sends to both followers and counts on the first reply.

mod floor;

use std::hint::black_box;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use htr_tob::{
    Broadcast, Cluster, Config, Durability, Event, Events, Inline, Member, ReplicaId, Role, Sender,
    Status,
};

const MESSAGE: [u8; 64] = [7; 64];
const PATIENCE: Duration = Duration::from_millis(20);

/// A replica as the closed loop sees it.
trait Replica: Send + Sized + 'static {
    fn start(config: Config) -> Self;
    fn send(&mut self, count: u64);
    /// Waits for deliveries, reads each message, and returns how many there were.
    fn receive(&mut self) -> u64;
    fn status(&self) -> Status;
}

fn consume(event: Event) -> u64 {
    match event {
        Event::Deliver(batch) => batch.iter().map(black_box).count() as u64,
        other => panic!("a steady cluster has only deliveries, not {other:?}"),
    }
}

impl Replica for Inline {
    fn start(config: Config) -> Inline {
        Inline::start(config).unwrap()
    }

    fn send(&mut self, count: u64) {
        (0..count).for_each(|_| _ = self.try_send(black_box(&MESSAGE)).unwrap());
    }

    fn receive(&mut self) -> u64 {
        self.turn(PATIENCE);
        std::iter::from_fn(|| self.try_recv()).map(consume).sum()
    }

    fn status(&self) -> Status {
        Inline::status(self)
    }
}

impl Replica for (Sender, Events) {
    fn start(config: Config) -> Self {
        htr_tob::start(config).unwrap()
    }

    fn send(&mut self, count: u64) {
        (0..count).for_each(|_| _ = self.0.try_send(black_box(&MESSAGE)).unwrap());
        self.0.flush();
    }

    fn receive(&mut self) -> u64 {
        let first = self.1.recv_timeout(PATIENCE);
        first
            .into_iter()
            .chain(std::iter::from_fn(|| self.1.try_recv()))
            .map(consume)
            .sum()
    }

    fn status(&self) -> Status {
        self.0.status()
    }
}

fn closed_loop(replica: &mut impl Replica, in_flight: u64, total: u64) {
    let (mut sent, mut delivered) = (0, 0);
    while delivered < total {
        let count = (in_flight - (sent - delivered)).min(total - sent);
        replica.send(count);
        sent += count;
        delivered += replica.receive();
    }
}

fn configs() -> impl Iterator<Item = Config> {
    let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let address = |listener: &TcpListener| listener.local_addr().unwrap().to_string();
    let members = (0..)
        .zip(&listeners)
        .map(|(id, l)| Member::new(ReplicaId(id), address(l)));
    let cluster = Cluster::new("bench", members).unwrap();
    (0..).zip(listeners).map(move |(id, listener)| {
        Config::new(cluster.clone(), ReplicaId(id))
            .durability(Durability::Memory)
            .listener(listener)
    })
}

/// Each replica follows on a thread of its own. The one that comes to lead takes the orders.
fn bench<R: Replica>(criterion: &mut Criterion, name: &str) {
    let (orders, inbox) = crossbeam_channel::bounded::<(u64, u64)>(1);
    let (outbox, results) = crossbeam_channel::bounded(1);
    let done = Arc::new(AtomicBool::new(false));
    let threads: Vec<_> = configs()
        .map(|config| {
            let (inbox, outbox, done) = (inbox.clone(), outbox.clone(), Arc::clone(&done));
            thread::spawn(move || {
                let mut replica = R::start(config);
                while !done.load(Ordering::Relaxed) {
                    if replica.receive() == 0
                        && !inbox.is_empty()
                        && replica.status().role == Role::Leader
                    {
                        while let Ok((in_flight, total)) = inbox.recv_timeout(PATIENCE) {
                            let start = Instant::now();
                            closed_loop(&mut replica, in_flight, total);
                            outbox.send(start.elapsed()).unwrap();
                        }
                    }
                }
            })
        })
        .collect();

    measure(criterion, name, |in_flight, total| {
        orders.send((in_flight, total)).unwrap();
        results
            .recv_timeout(Duration::from_secs(60))
            .expect("the cluster makes progress")
    });
    done.store(true, Ordering::Relaxed);
    threads
        .into_iter()
        .for_each(|thread| thread.join().unwrap());
}

/// `run` times a closed loop, given how many messages are in flight and how many there are in all.
fn measure(criterion: &mut Criterion, name: &str, mut run: impl FnMut(u64, u64) -> Duration) {
    let mut group = criterion.benchmark_group(name);
    group
        .sampling_mode(SamplingMode::Flat)
        .sample_size(20)
        .nresamples(5000);
    group
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    for in_flight in [1, 64, 4096] {
        group.throughput(Throughput::Elements(in_flight));
        group.bench_function(BenchmarkId::from_parameter(in_flight), |bencher| {
            bencher.iter_custom(|rounds| run(in_flight, rounds * in_flight));
        });
    }
    group.finish();
}

fn main() {
    let criterion = &mut Criterion::default().configure_from_args();
    let mut floor = floor::Floor::start();
    measure(criterion, "floor", move |in_flight, total| {
        floor.run(in_flight, total)
    });
    bench::<Inline>(criterion, "inline");
    bench::<(Sender, Events)>(criterion, "threaded");
    criterion.final_summary();
}
