//! The replicated state: the table, and a board on which the nodes post how far they are.

use bench_hashtable::{NodeResult, Table, Tally};
use htr::{Array, Irrevocable, IrrevocableTx, Service, View};
use serde::{Deserialize, Serialize};

use crate::job::Job;

/// Every node posts one note in each round, and waits for all notes before the next round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    Joined,
    Drained,
    Sealed,
    Leaving,
}

const ROUNDS: usize = 4;

#[derive(Clone, Serialize, Deserialize)]
pub enum Note {
    /// The node is ready. `process` tells it from an earlier start of the same node.
    Joined { process: u64, terms: Vec<String> },
    /// Its window is over and all its requests have finished.
    Drained(Tally),
    /// It has hashed the table.
    Sealed(NodeResult),
    /// It has read all that it needs.
    Leaving,
}

impl Note {
    pub fn round(&self) -> Round {
        match self {
            Note::Joined { .. } => Round::Joined,
            Note::Drained(_) => Round::Drained,
            Note::Sealed(_) => Round::Sealed,
            Note::Leaving => Round::Leaving,
        }
    }
}

pub struct State {
    pub table: Table,
    board: Array<Option<Note>>,
    seats: usize,
}

impl AsRef<Table> for State {
    fn as_ref(&self) -> &Table {
        &self.table
    }
}

impl State {
    pub fn service(job: &Job, seats: usize) -> Service<State> {
        let service = Service::new(|schema| State {
            table: Table::declare(schema, &job.scenario, job.table, job.reads),
            board: schema.array("board", ROUNDS * seats, |_| None),
            seats,
        });
        Table::register(service, &job.scenario).irrevocable::<Post>()
    }

    fn place(&self, round: Round, seat: usize) -> usize {
        round as usize * self.seats + seat
    }

    /// The seats that have not posted in this round.
    pub fn awaited(&self, view: &View<'_>, round: Round) -> Vec<usize> {
        let posted = |seat: &usize| self.board.get_ref(view, self.place(round, *seat)).is_some();
        (0..self.seats).filter(|seat| !posted(seat)).collect()
    }

    /// The notes of a round, by seat.
    pub fn notes(&self, view: &View<'_>, round: Round) -> Vec<Note> {
        (0..self.seats)
            .filter_map(|seat| self.board.get(view, self.place(round, seat)))
            .collect()
    }
}

/// Posts a note. It is irrevocable only so that it stays out of the oracle's sight.
#[derive(Serialize, Deserialize)]
pub struct Post {
    pub seat: usize,
    pub note: Note,
}

impl Irrevocable<State> for Post {
    const NAME: &'static str = "bench-hashtable/post";
    type Output = ();

    fn run(&self, state: &State, tx: &mut IrrevocableTx<'_>) {
        let round = self.note.round();
        // A node may start anew while the others are awaited, but a finished round stands.
        if (0..state.seats).any(|seat| state.board.get_ref(tx, state.place(round, seat)).is_none())
        {
            state
                .board
                .set(tx, state.place(round, self.seat), Some(self.note.clone()));
        }
    }
}
