//! The bank's collections, and its one transaction.

use htr::{Map, Schema, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use crate::workload::since_epoch;

pub const OPENING_BALANCE: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct AccountId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TransferId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Account {
    pub balance: u64,
    /// The number of transfers from it.
    pub debits: u64,
    /// The number of transfers to it.
    pub credits: u64,
}

impl Account {
    pub const NEW: Account = Account {
        balance: OPENING_BALANCE,
        debits: 0,
        credits: 0,
    };
}

/// The 32 bytes that are kept of a transfer.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub(super) struct Record {
    pub from: AccountId,
    pub to: AccountId,
    pub amount: u64,
    pub unix_micros: u64,
}

pub struct Bank {
    pub(super) accounts: Map<AccountId, Account>,
    pub(super) transfers: Map<TransferId, Record>,
    pub(super) opened_accounts: u64,
}

impl Bank {
    pub(super) fn declare(schema: &mut Schema, accounts: u64) -> Bank {
        let opened = move || (0..accounts).map(|id| (AccountId(id), Account::NEW));
        Bank {
            accounts: schema.map_with("accounts", opened),
            transfers: schema.map("transfers"),
            opened_accounts: accounts,
        }
    }
}

/// Moves money between two accounts.
#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Transfer {
    pub id: TransferId,
    pub from: AccountId,
    pub to: AccountId,
    pub amount: u64,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("a transfer with this id exists")]
    DuplicateId,
    #[error("both sides are the same account")]
    SameAccount,
    #[error("there is no such account")]
    NoSuchAccount,
    #[error("the balance is too low")]
    InsufficientFunds,
}

impl Update<Bank> for Transfer {
    const NAME: &str = "transfer";
    type Output = ();
    type Error = Refusal;

    fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<(), Refusal> {
        let Transfer {
            id,
            from,
            to,
            amount,
        } = *self;
        if from == to {
            return tx.rollback(Refusal::SameAccount);
        }
        if bank.transfers.contains_key(tx, &id)? {
            return tx.rollback(Refusal::DuplicateId);
        }
        let mut payer = bank
            .accounts
            .get(tx, &from)?
            .ok_or(Refusal::NoSuchAccount)?;
        let mut payee = bank.accounts.get(tx, &to)?.ok_or(Refusal::NoSuchAccount)?;
        payer.balance = (payer.balance.checked_sub(amount)).ok_or(Refusal::InsufficientFunds)?;
        payer.debits += 1;
        payee.balance += amount;
        payee.credits += 1;
        bank.accounts.insert(tx, from, payer);
        bank.accounts.insert(tx, to, payee);
        let unix_micros = since_epoch(tx.now()).as_micros() as u64;
        bank.transfers.insert(
            tx,
            id,
            Record {
                from,
                to,
                amount,
                unix_micros,
            },
        );
        Ok(())
    }
}
