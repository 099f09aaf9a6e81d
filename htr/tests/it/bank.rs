//! Three versions of one service. From 1 to 2 the changes are everyday ones; 3 migrates.

use htr::{Map, Never, Query, Service, Tx, TxResult, Update, Var, View};
use serde::{Deserialize, Serialize};

/// The balance of an account in cents, which every version answers.
#[derive(Serialize, Deserialize)]
pub struct Balance(pub u32);

pub mod v1 {
    use super::*;

    pub struct Bank {
        pub accounts: Map<u32, Account>,
        deposits: Var<u64>,
        /// Stands for a rule that a programmer may change.
        bonus: i32,
    }

    #[derive(Clone, Serialize, Deserialize)]
    pub struct Account {
        cents: i32,
        name: String,
    }

    pub fn service() -> Service<Bank> {
        with(0, 0)
    }

    pub fn with(accounts: u32, bonus: i32) -> Service<Bank> {
        let first = |number| {
            (
                number,
                Account {
                    cents: 0,
                    name: format!("no. {number}"),
                },
            )
        };
        let service = Service::new(|schema| Bank {
            accounts: schema.map_with("accounts", move || (0..accounts).map(first)),
            deposits: schema.var("deposits", 0),
            bonus,
        });
        service
            .update::<Deposit>()
            .update::<Poison>()
            .query::<Balance>()
    }

    /// Gives the new balance.
    #[derive(Serialize, Deserialize)]
    pub struct Deposit {
        pub account: u32,
        pub cents: i32,
    }

    impl Update<Bank> for Deposit {
        const NAME: &str = "deposit";
        type Output = i32;
        type Error = Never;

        fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<i32> {
            let old = bank.accounts.get(tx, &self.account)?;
            let cents = old.map_or(0, |it| it.cents) + self.cents + bank.bonus;
            let name = format!("no. {}", self.account);
            bank.accounts
                .insert(tx, self.account, Account { cents, name });
            bank.deposits.set(tx, cents as u64);
            Ok(cents)
        }
    }

    #[derive(Serialize, Deserialize)]
    pub enum Poison {
        Overflow,
        Hang,
    }

    fn recurse(depth: u64) -> u64 {
        let frame = std::hint::black_box([depth; 4096]);
        match frame[0] {
            u64::MAX => 0,
            _ => recurse(depth + 1) + frame[1],
        }
    }

    impl Update<Bank> for Poison {
        const NAME: &str = "poison";
        type Output = ();
        type Error = Never;

        fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<()> {
            bank.accounts.remove(tx, &0)?;
            match self {
                Poison::Overflow => bank.deposits.set(tx, recurse(0)),
                Poison::Hang => loop {
                    std::thread::park();
                },
            }
            Ok(())
        }
    }

    impl Query<Bank> for Balance {
        const NAME: &str = "balance";
        type Output = i32;

        fn run(&self, bank: &Bank, view: &mut View) -> i32 {
            bank.accounts.get(view, &self.0).map_or(0, |it| it.cents)
        }
    }
}

pub mod v2 {
    use super::*;

    pub struct Bank {
        pub accounts: Map<u32, Account>,
        deposits: Var<u64>,
        fee: Var<i64>,
    }

    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    pub struct Account {
        #[serde(alias = "name")]
        pub owner: String,
        #[serde(default)]
        pub memo: String,
        pub cents: i64,
    }

    pub fn service() -> Service<Bank> {
        let service = Service::new(|schema| Bank {
            accounts: schema.map("accounts"),
            deposits: schema.var("deposits", 0),
            fee: schema.var("fee", 0),
        });
        service
            .update::<Deposit>()
            .update::<SetFee>()
            .query::<Balance>()
    }

    #[derive(Default, Serialize, Deserialize)]
    pub struct Deposit {
        #[serde(default)]
        pub memo: String,
        pub cents: i64,
        pub account: u32,
    }

    impl Update<Bank> for Deposit {
        const NAME: &str = "deposit";
        type Output = i64;
        type Error = Never;

        fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<i64> {
            let old = bank.accounts.get(tx, &self.account)?;
            let cents = old.map_or(0, |it| it.cents) + self.cents - bank.fee.get(tx)?;
            let (owner, memo) = (format!("no. {}", self.account), self.memo.clone());
            bank.accounts
                .insert(tx, self.account, Account { owner, memo, cents });
            bank.deposits.set(tx, cents as u64);
            Ok(cents)
        }
    }

    #[derive(Serialize, Deserialize)]
    pub struct SetFee(pub i64);

    impl Update<Bank> for SetFee {
        const NAME: &str = "set fee";
        type Output = ();
        type Error = Never;

        fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<()> {
            bank.fee.set(tx, self.0);
            Ok(())
        }
    }

    impl Query<Bank> for Balance {
        const NAME: &str = "balance";
        type Output = i64;

        fn run(&self, bank: &Bank, view: &mut View) -> i64 {
            bank.accounts.get(view, &self.0).map_or(0, |it| it.cents)
        }
    }
}

pub mod v3 {
    use super::*;

    pub struct Bank {
        mills: Map<u32, i128>,
    }

    /// Its migration panics on this balance.
    pub const UNCONVERTIBLE: i32 = -13;

    pub fn service() -> Service<Bank> {
        let service = Service::new(|schema| {
            schema
                .rename("accounts", "mills")
                .remove("deposits")
                .remove("fee");
            schema.migrate("mills", 2, |old: v2::Account| {
                assert_ne!(old.cents, UNCONVERTIBLE.into(), "an unlucky balance");
                i128::from(old.cents) * 10
            });
            Bank {
                mills: schema.map("mills"),
            }
        });
        let service = service.retire("set fee").retire("poison");
        service.update::<Deposit>().query::<Balance>()
    }

    #[derive(Serialize, Deserialize)]
    pub struct Deposit {
        pub account: u32,
        pub cents: i64,
    }

    impl Update<Bank> for Deposit {
        const NAME: &str = "deposit";
        const VERSION: u32 = 2;
        type Output = i64;
        type Error = Never;

        fn run(&self, bank: &Bank, tx: &mut Tx) -> TxResult<i64> {
            let old = bank.mills.get(tx, &self.account)?.unwrap_or(0);
            let mills = old + i128::from(self.cents) * 10;
            bank.mills.insert(tx, self.account, mills);
            Ok((mills / 10) as i64)
        }
    }

    impl Query<Bank> for Balance {
        const NAME: &str = "balance";
        type Output = i64;

        fn run(&self, bank: &Bank, view: &mut View) -> i64 {
            (bank.mills.get(view, &self.0).unwrap_or(0) / 10) as i64
        }
    }
}
