//! Bank transfers: accounts in a map, and every transfer kept under its unique id.

mod bank;
mod conditions;
#[cfg(test)]
mod tests;

use bench_hashtable::ClassLabel;
use htr::{Client, Error, Service, Update};

use crate::audit::{Audit, Receipt};
use crate::workload::{Outcome, Terminal, Workload};
pub use bank::{AccountId, Bank, OPENING_BALANCE, Refusal, Transfer, TransferId};

const AMOUNT_MAX: u64 = 100;

/// Transfers between random accounts.
#[derive(Clone, Copy, Debug)]
pub struct Transfers {
    accounts: u64,
    hot: u64,
}

impl Transfers {
    /// Unless `hot` is 0, one side of every transfer is among the first `hot` accounts.
    pub fn new(accounts: u64, hot: u64) -> Result<Transfers, String> {
        if accounts < 2 {
            return Err("--accounts must be at least 2, since a transfer has two sides".into());
        }
        if hot > accounts {
            return Err(format!("--hot {hot} is more than --accounts {accounts}"));
        }
        Ok(Transfers { accounts, hot })
    }

    pub fn accounts(&self) -> u64 {
        self.accounts
    }
}

impl Workload for Transfers {
    const NAME: &str = "transfers";
    const CLASSES: &[ClassLabel<'static>] = &[ClassLabel {
        name: Transfer::NAME,
        read_only: false,
    }];

    type State = Bank;
    type Request = Transfer;

    fn data_flags(&self) -> String {
        format!("--accounts {}", self.accounts)
    }

    fn memory_bytes(&self) -> u64 {
        self.accounts.saturating_mul(100)
    }

    fn service(&self) -> Service<Bank> {
        Service::new(|schema| Bank::declare(schema, self.accounts))
            .update::<Transfer>()
            .query::<Audit>()
    }

    fn draw(&self, terminal: &mut Terminal) -> Transfer {
        let id = TransferId(terminal.unique_id());
        let rng = &mut terminal.rng;
        let one = rng.u64(
            ..if self.hot > 0 {
                self.hot
            } else {
                self.accounts
            },
        );
        let other = (one + rng.u64(1..self.accounts)) % self.accounts;
        let (from, to) = if rng.bool() {
            (one, other)
        } else {
            (other, one)
        };
        Transfer {
            id,
            from: AccountId(from),
            to: AccountId(to),
            amount: rng.u64(1..=AMOUNT_MAX),
        }
    }

    fn class(_: &Transfer) -> usize {
        0
    }

    fn submit(
        transfer: Transfer,
        client: &Client<Bank>,
        then: impl FnOnce(Outcome) + Send + 'static,
    ) {
        client.submit_then(transfer, move |result| {
            then(match result {
                Err(Error::RolledBack(Refusal::InsufficientFunds)) => Outcome::RolledBack,
                result => Outcome::of(result.map(|()| Receipt::of(transfer))),
            });
        });
    }
}
