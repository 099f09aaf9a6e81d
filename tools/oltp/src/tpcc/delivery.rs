//! Delivery (clause 2.7.4): delivers the oldest new order of each district of a warehouse.

use htr::{Never, Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use super::database::Database;
use super::rows::*;
use crate::audit::Receipt;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub warehouse: WarehouseId,
    pub carrier: CarrierId,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Delivered {
    pub carrier: CarrierId,
    /// A district with no new order is skipped.
    pub orders: Vec<OrderKey>,
}

impl Update<Database> for Delivery {
    const NAME: &str = "delivery";
    type Output = Delivered;
    type Error = Never;

    fn run(&self, db: &Database, tx: &mut Tx) -> TxResult<Delivered> {
        let mut orders = Vec::new();
        for district in self.warehouse.districts() {
            let oldest = db
                .new_orders
                .prefix(tx, &district)?
                .next()
                .map(|(key, _)| key);
            if let Some(key) = oldest {
                self.deliver(db, tx, key)?;
                orders.push(key);
            }
        }
        Ok(Delivered {
            carrier: self.carrier,
            orders,
        })
    }
}

impl Delivery {
    fn deliver(self, db: &Database, tx: &mut Tx, key: OrderKey) -> TxResult<()> {
        db.new_orders.remove(tx, &key)?;
        let mut order = db.orders.get(tx, &key)?.expect("a new order is an order");
        order.carrier = Some(self.carrier);
        db.orders.insert(tx, key, order);

        let lines = db.order_lines.prefix(tx, &key)?;
        let lines = Vec::from_iter(lines.map(|(key, line)| (key, OrderLine::clone(&line))));
        let (now, mut amount) = (Date::now(tx), 0);
        for (key, mut line) in lines {
            amount += line.amount;
            line.delivery_date = Some(now);
            db.order_lines.insert(tx, key, line);
        }

        let key = (key.0, order.customer);
        let mut customer = db
            .customers
            .get(tx, &key)?
            .expect("an order has a customer");
        customer.balance += amount;
        customer.delivery_count += 1;
        db.customers.insert(tx, key, customer);
        Ok(())
    }
}

impl Delivered {
    pub fn receipt(&self) -> Receipt {
        self.orders
            .iter()
            .map(|key| receipt(*key, self.carrier))
            .sum()
    }
}

pub(super) fn receipt(key: OrderKey, carrier: CarrierId) -> Receipt {
    Receipt::of((key, carrier))
}
