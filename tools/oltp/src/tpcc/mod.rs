//! A workload derived from TPC-C: its tables, transactions and consistency conditions, with no
//! think times. Clause numbers are those of its specification.

mod conditions;
mod database;
mod delivery;
mod input;
mod new_order;
mod order_status;
mod payment;
pub mod population;
mod random;
pub mod rows;
mod scale;
mod stock_level;
#[cfg(test)]
mod tests;

use bench_hashtable::ClassLabel;
use htr::{Client, Error, Query, Service, Update};

use crate::audit::{Audit, Receipt};
use crate::workload::{Outcome, Terminal, Workload};
pub use database::{CustomerChoice, Database};
pub use delivery::Delivery;
pub use new_order::{Line, NewOrder};
pub use order_status::OrderStatus;
pub use payment::Payment;
pub use scale::Scale;
pub use stock_level::StockLevel;

/// The workload at one scale.
#[derive(Clone, Copy, Debug)]
pub struct Tpcc(pub Scale);

#[derive(Debug)]
pub enum Request {
    NewOrder(NewOrder),
    Payment(Payment),
    OrderStatus(OrderStatus),
    Delivery(Delivery),
    StockLevel(StockLevel),
}

/// In the order of [`Tpcc::CLASSES`].
enum Class {
    NewOrder,
    Payment,
    OrderStatus,
    Delivery,
    StockLevel,
}

const fn label(name: &'static str, read_only: bool) -> ClassLabel<'static> {
    ClassLabel { name, read_only }
}

impl Workload for Tpcc {
    const NAME: &str = "tpcc";
    const CLASSES: &[ClassLabel<'static>] = &[
        label(NewOrder::NAME, false),
        label(Payment::NAME, false),
        label(OrderStatus::NAME, true),
        label(Delivery::NAME, false),
        label(StockLevel::NAME, true),
    ];

    type State = Database;
    type Request = Request;

    fn data_flags(&self) -> String {
        self.0.to_string()
    }

    fn memory_bytes(&self) -> u64 {
        // With its share of the customers, orders and order lines.
        const BYTES_PER_STOCK_ROW: u64 = 1400;
        self.0.stock_rows() as u64 * BYTES_PER_STOCK_ROW
    }

    fn service(&self) -> Service<Database> {
        Service::new(|schema| Database::declare(schema, self.0))
            .update::<NewOrder>()
            .update::<Payment>()
            .query::<OrderStatus>()
            .update::<Delivery>()
            .query::<StockLevel>()
            .query::<Audit>()
    }

    fn draw(&self, terminal: &mut Terminal) -> Request {
        input::draw(self.0, terminal)
    }

    fn class(request: &Request) -> usize {
        (match request {
            Request::NewOrder(_) => Class::NewOrder,
            Request::Payment(_) => Class::Payment,
            Request::OrderStatus(_) => Class::OrderStatus,
            Request::Delivery(_) => Class::Delivery,
            Request::StockLevel(_) => Class::StockLevel,
        }) as usize
    }

    fn submit(
        request: Request,
        client: &Client<Database>,
        then: impl FnOnce(Outcome) + Send + 'static,
    ) {
        match request {
            Request::NewOrder(order) => client.submit_then(order, |result| {
                then(match result {
                    Err(Error::RolledBack(new_order::UnknownItem)) => Outcome::RolledBack,
                    result => Outcome::of(result.map(|placed| placed.receipt())),
                });
            }),
            Request::Payment(payment) => client.submit_then(payment, |result| {
                then(Outcome::of(result.map(|paid| paid.receipt())));
            }),
            Request::OrderStatus(query) => client.submit_then(query, |result| {
                then(Outcome::of(result.map(|_| Receipt::default())));
            }),
            Request::Delivery(delivery) => client.submit_then(delivery, |result| {
                then(Outcome::of(result.map(|delivered| delivered.receipt())));
            }),
            Request::StockLevel(query) => client.submit_then(query, |result| {
                then(Outcome::of(result.map(|_| Receipt::default())));
            }),
        }
    }
}
