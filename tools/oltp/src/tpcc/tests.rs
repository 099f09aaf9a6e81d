use std::collections::BTreeSet;

use htr::{OrderedMap, Replica, Tx, TxResult, Value};
use htr_oracle::Policy;

use super::rows::*;
use super::*;

const HOME: WarehouseId = WarehouseId(0);
const DISTRICT: DistrictId = DistrictId {
    warehouse: HOME,
    number: 3,
};
const CUSTOMER: CustomerKey = (DISTRICT, CustomerId(4));

/// 20 customers and orders in each district, of which 15 to 20 are new.
fn small(warehouses: u16) -> Tpcc {
    Tpcc(Scale::new(warehouses, Scale::SHRINK_MAX).unwrap())
}

fn start(workload: Tpcc) -> Replica<Database> {
    Replica::local(workload.service()).unwrap()
}

#[test]
fn the_full_scale_and_the_mix_are_those_of_the_specification() {
    let scale = Scale::new(2, 1).unwrap();
    assert_eq!(
        (scale.items(), scale.customers(), scale.last_names()),
        (100_000, 3000, 1000)
    );
    assert_eq!(population::new_orders(scale).count(), 2 * 10 * 900);
    assert_eq!(random::last_name(371), "PRICALLYOUGHT");

    let mut terminal = Terminal::new(0, 1, 1);
    let (mut classes, mut lines, mut payments) = ([0; 5], Vec::new(), Vec::new());
    for _ in 0..100_000 {
        let request = Tpcc(scale).draw(&mut terminal);
        classes[Tpcc::class(&request)] += 1;
        match request {
            Request::NewOrder(order) => lines.extend(order.lines),
            Request::Payment(payment) => payments.push(payment),
            _ => {}
        }
    }
    let percent = |part: usize, whole: usize| (100 * part + whole / 2) / whole;
    assert_eq!(
        classes.map(|count| percent(count, 100_000)),
        [45, 43, 4, 4, 4]
    );
    let remote_lines = lines.iter().filter(|line| line.supplier != HOME);
    let unknown_items = lines.iter().filter(|line| line.item.0 >= scale.items());
    let remote_payments = payments
        .iter()
        .filter(|it| it.customer_district.warehouse != HOME);
    let by_name = payments
        .iter()
        .filter(|it| matches!(it.customer, CustomerChoice::LastName(_)));
    assert_eq!(percent(remote_lines.count(), lines.len()), 1);
    assert_eq!(percent(unknown_items.count(), classes[0]), 1);
    assert_eq!(percent(remote_payments.count(), payments.len()), 15);
    assert_eq!(percent(by_name.count(), payments.len()), 60);
}

#[test]
fn the_mix_keeps_the_conditions_and_the_ledger_in_both_modes() {
    for policy in [Policy::Du, Policy::Sm] {
        let workload = small(2);
        let replica = Replica::builder(workload.service()).oracle(policy.build());
        let replica = replica.local().unwrap();
        let mut ledger = replica.execute(Audit).unwrap().ledger;
        for number in 0..200 {
            let request = workload.draw(&mut Terminal::new(number, 200, 1));
            ledger[Tpcc::class(&request)] += match request {
                Request::NewOrder(it) => replica
                    .execute(it)
                    .map_or(Receipt::default(), |it| it.receipt()),
                Request::Payment(it) => replica.execute(it).unwrap().receipt(),
                Request::Delivery(it) => replica.execute(it).unwrap().receipt(),
                Request::OrderStatus(_) | Request::StockLevel(_) => continue,
            };
        }
        let findings = replica.execute(Audit).unwrap();
        assert!(findings.violations.is_empty(), "{findings:?}");
        assert_eq!(findings.ledger, ledger);
    }
}

#[test]
fn an_order_is_placed_shown_and_delivered() {
    let replica = start(small(2));
    let line = Line {
        item: ItemId(7),
        supplier: WarehouseId(1),
        quantity: 10,
    };
    let mut order = NewOrder {
        district: DISTRICT,
        customer: CUSTOMER.1,
        lines: vec![line; 10],
    };
    let placed = replica.execute(order.clone()).unwrap();
    assert_eq!((placed.key.1, placed.order.all_local), (OrderId(21), false));
    let stock = replica.read(|db, view| {
        db.stock
            .get(view, db.scale.stock_index(line.supplier, line.item))
    });
    assert_eq!(
        (stock.ytd, stock.order_count, stock.remote_count),
        (100, 10, 10)
    );
    // Whatever it started with, 100 fewer and a multiple of 91 more stays within 10 to 100.
    let before = population::stock(line.supplier, line.item).quantity;
    assert_eq!(stock.quantity, (before + 72) % 91 + 10);

    let digest = replica.execute(Audit).unwrap().digest;
    order.lines[9].item = ItemId(u32::MAX);
    assert_eq!(
        replica.execute(order).unwrap_err(),
        Error::RolledBack(new_order::UnknownItem)
    );
    assert_eq!(replica.execute(Audit).unwrap().digest, digest);

    let status = || {
        let customer = CustomerChoice::Id(CUSTOMER.1);
        replica
            .execute(OrderStatus {
                district: DISTRICT,
                customer,
            })
            .unwrap()
            .unwrap()
    };
    let delivery = Delivery {
        warehouse: HOME,
        carrier: CarrierId(2),
    };
    let deliver = || replica.execute(delivery).unwrap().orders;
    for oldest in (15..=20).map(OrderId) {
        assert_eq!(
            deliver(),
            Vec::from_iter(HOME.districts().map(|it| (it, oldest)))
        );
    }
    let waiting = status();
    assert_eq!(
        (waiting.id, waiting.order.carrier, waiting.lines.len()),
        (OrderId(21), None, 10)
    );
    assert_eq!(deliver(), [placed.key]);
    let delivered = status();
    assert_eq!(delivered.order.carrier, Some(delivery.carrier));
    assert_eq!(
        delivered.balance - waiting.balance,
        100 * population::item(line.item).price
    );
}

#[test]
fn a_last_name_finds_the_middle_customer_by_first_name() {
    let workload = small(1);
    let replica = start(workload);
    let pay = |name: &str| {
        let customer = CustomerChoice::LastName(name.to_owned());
        replica.execute(Payment {
            district: DISTRICT,
            customer_district: DISTRICT,
            customer,
            amount: 1,
        })
    };
    for name in (0..workload.0.last_names().into()).map(random::last_name) {
        let namesakes = population::customers(workload.0)
            .filter(|(key, row)| key.0 == DISTRICT && row.name.last == name);
        let mut first_names = Vec::from_iter(namesakes.map(|(_, row)| row.name.first));
        first_names.sort();
        assert_eq!(
            pay(&name).unwrap().name.first,
            first_names[first_names.len().div_ceil(2) - 1]
        );
    }
    assert_eq!(
        pay("BAR").unwrap_err(),
        Error::RolledBack(payment::UnknownCustomer)
    );
}

#[test]
fn stock_level_counts_the_distinct_low_items_of_the_last_twenty_orders() {
    let workload = Tpcc(Scale::new(1, 100).unwrap());
    let low: BTreeSet<ItemId> = population::order_lines(workload.0)
        .filter(|(key, _)| key.0 == DISTRICT && key.1 > OrderId(10))
        .map(|(_, line)| line.item)
        .filter(|item| population::stock(HOME, *item).quantity < 50)
        .collect();
    let query = StockLevel {
        district: DISTRICT,
        threshold: 50,
    };
    assert_eq!(start(workload).execute(query), Ok(low.len()));
    assert!(!low.is_empty());
}

fn change<K: Value + Ord + Clone, V: Value + Clone>(
    map: OrderedMap<K, V>,
    tx: &mut Tx,
    key: K,
    damage: fn(&mut V),
) -> TxResult<()> {
    let mut row = map.get(tx, &key)?.unwrap();
    damage(&mut row);
    map.insert(tx, key, row);
    Ok(())
}

fn remove_new_order(db: &Database, tx: &mut Tx, id: u32) -> TxResult<()> {
    assert!(db.new_orders.remove(tx, &(DISTRICT, OrderId(id)))?);
    Ok(())
}

#[test]
fn each_condition_fails_on_damaged_data() {
    const LINE: LineKey = (DISTRICT, OrderId(1), LineNumber(1));
    type Damage = fn(&Database, &mut Tx) -> TxResult<()>;
    let cases: [(&[u8], Damage); 13] = [
        (&[], |_, _| Ok(())),
        (&[1, 8], |db, tx| {
            Ok(db
                .warehouses
                .update(tx, 0, |it| Warehouse { ytd: 0, ..it })?)
        }),
        (&[1, 9], |db, tx| {
            Ok(db.districts.update(tx, 9, |it| District { ytd: 0, ..it })?)
        }),
        (&[2], |db, tx| {
            Ok(db.districts.update(tx, 0, |it| District {
                next_order: OrderId(22),
                ..it
            })?)
        }),
        (&[2, 5], |db, tx| remove_new_order(db, tx, 20)),
        (&[3, 5], |db, tx| remove_new_order(db, tx, 17)),
        (&[5], |db, tx| remove_new_order(db, tx, 15)),
        (&[4], |db, tx| {
            let line = db.order_lines.get(tx, &LINE)?.unwrap();
            db.order_lines
                .insert(tx, (DISTRICT, OrderId(99), LineNumber(1)), line);
            Ok(())
        }),
        (&[6], |db, tx| {
            change(db.orders, tx, (DISTRICT, OrderId(1)), |it| {
                it.line_count += 1
            })?;
            change(db.orders, tx, (DISTRICT, OrderId(2)), |it| {
                it.line_count -= 1
            })
        }),
        (&[7], |db, tx| {
            change(db.order_lines, tx, LINE, |it| it.delivery_date = None)
        }),
        (&[8, 9, 10], |db, tx| {
            Ok(db.history.remove(tx, &(CUSTOMER, 1)).map(drop)?)
        }),
        (&[10, 12], |db, tx| {
            change(db.order_lines, tx, LINE, |it| it.amount = 1)
        }),
        (&[12], |db, tx| {
            change(db.customers, tx, CUSTOMER, |it| it.ytd_payment = 0)
        }),
    ];
    for (expected, damage) in cases {
        let replica = start(small(1));
        replica.execute_fn(damage).unwrap();
        let violations = replica.execute(Audit).unwrap().violations;
        let numbers = violations
            .iter()
            .map(|it| it.condition.split(':').next().unwrap());
        let mut numbers = Vec::from_iter(numbers.map(|it| it.parse::<u8>().unwrap()));
        numbers.sort_unstable();
        assert_eq!(numbers, expected, "{violations:?}");
    }
}
