//! The collections. Tables of a fixed size that are read only by id are arrays.

use htr::{Array, Conflict, Index, Map, OrderedMap, Read, Ref, Schema};
use serde::{Deserialize, Serialize};

use super::population;
use super::rows::*;
use super::scale::Scale;

pub struct Database {
    pub(super) scale: Scale,
    pub(super) items: Array<Item>,
    pub(super) warehouses: Array<Warehouse>,
    pub(super) districts: Array<District>,
    pub(super) stock: Array<Stock>,
    pub(super) customers: OrderedMap<CustomerKey, Customer>,
    /// By last name, then by first name.
    customers_by_name: Index<(DistrictId, String, String), CustomerKey, Customer>,
    pub(super) history: Map<HistoryKey, History>,
    pub(super) orders: OrderedMap<OrderKey, Order>,
    pub(super) orders_by_customer: Index<CustomerKey, OrderKey, Order>,
    pub(super) new_orders: OrderedMap<OrderKey, ()>,
    pub(super) order_lines: OrderedMap<LineKey, OrderLine>,
}

/// How a request names a customer of a district.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum CustomerChoice {
    Id(CustomerId),
    /// Of those with this name, the middle one in the order of their first names.
    LastName(String),
}

impl Database {
    pub(super) fn declare(schema: &mut Schema, scale: Scale) -> Database {
        let (warehouses, items) = (usize::from(scale.warehouses()), scale.items() as usize);
        let districts = Vec::from_iter(scale.district_ids());
        let customers = schema.ordered_map_with("customers", move || population::customers(scale));
        let orders = schema.ordered_map_with("orders", move || population::orders(scale));
        Database {
            scale,
            items: schema.array("items", items, |i| population::item(ItemId(i as u32))),
            warehouses: schema.array("warehouses", warehouses, move |i| {
                population::warehouse(scale, WarehouseId(i as u16))
            }),
            districts: schema.array("districts", districts.len(), move |i| {
                population::district(scale, districts[i])
            }),
            stock: schema.array("stock", scale.stock_rows(), move |i| {
                population::stock(WarehouseId((i / items) as u16), ItemId((i % items) as u32))
            }),
            customers,
            customers_by_name: schema.index("customers_by_name", customers, |key, row| {
                (key.0, row.name.last.clone(), row.name.first.clone())
            }),
            history: schema.map_with("history", move || population::history(scale)),
            orders,
            orders_by_customer: schema.index("orders_by_customer", orders, |key, row| {
                (key.0, row.customer)
            }),
            new_orders: schema.ordered_map_with("new_orders", move || {
                population::new_orders(scale).map(|key| (key, ()))
            }),
            order_lines: schema
                .ordered_map_with("order_lines", move || population::order_lines(scale)),
        }
    }

    pub(super) fn find_customer<'r>(
        &self,
        run: &'r impl Read,
        district: DistrictId,
        choice: &CustomerChoice,
    ) -> Result<Option<(CustomerKey, Ref<'r, Customer>)>, Conflict> {
        match choice {
            CustomerChoice::Id(id) => {
                let key = (district, *id);
                let customer = run.check(self.customers.get_ref(run, &key))?;
                Ok(customer.map(|customer| (key, customer)))
            }
            CustomerChoice::LastName(name) => {
                let namesakes = self
                    .customers_by_name
                    .prefix(run, &(district, name.clone()));
                let namesakes = Vec::from_iter(run.check(namesakes)?);
                let middle = namesakes.len().saturating_sub(1) / 2;
                Ok(namesakes.into_iter().nth(middle))
            }
        }
    }
}
