//! The service's transactions.

use bytes::Bytes;
use htr::{Never, Query, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use super::command::{Command, Condition, Step};
use super::keyspace::Keyspace;
use super::replies::{Fault, Replies};

/// The oracle's classes: those of a [`WriteBurst`], then one for each other update.
pub const CLASSES: [&str; 6] = [
    "set",
    "counter",
    "list",
    "mixed",
    AwaitPop::NAME,
    FreeGarbage::NAME,
];

/// Commands that conflict alike share a class. The order is that of [`CLASSES`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Set,
    Counter,
    List,
    Mixed,
}

pub fn service() -> Service<Keyspace> {
    let classes = CLASSES[..=Class::Mixed as usize].iter();
    Service::new(Keyspace::declare)
        .classified_update(classes.copied(), |it: &WriteBurst| it.class() as usize)
        .update::<AwaitPop>()
        .update::<FreeGarbage>()
        .query::<ReadBurst>()
}

/// Consecutive commands of one connection.
#[derive(Serialize, Deserialize)]
pub struct WriteBurst(pub Vec<Step>);

impl Update<Keyspace> for WriteBurst {
    const NAME: &str = "write";
    type Output = Replies;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<Replies> {
        let run = |command: &_, out: &mut _| keyspace.write(tx, command, out);
        Ok(Replies::collect(&self.0, run)?)
    }
}

impl WriteBurst {
    fn class(&self) -> Class {
        let commands = self.0.iter().flat_map(Step::commands);
        let classes = commands.map(|command| match command {
            Command::MSet(_)
            | Command::Set {
                condition: Condition::Always,
                get: false,
                ..
            } => Class::Set,
            Command::IncrBy(..) => Class::Counter,
            Command::RPush(..) | Command::LPop(..) | Command::PopFirst(_) => Class::List,
            Command::Read(_) | Command::Set { .. } | Command::Del(_) => Class::Mixed,
        });
        let common = classes.reduce(|all, next| if all == next { all } else { Class::Mixed });
        common.unwrap_or(Class::Mixed)
    }
}

/// Consecutive commands of one connection, none of which may write.
#[derive(Serialize, Deserialize)]
pub struct ReadBurst(pub Vec<Step>);

impl Query<Keyspace> for ReadBurst {
    const NAME: &str = "read";
    type Output = Replies;

    fn run(&self, keyspace: &Keyspace, view: &mut View<'_>) -> Replies {
        read(&self.0, keyspace, view)
    }
}

/// The body of a [`ReadBurst`].
pub fn read(steps: &[Step], keyspace: &Keyspace, view: &View<'_>) -> Replies {
    let replies = Replies::collect(steps, |command, out| match command {
        Command::Read(lookup) => keyspace.read(view, lookup, out),
        _ => Err(Fault::Refused("ERR a query cannot write")),
    });
    replies.expect("a snapshot has no conflicts")
}

/// The wait of a `BLPOP` that has found all its keys absent. As in Redis, it goes on if one of
/// them becomes a string.
#[derive(Serialize, Deserialize)]
pub struct AwaitPop(pub Vec<Bytes>);

impl Update<Keyspace> for AwaitPop {
    const NAME: &str = "blpop";
    /// The key and its element.
    type Output = (Bytes, Bytes);
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<(Bytes, Bytes)> {
        match keyspace.pop_any(tx, &self.0)? {
            Some(popped) => Ok(popped),
            None => tx.retry(),
        }
    }
}

/// Waits until a long list has been deleted, and frees part of it.
#[derive(Serialize, Deserialize)]
pub struct FreeGarbage;

impl Update<Keyspace> for FreeGarbage {
    const NAME: &str = "free";
    type Output = ();
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<()> {
        match keyspace.free_garbage(tx)? {
            true => Ok(()),
            false => tx.retry(),
        }
    }
}
