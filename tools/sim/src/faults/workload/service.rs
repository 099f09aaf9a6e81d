//! The service that the simulated replicas run.

use std::sync::Arc;

use htr::{Conflict, Irrevocable, IrrevocableTx, Query, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use super::program::Program;
use super::table::{Sizes, Table};
use super::timers::{Bells, Firing, Micros, Ring, Timed, with_timers};
use super::work::{
    ArrayName, Collections, Encoded, Ending, Key, PLANNED_PANIC, ReadOp, RequestId, Stamp, Work,
    WriteOp,
};

/// The simulator's side of a transaction's code, which sees and disturbs its runs.
pub trait Harness: Send + Sync {
    /// Takes the steps, and reports the run to the checker.
    fn perform(&self, work: &Work, collections: &mut dyn Collections, stamp: Stamp) -> Ending;
    /// A stamp for a run that has no random source.
    fn fresh_stamp(&self) -> Stamp;
    /// May let the applier work in the middle of a run.
    fn interleave(&self);
    fn irrevocable_ran(&self, request: RequestId, stamp: Stamp, replayed: bool);
    fn timer_ran(&self, firing: Firing);
}

pub struct State {
    table: Table,
    harness: Arc<dyn Harness>,
}

pub fn service(program: Program, sizes: Sizes, harness: Arc<dyn Harness>) -> Service<State> {
    let mut bells = None;
    let mut service = Service::new(|schema| {
        let table = Table::declare(schema, sizes, program);
        bells = table.bells;
        State { table, harness }
    });
    if let Some(bells) = bells {
        service = with_timers!(bells, timers => service.timers(|_| timers));
    }
    let service = match program >= Program::NewRule {
        false => service.update::<Change<1>>().irrevocable::<Effect<1>>(),
        true => service.update::<Change<2>>().irrevocable::<Effect<2>>(),
    };
    service.query::<Look>().query::<Watch>()
}

impl State {
    /// What each of [`ReadOp::survey`] gives.
    pub fn survey(&self, view: &View<'_>) -> Vec<u64> {
        let read = |op| self.table.read(view, op).expect("a view has no conflicts");
        ReadOp::survey().map(read).collect()
    }

    fn update(&self, work: &Work, run: &mut impl Timed, stamp: Stamp) -> Ending {
        (self.harness).perform(work, &mut Updating(&self.table, run), stamp)
    }
}

struct Updating<'a, W>(&'a Table, &'a mut W);

impl<W: Timed> Collections for Updating<'_, W> {
    fn now(&self) -> Micros {
        self.1.now_micros()
    }

    fn read(&mut self, op: ReadOp) -> Result<u64, Conflict> {
        self.0.read(self.1, op)
    }

    fn write(&mut self, op: WriteOp, value: u64) -> Result<u64, Conflict> {
        self.0.write(self.1, op, value)
    }
}

struct Reading<'a>(&'a Table, &'a View<'a>);

impl Collections for Reading<'_> {
    fn now(&self) -> Micros {
        0
    }

    fn read(&mut self, op: ReadOp) -> Result<u64, Conflict> {
        self.0.read(self.1, op)
    }

    fn write(&mut self, _: WriteOp, _: u64) -> Result<u64, Conflict> {
        unreachable!("a read-only transaction is given no writes")
    }
}

/// The rule goes into the stamp, so replicas differ if they run one request by different rules.
#[derive(Serialize, Deserialize)]
pub struct Change<const RULE: u32>(pub Encoded);

impl<const RULE: u32> Update<State> for Change<RULE> {
    const VERSION: u32 = RULE;
    const NAME: &str = "change";
    type Output = Stamp;
    type Error = Stamp;

    fn run(&self, state: &State, tx: &mut Tx<'_>) -> TxResult<Stamp, Stamp> {
        let stamp = Stamp(tx.random() ^ u64::from(RULE));
        let ending = state.update(&self.0.decode(), tx, stamp);
        end(tx, stamp, ending)
    }
}

impl<const RULE: u32> Update<State> for Ring<RULE> {
    const VERSION: u32 = RULE;
    const NAME: &str = "ring";
    type Output = Stamp;
    type Error = Stamp;

    fn run(&self, state: &State, tx: &mut Tx<'_>) -> TxResult<Stamp, Stamp> {
        let firing = Firing {
            key: Key(self.0),
            value: self.1,
            now: tx.now_micros(),
            stamp: Stamp(tx.random() ^ u64::from(RULE)),
        };
        let write = WriteOp::Set(ArrayName::Words, firing.key);
        state.table.write(tx, write, firing.value)?;
        state.harness.timer_ran(firing);
        end(tx, firing.stamp, firing.ending())
    }
}

fn end(tx: &Tx<'_>, stamp: Stamp, ending: Ending) -> TxResult<Stamp, Stamp> {
    match ending {
        Ending::Commit => Ok(stamp),
        Ending::Conflict => Err(Conflict.into()),
        Ending::Rollback => tx.rollback(stamp),
        Ending::Retry => tx.retry(),
        // Unlike `panic!`, this prints nothing.
        Ending::Panic => std::panic::resume_unwind(Box::new(PLANNED_PANIC)),
    }
}

#[derive(Serialize, Deserialize)]
pub struct Look(pub Encoded);

impl Query<State> for Look {
    const NAME: &str = "look";
    type Output = Stamp;

    fn run(&self, state: &State, view: &mut View<'_>) -> Stamp {
        let stamp = state.harness.fresh_stamp();
        (state.harness).perform(&self.0.decode(), &mut Reading(&state.table, view), stamp);
        stamp
    }
}

/// A query to subscribe to. Its reads are encoded, which keeps its shape small.
#[derive(Serialize, Deserialize)]
pub struct Watch(Vec<u8>);

impl Watch {
    pub fn new(ops: &[ReadOp]) -> Self {
        Self(postcard::to_stdvec(ops).expect("reads are plain data"))
    }
}

impl Query<State> for Watch {
    const NAME: &str = "watch";
    type Output = Vec<u64>;

    fn run(&self, state: &State, view: &mut View<'_>) -> Vec<u64> {
        let ops: Vec<ReadOp> = postcard::from_bytes(&self.0).expect("it was encoded here");
        let read = |op| {
            let value = state.table.read(view, op).expect("a view has no conflicts");
            state.harness.interleave();
            value
        };
        ops.into_iter().map(read).collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Effect<const RULE: u32>(pub Encoded);

impl<const RULE: u32> Irrevocable<State> for Effect<RULE> {
    const VERSION: u32 = RULE;
    const NAME: &str = "effect";
    type Output = Stamp;

    fn run(&self, state: &State, tx: &mut IrrevocableTx<'_>) -> Stamp {
        let stamp = Stamp(tx.random() ^ u64::from(RULE));
        let work = self.0.decode();
        (state.harness).irrevocable_ran(work.request, stamp, tx.replayed());
        state.update(&work, tx, stamp);
        stamp
    }
}
