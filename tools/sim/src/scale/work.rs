//! The benchmark's transactions, made to take virtual time.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bench_hashtable::{Class, Get, Put, Reads, Request, Scenario, Table, TableKind};
use htr::{Never, Query, Read, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use super::kernel::ThreadId;
use super::lookups::Run;
use super::port::Fabric;
use super::profile::{ReadCosts, nanos};

/// A replica's state.
pub struct Timed {
    pub table: Table,
    /// A run on this thread is in SM mode.
    pub applier: OnceLock<ThreadId>,
    scenario: Scenario,
    fabric: Arc<Fabric>,
    read: ReadCosts,
}

impl Timed {
    pub fn service(scenario: &Scenario, fabric: &Arc<Fabric>) -> Service<Timed> {
        // The table's own transactions would sleep in real time.
        let mut sleepless = scenario.clone();
        let classes = sleepless.phases.iter_mut().flat_map(|it| &mut it.classes);
        classes.for_each(|class| class.sleep = Duration::ZERO);

        let names = scenario.classes().iter().map(|class| class.name.clone());
        Service::new(|schema| Timed {
            // Batches only spare real time. The profile says what a read costs.
            table: Table::declare(schema, &sleepless, TableKind::Array, Reads::Batched),
            applier: OnceLock::new(),
            scenario: scenario.clone(),
            fabric: Arc::clone(fabric),
            read: fabric.profile.read_costs(scenario.size),
        })
        .classified_update::<TimedPut>(names, |put| put.0.label())
        .query::<TimedGet>()
    }

    /// An update reads its key first. A sleep holds the thread, but not its core.
    fn spend(&self, class: &Class, read_ns: f64) {
        let kernel = &self.fabric.kernel;
        kernel.compute(nanos((class.reads + class.updates) as f64 * read_ns));
        if !class.sleep.is_zero() {
            let until = kernel.now() + class.sleep + nanos(self.fabric.profile.sleep_slack_ns);
            while kernel.now() < until && kernel.is_running() {
                kernel.park_until(until);
            }
        }
    }
}

/// A read-only request. It is charged and not run, since it can affect no other.
#[derive(Serialize, Deserialize)]
pub struct TimedGet(pub Request);

impl Query<Timed> for TimedGet {
    const NAME: &'static str = <Get as Query<Table>>::NAME;
    type Output = u32;

    fn run(&self, state: &Timed, _: &mut View<'_>) -> u32 {
        state.spend(self.0.class(&state.scenario), state.read.view_ns);
        0
    }
}

/// An update. It runs at once and then takes its time, so local certification finds the
/// conflicts that a real run would have met at a read.
#[derive(Serialize, Deserialize)]
pub struct TimedPut(pub Request);

impl Update<Timed> for TimedPut {
    const NAME: &'static str = <Put as Update<Table>>::NAME;
    type Output = u32;
    type Error = Never;

    fn run(&self, state: &Timed, tx: &mut Tx<'_>) -> TxResult<u32> {
        let result = Put(self.0).run(&state.table, tx);
        let (request, start) = (self.0, tx.source().clock());
        let (class, lookups) = (request.class(&state.scenario), &state.fabric.lookups);
        if state.applier.get() == Some(&state.fabric.kernel.current()) {
            lookups.lock().commit(request, start);
            state.spend(class, state.read.sm_ns);
        } else {
            state.spend(class, state.read.du_ns);
            lookups.lock().ran_deferred(Run { request, start });
        }
        result
    }
}
