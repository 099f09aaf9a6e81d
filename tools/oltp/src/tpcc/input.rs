//! The mix (clause 5.2.3), and what a terminal enters for each transaction.

use fastrand::Rng;

use super::random::{Skew, last_name, percent};
use super::rows::*;
use super::{
    CustomerChoice, Delivery, Line, NewOrder, OrderStatus, Payment, Request, Scale, StockLevel,
};
use crate::workload::Terminal;

pub(super) fn draw(scale: Scale, terminal: &mut Terminal) -> Request {
    let warehouses = usize::from(scale.warehouses());
    let home = WarehouseId((terminal.number % warehouses) as u16);
    let own_district = terminal.number / warehouses % usize::from(DISTRICTS_PER_WAREHOUSE);
    let rng = &mut terminal.rng;
    match rng.u8(..100) {
        ..45 => Request::NewOrder(new_order(scale, home, rng)),
        45..88 => Request::Payment(payment(scale, home, rng)),
        88..92 => Request::OrderStatus(OrderStatus {
            district: district(home, rng),
            customer: customer_choice(scale, rng),
        }),
        92..96 => Request::Delivery(Delivery {
            warehouse: home,
            carrier: CarrierId(rng.u8(1..=10)),
        }),
        96.. => Request::StockLevel(StockLevel {
            district: home.district(own_district as u8),
            threshold: rng.u8(10..=20),
        }),
    }
}

fn new_order(scale: Scale, home: WarehouseId, rng: &mut Rng) -> NewOrder {
    let mut lines = Vec::from_iter((0..rng.u8(5..=15)).map(|_| Line {
        item: ItemId(Skew::ITEM.draw(rng, scale.items())),
        supplier: if percent(rng, 1) {
            remote(scale, home, rng)
        } else {
            home
        },
        quantity: rng.u8(1..=10),
    }));
    if let Some(last) = lines.last_mut().filter(|_| percent(rng, 1)) {
        last.item = ItemId(scale.items());
    }
    NewOrder {
        district: district(home, rng),
        customer: customer(scale, rng),
        lines,
    }
}

fn payment(scale: Scale, home: WarehouseId, rng: &mut Rng) -> Payment {
    let paid_at = district(home, rng);
    Payment {
        district: paid_at,
        customer_district: match percent(rng, 15) {
            true => district(remote(scale, home, rng), rng),
            false => paid_at,
        },
        customer: customer_choice(scale, rng),
        amount: rng.i64(100..=500_000),
    }
}

/// Another warehouse, if there is one.
fn remote(scale: Scale, home: WarehouseId, rng: &mut Rng) -> WarehouseId {
    match scale.warehouses() {
        1 => home,
        count => WarehouseId((home.0 + rng.u16(1..count)) % count),
    }
}

fn district(warehouse: WarehouseId, rng: &mut Rng) -> DistrictId {
    warehouse.district(rng.u8(..DISTRICTS_PER_WAREHOUSE))
}

fn customer(scale: Scale, rng: &mut Rng) -> CustomerId {
    CustomerId(Skew::CUSTOMER.draw(rng, scale.customers().into()) as u16)
}

fn customer_choice(scale: Scale, rng: &mut Rng) -> CustomerChoice {
    match percent(rng, 60) {
        true => CustomerChoice::LastName(last_name(
            Skew::LAST_NAME.draw(rng, scale.last_names().into()),
        )),
        false => CustomerChoice::Id(customer(scale, rng)),
    }
}
