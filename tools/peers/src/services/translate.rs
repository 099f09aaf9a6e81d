//! The rows and requests of `htr-oltp`, as tuples and calls.

use anyhow::Result;
use htr_oltp::Workload;
use htr_oltp::tpcc::rows::{Address, Credit, DistrictId, ItemId};
use htr_oltp::tpcc::{CustomerChoice, Line, Request, Tpcc, population};
use htr_oltp::transfers::{OPENING_BALANCE, Transfer, Transfers};

use super::peer::{Call, Value};

pub type Rows<'a> = &'a mut dyn Iterator<Item = Vec<Value>>;

/// A workload that the peers can run.
pub trait Portable: Workload {
    /// The tables and procedures for PostgreSQL.
    const SQL: &str;
    /// The spaces and functions for Tarantool.
    const LUA: &str;

    /// Gives the name and the initial rows of each table to `fill`.
    fn populate(&self, fill: &mut dyn FnMut(&str, Rows) -> Result<()>) -> Result<()>;

    fn call(request: Self::Request) -> Call;

    /// What a commit with this first result adds to the peer's `effects(class)`.
    fn effects(class: usize, figure: i64) -> i64;
}

/// Appends itself as one column or several.
trait Columns {
    fn append_to(self, row: &mut Vec<Value>);
}

macro_rules! row {
    ($($columns:expr),*) => {{
        let mut row = Vec::new();
        $(Columns::append_to($columns, &mut row);)*
        row
    }};
}

macro_rules! columns {
    ($($($type:ty),+ => |$it:ident| $columns:expr;)+) => {$(
        columns!(@ [$($type),+] $it $columns);
    )+};
    (@ [$($type:ty),+] $it:ident $columns:expr) => {$(
        impl Columns for $type {
            fn append_to(self, row: &mut Vec<Value>) {
                let $it = self;
                row.extend($columns);
            }
        }
    )+};
}

columns! {
    u8, u16, u32, u64, bool => |it| [Value::Integer(it as i64)];
    i64 => |it| [Value::Integer(it)];
    String => |it| [Value::Text(it)];
    [u8; 2], [u8; 9] => |it| [Value::Text(String::from_utf8_lossy(&it).into())];
    Vec<i64> => |it| [Value::Integers(it)];
    Credit => |it| [Value::Text(if it == Credit::Bad { "BC" } else { "GC" }.into())];
    DistrictId => |it| row![it.warehouse.0, it.number];
    Address => |it| row![it.street_1, it.street_2, it.city, it.state, it.zip];
    CustomerChoice => |it| match it {
        CustomerChoice::Id(id) => [Value::Integer(id.0.into()), Value::Null],
        CustomerChoice::LastName(name) => [Value::Null, Value::Text(name)],
    };
}

impl<T: Columns> Columns for Option<T> {
    fn append_to(self, row: &mut Vec<Value>) {
        match self {
            Some(value) => value.append_to(row),
            None => row.push(Value::Null),
        }
    }
}

impl Portable for Transfers {
    const SQL: &str = include_str!("postgres/transfers.sql");
    const LUA: &str = include_str!("tarantool/transfers.lua");

    fn populate(&self, fill: &mut dyn FnMut(&str, Rows) -> Result<()>) -> Result<()> {
        fill(
            "account",
            &mut (0..self.accounts()).map(|id| row![id, OPENING_BALANCE, 0_u8, 0_u8]),
        )
    }

    fn call(
        Transfer {
            id,
            from,
            to,
            amount,
        }: Transfer,
    ) -> Call {
        Call {
            procedure: "transfer",
            arguments: row![id.0, from.0, to.0, amount],
        }
    }

    fn effects(_: usize, _: i64) -> i64 {
        1
    }
}

impl Portable for Tpcc {
    const SQL: &str = include_str!("postgres/tpcc.sql");
    const LUA: &str = include_str!("tarantool/tpcc.lua");

    fn populate(&self, fill: &mut dyn FnMut(&str, Rows) -> Result<()>) -> Result<()> {
        let scale = self.0;
        let items = || (0..scale.items()).map(ItemId);
        fill(
            "item",
            &mut items().map(|id| {
                let it = population::item(id);
                row![id.0, it.image, it.name, it.price, it.data]
            }),
        )?;
        fill(
            "warehouse",
            &mut scale.warehouse_ids().map(|id| {
                let it = population::warehouse(scale, id);
                row![id.0, it.ytd, it.tax.0, it.name, it.address]
            }),
        )?;
        fill(
            "district",
            &mut scale.district_ids().map(|id| {
                let it = population::district(scale, id);
                row![id, it.ytd, it.next_order.0, it.tax.0, it.name, it.address]
            }),
        )?;
        let stock = scale
            .warehouse_ids()
            .flat_map(|id| items().map(move |item| (id, item)));
        fill(
            "stock",
            &mut stock.map(|(id, item)| {
                let it = population::stock(id, item);
                row![
                    id.0,
                    item.0,
                    it.quantity,
                    it.ytd,
                    it.order_count,
                    it.remote_count,
                    it.district_infos,
                    it.data
                ]
            }),
        )?;
        fill(
            "customer",
            &mut population::customers(scale).map(|((district, id), it)| {
                let mut row = row![
                    district,
                    id.0,
                    it.balance,
                    it.ytd_payment,
                    it.payment_count,
                    it.delivery_count
                ];
                row.extend(row![
                    it.discount.0,
                    it.credit,
                    it.name.last,
                    it.name.first,
                    it.name.middle
                ]);
                row.extend(row![
                    it.address,
                    it.phone,
                    it.since.0,
                    it.credit_limit,
                    it.data
                ]);
                row
            }),
        )?;
        fill(
            "history",
            &mut population::history(scale).map(|(((district, id), count), it)| {
                row![
                    district,
                    id.0,
                    count,
                    it.district,
                    it.date.0,
                    it.amount,
                    it.data
                ]
            }),
        )?;
        fill(
            "orders",
            &mut population::orders(scale).map(|((district, id), it)| {
                let carrier = it.carrier.map(|id| id.0);
                row![
                    district,
                    id.0,
                    it.customer.0,
                    it.entry_date.0,
                    carrier,
                    it.line_count,
                    it.all_local
                ]
            }),
        )?;
        fill(
            "new_order",
            &mut population::new_orders(scale).map(|(district, id)| row![district, id.0]),
        )?;
        fill(
            "order_line",
            &mut population::order_lines(scale).map(|((district, id, number), it)| {
                let mut row = row![district, id.0, number.0, it.item.0, it.supplier.0];
                row.extend(row![
                    it.delivery_date.map(|date| date.0),
                    it.quantity,
                    it.amount,
                    it.district_info
                ]);
                row
            }),
        )
    }

    fn call(request: Request) -> Call {
        let procedure = Tpcc::CLASSES[Tpcc::class(&request)].name;
        let arguments = match request {
            Request::NewOrder(it) => {
                let each = |column: fn(&Line) -> i64| Vec::from_iter(it.lines.iter().map(column));
                let (items, suppliers) =
                    (each(|it| it.item.0.into()), each(|it| it.supplier.0.into()));
                row![
                    it.district,
                    it.customer.0,
                    items,
                    suppliers,
                    each(|it| it.quantity.into())
                ]
            }
            Request::Payment(it) => row![it.district, it.customer_district, it.customer, it.amount],
            Request::OrderStatus(it) => row![it.district, it.customer],
            Request::Delivery(it) => row![it.warehouse.0, it.carrier.0],
            Request::StockLevel(it) => row![it.district, it.threshold],
        };
        Call {
            procedure,
            arguments,
        }
    }

    fn effects(class: usize, figure: i64) -> i64 {
        match &Tpcc::CLASSES[class] {
            class if class.name == "delivery" => figure,
            class => i64::from(!class.read_only),
        }
    }
}
