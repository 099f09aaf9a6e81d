//! Stock-Level (clause 2.8.2): counts the recently sold items that are running out.

use htr::{Query, View};
use serde::{Deserialize, Serialize};

use super::database::Database;
use super::rows::{DistrictId, LineNumber, OrderId};

const RECENT_ORDERS: u32 = 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StockLevel {
    pub district: DistrictId,
    pub threshold: u8,
}

impl Query<Database> for StockLevel {
    const NAME: &str = "stock_level";
    type Output = usize;

    fn run(&self, db: &Database, view: &mut View) -> usize {
        let next = db
            .districts
            .get_ref(view, self.district.index())
            .next_order
            .0;
        let start_of = |order| (self.district, OrderId(order), LineNumber(0));
        let lines = db
            .order_lines
            .range(view, start_of(next - RECENT_ORDERS)..start_of(next));
        let mut items = Vec::from_iter(lines.values().map(|line| line.item));
        items.sort_unstable();
        items.dedup();
        items.retain(|item| {
            let index = db.scale.stock_index(self.district.warehouse, *item);
            db.stock.get_ref(view, index).quantity < self.threshold
        });
        items.len()
    }
}
