//! What must hold in every snapshot of the bank.

use htr::View;

use super::bank::{Account, AccountId, Bank, OPENING_BALANCE, Record, Transfer};
use crate::audit::{Audited, Findings, Receipt};

pub(super) const CONSERVED: &str = "the total of the balances is conserved";
pub(super) const EXPLAINED: &str = "each account is what the kept transfers make of it";

impl Audited for Bank {
    fn audit(&self, view: &View) -> Findings {
        let mut findings = Findings::new(view, 1);
        let mut expected = vec![Account::NEW; self.opened_accounts as usize];
        for (id, record) in self.transfers.iter(view) {
            let (
                id,
                Record {
                    from, to, amount, ..
                },
            ) = (*id, *record);
            findings.digest((id, *record));
            findings.ledger[0] += Receipt::of(Transfer {
                id,
                from,
                to,
                amount,
            });
            // The map is not in the order of time, so a balance may pass below zero on the way.
            if let Some(payer) = expected.get_mut(from.0 as usize) {
                payer.balance = payer.balance.wrapping_sub(amount);
                payer.debits += 1;
            }
            if let Some(payee) = expected.get_mut(to.0 as usize) {
                payee.balance = payee.balance.wrapping_add(amount);
                payee.credits += 1;
            }
        }
        for (id, expected) in (0..).map(AccountId).zip(expected) {
            let account = self.accounts.get(view, &id);
            findings.digest((id, account));
            findings.require(EXPLAINED, id, account, Some(expected));
        }
        let balances = self
            .accounts
            .iter(view)
            .map(|(_, it)| u128::from(it.balance));
        let opening = u128::from(self.opened_accounts) * u128::from(OPENING_BALANCE);
        findings.require(CONSERVED, "accounts", balances.sum(), opening);
        findings
    }
}
