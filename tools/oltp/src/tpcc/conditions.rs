//! The consistency conditions (clause 3.3.2), but for the eleventh, which the first Delivery ends.

use std::collections::HashMap;
use std::hash::Hash;

use htr::View;

use super::database::Database;
use super::rows::*;
use super::{Class, Tpcc, delivery, new_order, payment};
use crate::audit::{Audited, Findings};
use crate::workload::Workload;

const C1: &str = "1: W_YTD = sum(D_YTD)";
const C2: &str = "2: D_NEXT_O_ID - 1 = max(O_ID) = max(NO_O_ID)";
const C3: &str = "3: the new orders of a district have no gap";
const C4: &str = "4: sum(O_OL_CNT) = the order lines of the district";
const C5: &str = "5: an order is new exactly if it has no carrier";
const C6: &str = "6: O_OL_CNT = the lines of the order";
const C7: &str = "7: a line has a delivery date exactly if its order has a carrier";
const C8: &str = "8: W_YTD = sum(H_AMOUNT)";
const C9: &str = "9: D_YTD = sum(H_AMOUNT)";
const C10: &str = "10: C_BALANCE = delivered sum(OL_AMOUNT) - sum(H_AMOUNT)";
const C12: &str = "12: C_BALANCE + C_YTD_PAYMENT = delivered sum(OL_AMOUNT)";

/// Sums of money by key.
struct Totals<K>(HashMap<K, Cents>);

impl<K: Eq + Hash> Totals<K> {
    fn new() -> Self {
        Totals(HashMap::new())
    }

    fn add(&mut self, key: K, amount: Cents) {
        *self.0.entry(key).or_default() += amount;
    }

    fn of(&self, key: K) -> Cents {
        self.0.get(&key).copied().unwrap_or(0)
    }
}

/// One audit under way. It reads the history first, the orders next and the customers last.
struct Auditor<'a, 'v> {
    db: &'a Database,
    view: &'a View<'v>,
    findings: Findings,
    paid_at: Totals<DistrictId>,
    paid_by: Totals<CustomerKey>,
    delivered_to: Totals<CustomerKey>,
}

impl Audited for Database {
    fn audit(&self, view: &View) -> Findings {
        let mut auditor = Auditor {
            db: self,
            view,
            findings: Findings::new(view, Tpcc::CLASSES.len()),
            paid_at: Totals::new(),
            paid_by: Totals::new(),
            delivered_to: Totals::new(),
        };
        auditor.history();
        self.scale
            .warehouse_ids()
            .for_each(|id| auditor.warehouse(id));
        auditor.customers();
        for index in 0..self.stock.len() {
            auditor
                .findings
                .digest((index, &*self.stock.get_ref(view, index)));
        }
        auditor.findings
    }
}

impl Auditor<'_, '_> {
    fn history(&mut self) {
        for (key, row) in self.db.history.iter(self.view) {
            self.findings.digest((*key, &*row));
            self.findings.ledger[Class::Payment as usize] +=
                payment::receipt(*key, row.date, row.amount);
            self.paid_at.add(row.district, row.amount);
            self.paid_by.add(key.0, row.amount);
        }
    }

    fn warehouse(&mut self, id: WarehouseId) {
        let row = self.db.warehouses.get_ref(self.view, id.index());
        let districts_ytd = id.districts().map(|id| self.district(id)).sum();
        let paid = id.districts().map(|id| self.paid_at.of(id)).sum();
        self.findings.digest((id, &*row));
        self.findings.require(C1, id, row.ytd, districts_ytd);
        self.findings.require(C8, id, row.ytd, paid);
    }

    /// Gives its D_YTD.
    fn district(&mut self, id: DistrictId) -> Cents {
        let (db, view) = (self.db, self.view);
        let row = db.districts.get_ref(view, id.index());
        self.findings.digest((id, &*row));
        self.findings.require(C9, id, row.ytd, self.paid_at.of(id));

        let (mut last_order, mut lines) = (0, 0);
        for (key, order) in db.orders.prefix(view, &id) {
            self.order(key, &order);
            (last_order, lines) = (key.1.0, lines + usize::from(order.line_count));
        }
        self.findings
            .require(C2, id, row.next_order.0, last_order + 1);
        self.findings
            .require(C4, id, lines, db.order_lines.prefix(view, &id).count());

        let new = Vec::from_iter(
            db.new_orders
                .prefix(view, &id)
                .map(|((_, order), _)| order.0),
        );
        if let Some((first, last)) = new.first().zip(new.last()) {
            self.findings.require(C2, id, row.next_order.0, last + 1);
            self.findings
                .require(C3, id, last - first + 1, new.len() as u32);
        }
        row.ytd
    }

    fn order(&mut self, key: OrderKey, order: &Order) {
        let (findings, delivered) = (&mut self.findings, order.carrier.is_some());
        let is_new = self.db.new_orders.contains_key(self.view, &key);
        findings.digest((key, order, is_new));
        findings.require(C5, key, is_new, !delivered);

        let (mut count, mut amount, mut delivered_amount) = (0, 0, 0);
        for (key, line) in self.db.order_lines.prefix(self.view, &key) {
            findings.digest((key, &*line));
            findings.require(C7, key, line.delivery_date.is_some(), delivered);
            count += 1;
            amount += line.amount;
            delivered_amount += line.delivery_date.map_or(0, |_| line.amount);
        }
        findings.require(C6, key, usize::from(order.line_count), count);
        self.delivered_to
            .add((key.0, order.customer), delivered_amount);

        findings.ledger[Class::NewOrder as usize] += new_order::receipt(key, order, amount);
        if let Some(carrier) = order.carrier {
            findings.ledger[Class::Delivery as usize] += delivery::receipt(key, carrier);
        }
    }

    fn customers(&mut self) {
        for (key, row) in self.db.customers.iter(self.view) {
            let delivered = self.delivered_to.of(key);
            self.findings.digest((key, &*row));
            self.findings
                .require(C10, key, row.balance, delivered - self.paid_by.of(key));
            self.findings
                .require(C12, key, row.balance + row.ytd_payment, delivered);
        }
    }
}
