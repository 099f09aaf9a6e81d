//! Payment (clause 2.5.2): takes money from a customer, and books it to a district.

use htr::{Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use super::database::{CustomerChoice, Database};
use super::rows::*;
use crate::audit::Receipt;

const DATA_LEN_MAX: usize = 500;
const DATA_LEN_SHOWN: usize = 200;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Payment {
    pub district: DistrictId,
    pub customer_district: DistrictId,
    pub customer: CustomerChoice,
    pub amount: Cents,
}

/// What the terminal shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Paid {
    pub key: HistoryKey,
    pub date: Date,
    pub amount: Cents,
    pub warehouse_address: Address,
    pub district_address: Address,
    pub name: Name,
    pub address: Address,
    pub phone: String,
    pub since: Date,
    pub credit: Credit,
    pub credit_limit: Cents,
    pub discount: Rate,
    pub balance: Cents,
    /// Only of a customer with bad credit.
    pub data: Option<String>,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("there is no such customer")]
pub struct UnknownCustomer;

impl Update<Database> for Payment {
    const NAME: &str = "payment";
    type Output = Paid;
    type Error = UnknownCustomer;

    fn run(&self, db: &Database, tx: &mut Tx) -> TxResult<Paid, UnknownCustomer> {
        let (home, amount) = (self.district, self.amount);
        let mut warehouse = db.warehouses.get(tx, home.warehouse.index())?;
        let mut district = db.districts.get(tx, home.index())?;
        let found = db.find_customer(tx, self.customer_district, &self.customer)?;
        let (key, mut customer) =
            (found.map(|(key, row)| (key, Customer::clone(&row)))).ok_or(UnknownCustomer)?;

        warehouse.ytd += amount;
        district.ytd += amount;
        customer.balance -= amount;
        customer.ytd_payment += amount;
        customer.payment_count += 1;
        let data = (customer.credit == Credit::Bad).then(|| {
            customer.data.insert_str(0, &self.note(key.1));
            customer.data.truncate(DATA_LEN_MAX);
            customer.data[..DATA_LEN_SHOWN].to_owned()
        });
        let history = History {
            district: home,
            date: Date::now(tx),
            amount,
            data: [&warehouse.name, "    ", &district.name].concat(),
        };
        let paid = Paid {
            key: (key, customer.payment_count),
            date: history.date,
            amount,
            warehouse_address: warehouse.address.clone(),
            district_address: district.address.clone(),
            name: customer.name.clone(),
            address: customer.address.clone(),
            phone: customer.phone.clone(),
            since: customer.since,
            credit: customer.credit,
            credit_limit: customer.credit_limit,
            discount: customer.discount,
            balance: customer.balance,
            data,
        };
        db.warehouses.set(tx, home.warehouse.index(), warehouse);
        db.districts.set(tx, home.index(), district);
        db.customers.insert(tx, key, customer);
        db.history.insert(tx, paid.key, history);
        Ok(paid)
    }
}

impl Payment {
    fn note(&self, customer: CustomerId) -> String {
        let (own, home) = (self.customer_district, self.district);
        format!(
            "{} {} {} {} {} {} ",
            customer.0, own.number, own.warehouse.0, home.number, home.warehouse.0, self.amount
        )
    }
}

impl Paid {
    pub fn receipt(&self) -> Receipt {
        receipt(self.key, self.date, self.amount)
    }
}

pub(super) fn receipt(key: HistoryKey, date: Date, amount: Cents) -> Receipt {
    Receipt::of((key, date, amount))
}
