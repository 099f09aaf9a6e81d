//! The service's transactions.

use std::time::SystemTime;

use htr::{Never, Query, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use super::command::{Command, Condition, Step, Take};
use super::expiry::{TIMERS_NAME, ViewAt};
use super::first_release;
use super::keyspace::Keyspace;
use super::marks::{KeyHash, Mark};
use super::replies::{Fault, Replies};

/// The oracle's classes: those of a [`WriteBurst`], then one for each other update.
pub const CLASSES: [&str; 8] = [
    "set",
    "counter",
    "list",
    "mixed",
    BLOCKING_CLASS,
    FreeGarbage::NAME,
    Watch::NAME,
    TIMERS_NAME,
];

const BLOCKING_CLASS: &str = "blpop";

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
        .classified_update([BLOCKING_CLASS], |_: &AwaitTake| 0)
        .update::<FreeGarbage>()
        .update::<Watch>()
        .timers(|it| it.additions().expiries)
        .query::<ReadBurst>()
        .classified_update(["old_blpop"], |_: &first_release::AwaitPop| 0)
        .first_release(first_release::service())
}

/// Consecutive commands of one connection.
#[derive(Serialize, Deserialize)]
pub struct WriteBurst(pub Vec<Step>);

impl Update<Keyspace> for WriteBurst {
    const NAME: &str = "write";
    type Output = Replies;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<Replies> {
        let replies = Replies::collect(&self.0, keyspace, tx, |tx, command, out| {
            keyspace.write(tx, command, out)
        });
        Ok(replies?)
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
            }
            | Command::SetFor {
                condition: Condition::Always,
                get: false,
                ..
            } => Class::Set,
            Command::IncrBy(..) => Class::Counter,
            Command::RPush(..)
            | Command::Push { .. }
            | Command::LPop(..)
            | Command::RPop(..)
            | Command::PopFirst(_)
            | Command::Take(_) => Class::List,
            _ => Class::Mixed,
        });
        let common = classes.reduce(|all, next| if all == next { all } else { Class::Mixed });
        common.unwrap_or(Class::Mixed)
    }
}

/// Consecutive commands of one connection, none of which may write, and the time at which they came.
#[derive(Serialize, Deserialize)]
pub struct ReadBurst(pub Vec<Step>, pub SystemTime);

impl Query<Keyspace> for ReadBurst {
    const NAME: &str = "read";
    type Output = Replies;

    fn run(&self, keyspace: &Keyspace, view: &mut View<'_>) -> Replies {
        read(&self.0, keyspace, view, self.1)
    }
}

/// The body of a [`ReadBurst`].
pub fn read(steps: &[Step], keyspace: &Keyspace, view: &View<'_>, now: SystemTime) -> Replies {
    let view = &mut ViewAt(view, now);
    let replies = Replies::collect(steps, keyspace, view, |view, command, out| match command {
        Command::Read(lookup) => keyspace.read(view, lookup, out),
        _ => Err(Fault::Refused("ERR a query cannot write")),
    });
    replies.expect("a snapshot has no conflicts")
}

/// The wait of a blocking command that has found all its keys absent. As in Redis, it goes on if
/// one of them becomes a string.
#[derive(Serialize, Deserialize)]
pub struct AwaitTake(pub Take);

impl Update<Keyspace> for AwaitTake {
    const NAME: &str = "take";
    type Output = Replies;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<Replies> {
        let Take { keys, end, target } = &self.0;
        let Some((key, _)) = keyspace.first_list(tx, keys)? else {
            return tx.retry();
        };
        let keys = std::slice::from_ref(key);
        Ok(Replies::single(|out| {
            keyspace.take(tx, keys, *end, target, out)
        })?)
    }
}

/// Marks keys, and gives their marks.
#[derive(Serialize, Deserialize)]
pub struct Watch(pub Vec<KeyHash>);

impl Update<Keyspace> for Watch {
    const NAME: &str = "watch";
    type Output = Vec<Mark>;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<Vec<Mark>> {
        let marks = &keyspace.additions().marks;
        let placed = self.0.iter().map(|&key| marks.place(tx, key));
        Ok(placed.collect::<Result<_, _>>()?)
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
