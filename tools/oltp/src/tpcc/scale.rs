//! The sizes of the tables.

use std::fmt;

use super::rows::{CustomerId, DistrictId, ItemId, OrderId, WarehouseId};

const ITEMS: u32 = 100_000;
const CUSTOMERS: u16 = 3000;

/// The number of warehouses, and how far each is reduced from the specification's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scale {
    warehouses: u16,
    shrink: u16,
}

impl Scale {
    pub const WAREHOUSES_MAX: u16 = 1000;
    /// Leaves each district the 20 orders that Stock-Level reads.
    pub const SHRINK_MAX: u16 = 150;

    /// Divides the items, customers and orders by `shrink`.
    pub fn new(warehouses: u16, shrink: u16) -> Result<Scale, String> {
        for (flag, value, max) in [
            ("--warehouses", warehouses, Scale::WAREHOUSES_MAX),
            ("--shrink", shrink, Scale::SHRINK_MAX),
        ] {
            if !(1..=max).contains(&value) {
                return Err(format!("{flag} must be from 1 to {max}, not {value}"));
            }
        }
        Ok(Scale { warehouses, shrink })
    }

    pub fn warehouses(self) -> u16 {
        self.warehouses
    }

    pub fn items(self) -> u32 {
        ITEMS / u32::from(self.shrink)
    }

    /// In each district, which also starts with one order for each.
    pub fn customers(self) -> u16 {
        CUSTOMERS / self.shrink
    }

    /// Distinct last names in each district.
    pub fn last_names(self) -> u16 {
        self.customers() / 3
    }

    /// The oldest initial order of a district that is not delivered.
    pub fn first_undelivered(self) -> OrderId {
        OrderId(u32::from(self.customers()) * 7 / 10 + 1)
    }

    pub fn stock_rows(self) -> usize {
        usize::from(self.warehouses) * self.items() as usize
    }

    /// The position of a row in the array of stock.
    pub fn stock_index(self, warehouse: WarehouseId, item: ItemId) -> usize {
        warehouse.index() * self.items() as usize + item.index()
    }

    pub fn warehouse_ids(self) -> impl Iterator<Item = WarehouseId> {
        (0..self.warehouses).map(WarehouseId)
    }

    pub fn district_ids(self) -> impl Iterator<Item = DistrictId> {
        self.warehouse_ids().flat_map(WarehouseId::districts)
    }

    pub fn customer_ids(self) -> impl Iterator<Item = (DistrictId, CustomerId)> {
        let customers =
            move |district| (0..self.customers()).map(move |c| (district, CustomerId(c)));
        self.district_ids().flat_map(customers)
    }
}

/// The flags that give this scale.
impl fmt::Display for Scale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "--warehouses {}", self.warehouses)?;
        match self.shrink {
            1 => Ok(()),
            shrink => write!(f, " --shrink {shrink}"),
        }
    }
}
