//! The replicated state: the table, and an array in which each node records its progress.

use bench_hashtable::{NodeResult, Table, Tally};
use htr::{Array, Irrevocable, IrrevocableTx, Service, View};
use serde::{Deserialize, Serialize};

use crate::job::Job;

/// Every node posts one note in each round, and waits for all notes before the next round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Round {
    Joined,
    Drained,
    Hashed,
    Leaving,
}

const ROUNDS: usize = 4;

/// What a node posts when it reaches a barrier.
#[derive(Clone, Serialize, Deserialize)]
pub enum Note {
    /// The node is ready. `process` tells it from an earlier start of the same node.
    Joined { process: u64, terms: Vec<String> },
    /// Its window is over and all its requests have finished.
    /// With the messages that the replica applied within the window.
    Drained(Tally, u64),
    /// It has hashed the table.
    Hashed(NodeResult),
    /// It has read all that it needs.
    Leaving,
}

impl Note {
    pub fn round(&self) -> Round {
        match self {
            Note::Joined { .. } => Round::Joined,
            Note::Drained(..) => Round::Drained,
            Note::Hashed(_) => Round::Hashed,
            Note::Leaving => Round::Leaving,
        }
    }
}

pub struct State {
    pub table: Table,
    board: Array<Option<Note>>,
    nodes: usize,
}

impl AsRef<Table> for State {
    fn as_ref(&self) -> &Table {
        &self.table
    }
}

impl State {
    pub fn service(job: &Job, nodes: usize) -> Service<State> {
        let service = Service::new(|schema| State {
            table: Table::declare(schema, &job.scenario, job.table, job.reads),
            board: schema.array("board", ROUNDS * nodes, |_| None),
            nodes,
        });
        Table::register(service, &job.scenario).irrevocable::<Post>()
    }

    fn index(&self, round: Round, rank: usize) -> usize {
        round as usize * self.nodes + rank
    }

    /// The ranks that have not posted in this round.
    pub fn awaited(&self, view: &View<'_>, round: Round) -> Vec<usize> {
        let posted = |rank: &usize| self.board.get_ref(view, self.index(round, *rank)).is_some();
        (0..self.nodes).filter(|rank| !posted(rank)).collect()
    }

    /// The notes of a round, by rank.
    pub fn notes(&self, view: &View<'_>, round: Round) -> Vec<Note> {
        (0..self.nodes)
            .filter_map(|rank| self.board.get(view, self.index(round, rank)))
            .collect()
    }
}

/// Posts a note. It is irrevocable only so that it stays out of the oracle's sight.
#[derive(Serialize, Deserialize)]
pub struct Post {
    pub rank: usize,
    pub note: Note,
}

impl Irrevocable<State> for Post {
    const NAME: &'static str = "bench-hashtable/post";
    type Output = ();

    fn run(&self, state: &State, tx: &mut IrrevocableTx<'_>) {
        let round = self.note.round();
        // A node may start anew while the others are awaited, but a finished round stands.
        if (0..state.nodes).any(|rank| state.board.get_ref(tx, state.index(round, rank)).is_none())
        {
            state
                .board
                .set(tx, state.index(round, self.rank), Some(self.note.clone()));
        }
    }
}
