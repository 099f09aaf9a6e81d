//! A work queue. Consumers wait in `retry`, which holds no thread of the replica and never polls.
//!
//! A copy in your own project also needs `cargo add serde -F derive`.

use htr::{Never, Queue, Replica, Service, Tx, TxResult, Update, Var};
use serde::{Deserialize, Serialize};

struct Work {
    jobs: Queue<u64>,
    closed: Var<bool>,
}

/// Takes the next job, or `None` once the queue is closed and empty.
#[derive(Serialize, Deserialize)]
struct Take;

impl Update<Work> for Take {
    const NAME: &str = "take";
    type Output = Option<u64>;
    type Error = Never;

    fn run(&self, work: &Work, tx: &mut Tx) -> TxResult<Option<u64>> {
        match work.jobs.pop(tx)? {
            None if !work.closed.get(tx)? => tx.retry(),
            job => Ok(job),
        }
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let service = Service::new(|schema| Work {
        jobs: schema.queue("jobs"),
        closed: schema.var("closed", false),
    });
    let replica = Replica::local(service.update::<Take>())?;

    let consumers = ["a", "b", "c"].map(|name| {
        let replica = replica.clone();
        std::thread::spawn(move || {
            let mut sum = 0;
            while let Some(job) = replica.execute(Take)? {
                sum += job;
            }
            println!("consumer {name} took jobs worth {sum}");
            Ok::<_, htr::Error>(sum)
        })
    });

    for job in 1..=100 {
        replica.execute_fn(move |work, tx| -> TxResult<()> {
            work.jobs.push(tx, job);
            work.closed.set(tx, job == 100);
            Ok(())
        })?;
    }
    let mut total = 0;
    for consumer in consumers {
        total += consumer.join().expect("a consumer does not panic")?;
    }
    assert_eq!(total, 5050, "each job is taken exactly once");
    Ok(())
}
