//! Order-Status (clause 2.6.2): shows a customer's latest order.

use htr::{Query, View};
use serde::{Deserialize, Serialize};

use super::database::{CustomerChoice, Database};
use super::rows::*;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OrderStatus {
    pub district: DistrictId,
    pub customer: CustomerChoice,
}

/// What the terminal shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: Name,
    pub balance: Cents,
    pub id: OrderId,
    pub order: Order,
    pub lines: Vec<OrderLine>,
}

impl Query<Database> for OrderStatus {
    const NAME: &str = "order_status";
    type Output = Option<Status>;

    fn run(&self, db: &Database, view: &mut View) -> Option<Status> {
        let found = db.find_customer(view, self.district, &self.customer);
        let (key, customer) = found.expect("a view meets no conflict")?;
        let (order_key, order) = db.orders_by_customer.get_all(view, &key).next_back()?;
        let lines = db.order_lines.prefix(view, &order_key).values();
        Some(Status {
            name: customer.name.clone(),
            balance: customer.balance,
            id: order_key.1,
            order: *order,
            lines: lines.map(|line| OrderLine::clone(&line)).collect(),
        })
    }
}
