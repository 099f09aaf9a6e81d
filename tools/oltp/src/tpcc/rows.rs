//! The keys and rows of the tables (clause 1.3). A row has every column that is not in its key.

use htr::Tx;
use serde::{Deserialize, Serialize};

use crate::workload::since_epoch;

pub const DISTRICTS_PER_WAREHOUSE: u8 = 10;
/// The length of each of the columns S_DIST_01 to S_DIST_10.
pub const DISTRICT_INFO_LEN: usize = 24;

pub type Cents = i64;

macro_rules! scalars {
    ($($(#[$doc:meta])* $name:ident($integer:ty);)+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(pub $integer);
    )+};
}

scalars! {
    /// From 0.
    WarehouseId(u16);
    /// From 0 within a district.
    CustomerId(u16);
    /// From 0.
    ItemId(u32);
    /// From 1 within a district.
    OrderId(u32);
    /// From 1 within an order.
    LineNumber(u8);
    CarrierId(u8);
    /// Ten-thousandths.
    Rate(u16);
    /// Microseconds since 1970.
    Date(u64);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DistrictId {
    pub warehouse: WarehouseId,
    /// From 0.
    pub number: u8,
}

pub type CustomerKey = (DistrictId, CustomerId);
pub type OrderKey = (DistrictId, OrderId);
pub type LineKey = (DistrictId, OrderId, LineNumber);
/// The specification gives history no key. This is the customer's count of payments.
pub type HistoryKey = (CustomerKey, u32);

impl WarehouseId {
    pub fn index(self) -> usize {
        self.0.into()
    }

    pub fn district(self, number: u8) -> DistrictId {
        DistrictId {
            warehouse: self,
            number,
        }
    }

    pub fn districts(self) -> impl Iterator<Item = DistrictId> {
        (0..DISTRICTS_PER_WAREHOUSE).map(move |number| self.district(number))
    }
}

impl DistrictId {
    pub fn index(self) -> usize {
        self.warehouse.index() * usize::from(DISTRICTS_PER_WAREHOUSE) + usize::from(self.number)
    }
}

impl ItemId {
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

impl Rate {
    pub const WHOLE: i64 = 10_000;
}

impl Date {
    pub(super) fn now(tx: &Tx) -> Date {
        Date(since_epoch(tx.now()).as_micros() as u64)
    }
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Address {
    pub street_1: String,
    pub street_2: String,
    pub city: String,
    pub state: [u8; 2],
    pub zip: [u8; 9],
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Warehouse {
    pub name: String,
    pub address: Address,
    pub tax: Rate,
    pub ytd: Cents,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct District {
    pub name: String,
    pub address: Address,
    pub tax: Rate,
    pub ytd: Cents,
    pub next_order: OrderId,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Name {
    pub first: String,
    pub middle: [u8; 2],
    pub last: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Credit {
    Good,
    Bad,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Customer {
    pub name: Name,
    pub address: Address,
    pub phone: String,
    pub since: Date,
    pub credit: Credit,
    pub credit_limit: Cents,
    pub discount: Rate,
    pub balance: Cents,
    pub ytd_payment: Cents,
    pub payment_count: u32,
    pub delivery_count: u32,
    pub data: String,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct History {
    /// Where the payment was made.
    pub district: DistrictId,
    pub date: Date,
    pub amount: Cents,
    pub data: String,
}

#[derive(Clone, Copy, Debug, Hash, Serialize, Deserialize)]
pub struct Order {
    pub customer: CustomerId,
    pub entry_date: Date,
    pub carrier: Option<CarrierId>,
    pub line_count: u8,
    pub all_local: bool,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct OrderLine {
    pub item: ItemId,
    pub supplier: WarehouseId,
    pub delivery_date: Option<Date>,
    pub quantity: u8,
    pub amount: Cents,
    pub district_info: String,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Item {
    pub image: u32,
    pub name: String,
    pub price: Cents,
    pub data: String,
}

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Stock {
    pub quantity: u8,
    /// The ten columns of fixed width, one after the other.
    pub district_infos: String,
    pub ytd: u32,
    pub order_count: u32,
    pub remote_count: u32,
    pub data: String,
}

impl Stock {
    pub fn district_info(&self, district_number: u8) -> &str {
        &self.district_infos[usize::from(district_number) * DISTRICT_INFO_LEN..]
            [..DISTRICT_INFO_LEN]
    }
}
