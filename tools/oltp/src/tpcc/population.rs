//! The initial rows (clause 4.3.3.1). Each follows from its key, so all replicas make the same.

use std::hash::{Hash, Hasher};

use fastrand::Rng;

use super::random::{Skew, last_name, percent, text};
use super::rows::*;
use super::scale::Scale;

/// Marks a brand in the data of items and stock.
pub const ORIGINAL: &str = "ORIGINAL";

const LOADED_AT: Date = Date(1_700_000_000_000_000);
const FIRST_PAYMENT: Cents = 1000;

fn rng(table: &str, key: impl Hash) -> Rng {
    let mut seed = Seed(0);
    (table, key).hash(&mut seed);
    Rng::with_seed(seed.finish())
}

/// Unlike the standard library's hasher, it stays the same from one Rust version to the next.
struct Seed(u64);

impl Hasher for Seed {
    fn write(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.0 = Rng::with_seed(self.0 ^ u64::from(*byte)).u64(..);
        }
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn address(rng: &mut Rng) -> Address {
    let mut zip = [b'1'; 9];
    zip[..4].fill_with(|| rng.u8(b'0'..=b'9'));
    Address {
        street_1: text(rng, 10..=20),
        street_2: text(rng, 10..=20),
        city: text(rng, 10..=20),
        state: [(); 2].map(|()| rng.u8(b'A'..=b'Z')),
        zip,
    }
}

fn product_data(rng: &mut Rng) -> String {
    let mut data = text(rng, 26..=50);
    if percent(rng, 10) {
        let start = rng.usize(..=data.len() - ORIGINAL.len());
        data.replace_range(start..start + ORIGINAL.len(), ORIGINAL);
    }
    data
}

fn district_ytd(scale: Scale) -> Cents {
    Cents::from(scale.customers()) * FIRST_PAYMENT
}

pub fn item(id: ItemId) -> Item {
    let rng = &mut rng("item", id);
    Item {
        image: rng.u32(1..=10_000),
        name: text(rng, 14..=24),
        price: rng.i64(100..=10_000),
        data: product_data(rng),
    }
}

pub fn warehouse(scale: Scale, id: WarehouseId) -> Warehouse {
    let rng = &mut rng("warehouse", id);
    Warehouse {
        name: text(rng, 6..=10),
        address: address(rng),
        tax: Rate(rng.u16(..=2000)),
        ytd: district_ytd(scale) * Cents::from(DISTRICTS_PER_WAREHOUSE),
    }
}

pub fn stock(warehouse: WarehouseId, item: ItemId) -> Stock {
    let rng = &mut rng("stock", (warehouse, item));
    let infos_len = DISTRICT_INFO_LEN * usize::from(DISTRICTS_PER_WAREHOUSE);
    Stock {
        quantity: rng.u8(10..=100),
        district_infos: text(rng, infos_len..=infos_len),
        ytd: 0,
        order_count: 0,
        remote_count: 0,
        data: product_data(rng),
    }
}

pub fn district(scale: Scale, id: DistrictId) -> District {
    let rng = &mut rng("district", id);
    District {
        name: text(rng, 6..=10),
        address: address(rng),
        tax: Rate(rng.u16(..=2000)),
        ytd: district_ytd(scale),
        next_order: OrderId(u32::from(scale.customers()) + 1),
    }
}

pub fn customers(scale: Scale) -> impl Iterator<Item = (CustomerKey, Customer)> {
    scale
        .customer_ids()
        .map(move |key| (key, customer(scale, key)))
}

fn customer(scale: Scale, key: CustomerKey) -> Customer {
    let rng = &mut rng("customer", key);
    // The first customers take each name once, so a search by name always finds one.
    let name = match key.1 {
        CustomerId(id) if id < scale.last_names() => id.into(),
        _ => Skew::LAST_NAME_AT_LOAD.draw(rng, scale.last_names().into()),
    };
    Customer {
        name: Name {
            first: text(rng, 8..=16),
            middle: *b"OE",
            last: last_name(name),
        },
        address: address(rng),
        phone: (0..16).map(|_| rng.digit(10)).collect(),
        since: LOADED_AT,
        credit: if percent(rng, 10) {
            Credit::Bad
        } else {
            Credit::Good
        },
        credit_limit: 5_000_000,
        discount: Rate(rng.u16(..=5000)),
        balance: -FIRST_PAYMENT,
        ytd_payment: FIRST_PAYMENT,
        payment_count: 1,
        delivery_count: 0,
        data: text(rng, 300..=500),
    }
}

pub fn history(scale: Scale) -> impl Iterator<Item = (HistoryKey, History)> {
    scale.customer_ids().map(|customer| {
        let row = History {
            district: customer.0,
            date: LOADED_AT,
            amount: FIRST_PAYMENT,
            data: text(&mut rng("history", customer), 12..=24),
        };
        ((customer, 1), row)
    })
}

pub fn orders(scale: Scale) -> impl Iterator<Item = (OrderKey, Order)> {
    scale.district_ids().flat_map(move |district| {
        let mut rng = rng("orders", district);
        let mut customers = Vec::from_iter((0..scale.customers()).map(CustomerId));
        rng.shuffle(&mut customers);
        (1..)
            .map(OrderId)
            .zip(customers)
            .map(move |(id, customer)| {
                let order = Order {
                    customer,
                    entry_date: LOADED_AT,
                    carrier: (id < scale.first_undelivered()).then(|| CarrierId(rng.u8(1..=10))),
                    line_count: rng.u8(5..=15),
                    all_local: true,
                };
                ((district, id), order)
            })
    })
}

pub fn new_orders(scale: Scale) -> impl Iterator<Item = OrderKey> {
    orders(scale).filter_map(|(key, order)| order.carrier.is_none().then_some(key))
}

pub fn order_lines(scale: Scale) -> impl Iterator<Item = (LineKey, OrderLine)> {
    orders(scale).flat_map(move |((district, id), order)| {
        let mut rng = rng("order lines", (district, id));
        let delivered = order.carrier.is_some();
        (1..=order.line_count).map(move |number| {
            let line = OrderLine {
                item: ItemId(rng.u32(..scale.items())),
                supplier: district.warehouse,
                delivery_date: delivered.then_some(LOADED_AT),
                quantity: 5,
                amount: if delivered { 0 } else { rng.i64(1..=999_999) },
                district_info: text(&mut rng, DISTRICT_INFO_LEN..=DISTRICT_INFO_LEN),
            };
            ((district, id, LineNumber(number)), line)
        })
    })
}
