//! fast-stm, unreplicated: a variable for each key, and a thread for each core.

use std::hint::black_box;

use anyhow::Result;
use bench_hashtable::{Class, Request, Scenario, Table};
use fast_stm::{TVar, atomically};

use super::workload::{self, Client};
use crate::sample::{Sample, Timing};

type Cell = TVar<Option<u32>>;

pub fn measure(scenario: &Scenario, timing: Timing) -> Result<Sample> {
    let values = (0..scenario.size).map(Table::first_value);
    let cells: Vec<Cell> = values.map(TVar::new).collect();
    let threads = std::thread::available_parallelism()?.get();
    workload::run(scenario, vec![&cells[..]; threads], timing)
}

impl Client for &[Cell] {
    fn execute(&mut self, request: Request, class: &Class) -> Result<()> {
        black_box(atomically(|tx| {
            let mut sum = 0u32;
            for key in request.reads(class) {
                sum = sum.wrapping_add(self[key].read(tx)?.unwrap_or(0));
            }
            for key in request.updates(class) {
                self[key].modify(tx, |old| old.xor(Some(sum ^ key as u32)))?;
            }
            Ok(sum)
        }));
        Ok(())
    }
}
