use htr::{Replica, Tx, TxResult};

use super::bank::Account;
use super::conditions::{CONSERVED, EXPLAINED};
use super::*;

const FIRST: Transfer = Transfer {
    id: TransferId(1),
    from: AccountId(0),
    to: AccountId(1),
    amount: 5,
};

fn bank_after_one_transfer() -> Replica<Bank> {
    let replica = Replica::local(Transfers::new(3, 0).unwrap().service()).unwrap();
    replica.execute(FIRST).unwrap();
    replica
}

#[test]
fn a_refused_transfer_changes_nothing() {
    let replica = bank_after_one_transfer();
    let before = replica.execute(Audit).unwrap();
    assert_eq!(before.ledger, [Receipt::of(FIRST)]);
    let next = Transfer {
        id: TransferId(2),
        ..FIRST
    };
    for (transfer, refusal) in [
        (FIRST, Refusal::DuplicateId),
        (
            Transfer {
                to: next.from,
                ..next
            },
            Refusal::SameAccount,
        ),
        (
            Transfer {
                to: AccountId(3),
                ..next
            },
            Refusal::NoSuchAccount,
        ),
        (
            Transfer {
                amount: OPENING_BALANCE,
                ..next
            },
            Refusal::InsufficientFunds,
        ),
    ] {
        assert_eq!(replica.execute(transfer), Err(Error::RolledBack(refusal)));
    }
    let after = replica.execute(Audit).unwrap();
    assert_eq!((after.digest, after.violations.len()), (before.digest, 0));
}

fn broken_by(damage: fn(&Bank, &mut Tx) -> TxResult<()>) -> Vec<String> {
    let replica = bank_after_one_transfer();
    replica.execute_fn(damage).unwrap();
    let violations = replica.execute(Audit).unwrap().violations;
    violations.into_iter().map(|it| it.condition).collect()
}

#[test]
fn each_condition_fails_on_damaged_data() {
    let minted = broken_by(|bank, tx| {
        bank.accounts.insert(tx, AccountId(3), Account::NEW);
        Ok(())
    });
    assert_eq!(minted, [CONSERVED]);
    let forgotten = broken_by(|bank, tx| {
        bank.transfers.remove(tx, &FIRST.id)?;
        Ok(())
    });
    assert_eq!(forgotten, [EXPLAINED]);
}

#[test]
fn every_transfer_has_a_new_id_and_one_hot_side() {
    let workload = Transfers::new(1000, 2).unwrap();
    let mut ids = std::collections::HashSet::new();
    for number in 0..3 {
        let mut terminal = Terminal::new(number, 3, 1);
        for _ in 0..1000 {
            let Transfer { id, from, to, .. } = workload.draw(&mut terminal);
            assert!(ids.insert(id) && from != to);
            assert!(from.0.min(to.0) < 2 && from.0.max(to.0) < 1000);
        }
    }
}
