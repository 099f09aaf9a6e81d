//! New-Order (clause 2.4.2): enters an order, and takes its items from stock.

use htr::{Tx, TxResult, Update};
use serde::{Deserialize, Serialize};

use super::database::Database;
use super::population::ORIGINAL;
use super::rows::*;
use crate::audit::Receipt;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewOrder {
    pub district: DistrictId,
    pub customer: CustomerId,
    pub lines: Vec<Line>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Line {
    pub item: ItemId,
    pub supplier: WarehouseId,
    pub quantity: u8,
}

/// What the terminal shows.
#[derive(Debug, Serialize, Deserialize)]
pub struct Placed {
    pub key: OrderKey,
    pub order: Order,
    pub last_name: String,
    pub credit: Credit,
    pub discount: Rate,
    pub warehouse_tax: Rate,
    pub district_tax: Rate,
    pub lines: Vec<PlacedLine>,
    pub total: Cents,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PlacedLine {
    pub item_name: String,
    pub stock_quantity: u8,
    pub is_brand: bool,
    pub price: Cents,
    pub amount: Cents,
}

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("an item number is not valid")]
pub struct UnknownItem;

impl Update<Database> for NewOrder {
    const NAME: &str = "new_order";
    type Output = Placed;
    type Error = UnknownItem;

    fn run(&self, db: &Database, tx: &mut Tx) -> TxResult<Placed, UnknownItem> {
        let home = self.district.warehouse;
        let warehouse_tax = db.warehouses.get_ref(tx, home.index())?.tax;
        let mut district = db.districts.get(tx, self.district.index())?;
        let (key, district_tax) = ((self.district, district.next_order), district.tax);
        district.next_order.0 += 1;
        db.districts.set(tx, self.district.index(), district);

        let order = Order {
            customer: self.customer,
            entry_date: Date::now(tx),
            carrier: None,
            line_count: self.lines.len() as u8,
            all_local: self.lines.iter().all(|line| line.supplier == home),
        };
        db.orders.insert(tx, key, order);
        db.new_orders.insert(tx, key, ());
        let mut lines = Vec::with_capacity(self.lines.len());
        for (number, line) in (1..).map(LineNumber).zip(&self.lines) {
            lines.push(line.place(db, tx, (key.0, key.1, number))?);
        }

        let customer = db.customers.get_ref(tx, &(self.district, self.customer))?;
        let customer = customer.expect("terminals name only customers that exist");
        let sum: Cents = lines.iter().map(|line| line.amount).sum();
        let discounted = Rate::WHOLE - i64::from(customer.discount.0);
        let taxed = Rate::WHOLE + i64::from(warehouse_tax.0 + district_tax.0);
        Ok(Placed {
            key,
            order,
            last_name: customer.name.last.clone(),
            credit: customer.credit,
            discount: customer.discount,
            warehouse_tax,
            district_tax,
            lines,
            total: sum * discounted * taxed / (Rate::WHOLE * Rate::WHOLE),
        })
    }
}

impl Line {
    fn place(self, db: &Database, tx: &mut Tx, key: LineKey) -> TxResult<PlacedLine, UnknownItem> {
        if self.item.index() >= db.items.len() {
            return tx.rollback(UnknownItem);
        }
        let (district, index) = (key.0, db.scale.stock_index(self.supplier, self.item));
        let item = db.items.get_ref(tx, self.item.index())?;
        let mut stock = db.stock.get(tx, index)?;
        if stock.quantity < self.quantity + 10 {
            stock.quantity += 91;
        }
        stock.quantity -= self.quantity;
        stock.ytd += u32::from(self.quantity);
        stock.order_count += 1;
        stock.remote_count += u32::from(self.supplier != district.warehouse);

        let placed = PlacedLine {
            item_name: item.name.clone(),
            stock_quantity: stock.quantity,
            is_brand: item.data.contains(ORIGINAL) && stock.data.contains(ORIGINAL),
            price: item.price,
            amount: item.price * Cents::from(self.quantity),
        };
        let row = OrderLine {
            item: self.item,
            supplier: self.supplier,
            delivery_date: None,
            quantity: self.quantity,
            amount: placed.amount,
            district_info: stock.district_info(district.number).to_owned(),
        };
        db.stock.set(tx, index, stock);
        db.order_lines.insert(tx, key, row);
        Ok(placed)
    }
}

impl Placed {
    pub fn receipt(&self) -> Receipt {
        let amount = self.lines.iter().map(|line| line.amount).sum();
        receipt(self.key, &self.order, amount)
    }
}

pub(super) fn receipt(key: OrderKey, order: &Order, amount: Cents) -> Receipt {
    Receipt::of((
        key,
        order.customer,
        order.entry_date,
        order.line_count,
        amount,
    ))
}
