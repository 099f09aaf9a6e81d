//! Parsed commands. They are written to the log by position: only append variants.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// What has one reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    One(Command),
    /// The commands between `MULTI` and `EXEC`.
    Exec(Vec<Command>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Command {
    Read(Lookup),
    Set {
        key: Bytes,
        value: Bytes,
        condition: Condition,
        /// Whether the reply is the old value.
        get: bool,
    },
    MSet(Vec<(Bytes, Bytes)>),
    Del(Vec<Bytes>),
    IncrBy(Bytes, i64),
    RPush(Bytes, Vec<Bytes>),
    LPop(Bytes, Option<u64>),
    /// A `BLPOP` that does not wait.
    PopFirst(Vec<Bytes>),
}

/// A command that writes nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Lookup {
    /// A reply that was known without the store, such as a syntax error inside a `MULTI`.
    Reply(Bytes),
    Get(Bytes),
    MGet(Vec<Bytes>),
    LLen(Bytes),
    LRange(Bytes, i64, i64),
}

/// When a `SET` takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Condition {
    Always,
    IfAbsent,
    IfPresent,
}

impl Step {
    pub fn commands(&self) -> &[Command] {
        match self {
            Step::One(command) => std::slice::from_ref(command),
            Step::Exec(commands) => commands,
        }
    }

    pub fn may_write(&self) -> bool {
        !(self.commands().iter()).all(|it| matches!(it, Command::Read(_)))
    }
}
