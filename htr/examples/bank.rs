//! A replicated bank.
//!
//! `cargo run --example bank` runs it in one process, with no network.
//! `cargo run --example bank -- CLUSTER.toml ID DATA_DIR` makes it one replica of a cluster.
//!
//! A copy in your own project also needs `cargo add thiserror serde -F serde/derive`.

use htr::{Array, Cluster, Config, Replica, ReplicaId, Service, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

struct Bank {
    accounts: Array<i64>,
}

#[derive(Serialize, Deserialize)]
struct Transfer {
    from: usize,
    to: usize,
    amount: i64,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("overdrawn by {0}")]
struct Overdrawn(i64);

impl Update<Bank> for Transfer {
    const NAME: &str = "transfer";
    type Output = i64;
    type Error = Overdrawn;

    fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<i64, Overdrawn> {
        let left = bank.accounts.get(tx, self.from)? - self.amount;
        if left < 0 {
            return tx.rollback(Overdrawn(-left));
        }
        bank.accounts.set(tx, self.from, left);
        bank.accounts.update(tx, self.to, |b| b + self.amount)?;
        Ok(left)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let accounts = |schema: &mut htr::Schema| schema.array("accounts", 100, |_| 1000);
    let bank = Service::new(|schema| Bank {
        accounts: accounts(schema),
    })
    .update::<Transfer>();
    let args: Vec<String> = std::env::args().skip(1).collect();
    let replica = match &args[..] {
        [] => Replica::local(bank)?,
        [file, id, data] => {
            let config = Config::new(Cluster::load(file)?, ReplicaId(id.parse()?));
            Replica::start(bank, config.data_dir(data))?
        }
        _ => return Err("usage: bank [CLUSTER.toml ID DATA_DIR]".into()),
    };

    for amount in [10, 5000] {
        match replica.execute(Transfer {
            from: 1,
            to: 2,
            amount,
        }) {
            Ok(left) => println!("moved {amount}, leaving {left}"),
            Err(error) => println!("did not move {amount}: {error}"),
        }
    }
    let total: i64 = replica.read(|bank, view| bank.accounts.iter(view).sum());
    assert_eq!(total, 100_000);
    if !args.is_empty() {
        return Err(replica.wait_until_stopped().into());
    }
    Ok(())
}
