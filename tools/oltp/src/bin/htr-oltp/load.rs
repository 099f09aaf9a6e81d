//! The closed loop: each terminal makes its next request in the callback of its last, so the load
//! takes no thread besides those of the clients.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, SystemTime};

use bench_hashtable::Latencies;
use bench_hashtable::program::error::{Context, Error, Result};
use htr::{Client, Cluster, Member, Options};
use htr_oltp::{Outcome, Receipt, Terminal, Workload};
use parking_lot::Mutex;

/// How many updates one `Client` pipelines.
const TERMINALS_PER_SESSION: usize = 1024;

/// A client that tries these members in turn.
pub fn connect<'a, S>(
    cluster: &Cluster,
    members: impl IntoIterator<Item = &'a Member>,
    options: Options,
) -> Result<Client<S>> {
    let addresses = members.into_iter().map(|member| member.address.as_str());
    let mut builder = Client::builder(addresses).cluster_name(cluster.name());
    if let Some(folder) = cluster.tls_dir() {
        builder = builder.tls(folder);
    }
    Ok(builder.connect().cannot("start a client")?.with(options))
}

/// All terminals. They stop when it is dropped.
pub struct Load {
    control: Arc<Control>,
    /// For each replica, those of the terminals that began with it.
    books: Vec<Arc<Mutex<Vec<ClassBook>>>>,
}

struct Control {
    closed: AtomicBool,
    running: AtomicUsize,
    failure: OnceLock<String>,
}

#[derive(Clone, Default)]
struct ClassBook {
    committed: u64,
    acknowledged: Receipt,
    latencies: Latencies,
}

struct Session<W: Workload> {
    workload: W,
    client: Client<W::State>,
    book: Arc<Mutex<Vec<ClassBook>>>,
    control: Arc<Control>,
}

impl Load {
    /// Starts `clients` terminals for each replica.
    pub fn start<W: Workload>(
        workload: &W,
        cluster: &Cluster,
        clients: usize,
        seed: u64,
    ) -> Result<Load> {
        let members = cluster.members();
        let (terminals, start) = (clients * members.len(), SystemTime::now());
        let book = || Arc::new(Mutex::new(vec![ClassBook::default(); W::CLASSES.len()]));
        let load = Load {
            control: Arc::new(Control {
                closed: AtomicBool::new(false),
                running: AtomicUsize::new(terminals),
                failure: OnceLock::new(),
            }),
            books: members.iter().map(|_| book()).collect(),
        };
        // Under `du` a request can starve for a whole run. The wait for the last ones is bounded.
        let options = Options::new().timeout(Duration::MAX);
        for (rank, book) in load.books.iter().enumerate() {
            let numbers = Vec::from_iter(rank * clients..(rank + 1) * clients);
            for numbers in numbers.chunks(clients.div_ceil(clients.div_ceil(TERMINALS_PER_SESSION)))
            {
                let own_first = members[rank..].iter().chain(&members[..rank]);
                let session = Arc::new(Session {
                    workload: workload.clone(),
                    client: connect(cluster, own_first, options)?,
                    book: Arc::clone(book),
                    control: Arc::clone(&load.control),
                });
                for number in numbers {
                    let terminal = Terminal::new(*number, terminals, seed).starting_at(start);
                    session.request(terminal, Instant::now());
                }
            }
        }
        Ok(load)
    }

    /// Lets no terminal make a further request.
    pub fn close(&self) {
        self.control.closed.store(true, Ordering::Relaxed);
    }

    /// The terminals that still wait for a result.
    pub fn running(&self) -> usize {
        self.control.running.load(Ordering::Acquire)
    }

    pub fn check(&self) -> Result<()> {
        self.control
            .failure
            .get()
            .map_or(Ok(()), |cause| Err(Error::Failed(cause.clone())))
    }

    /// The commits so far, by replica and class.
    pub fn committed(&self) -> Vec<Vec<u64>> {
        self.read(|class| class.committed)
    }

    /// The latencies since the last call, by replica and class.
    pub fn take_latencies(&self) -> Vec<Vec<Latencies>> {
        self.read(|class| std::mem::take(&mut class.latencies))
    }

    /// The sum of all receipts, by class.
    pub fn acknowledged(&self) -> Vec<Receipt> {
        let replicas = self.read(|class| class.acknowledged);
        let sum = |class: usize| replicas.iter().map(|own| own[class]).sum();
        (0..replicas[0].len()).map(sum).collect()
    }

    fn read<T>(&self, figure: impl Fn(&mut ClassBook) -> T) -> Vec<Vec<T>> {
        let books = self.books.iter();
        books
            .map(|book| book.lock().iter_mut().map(&figure).collect())
            .collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.close();
    }
}

impl<W: Workload> Session<W> {
    fn request(self: &Arc<Self>, mut terminal: Terminal, began: Instant) {
        if self.control.closed.load(Ordering::Relaxed) {
            self.control.running.fetch_sub(1, Ordering::Release);
            return;
        }
        let request = self.workload.draw(&mut terminal);
        let (session, class) = (Arc::clone(self), W::class(&request));
        W::submit(request, &self.client, move |outcome| {
            let ended = Instant::now();
            session.record(class, outcome, ended - began);
            session.request(terminal, ended);
        });
    }

    fn record(&self, class: usize, outcome: Outcome, latency: Duration) {
        match outcome {
            Outcome::Committed(receipt) => {
                let book = &mut self.book.lock()[class];
                book.committed += 1;
                book.acknowledged += receipt;
                book.latencies.record(latency);
            }
            Outcome::RolledBack => {}
            Outcome::Failed(cause) => {
                let name = W::CLASSES[class].name;
                self.control
                    .failure
                    .get_or_init(|| format!("a request of {name} failed: {cause}"));
                self.control.closed.store(true, Ordering::Relaxed);
            }
        }
    }
}
