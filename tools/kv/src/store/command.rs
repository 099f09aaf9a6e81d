//! Parsed commands. They are written to the log by position: only append variants.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::marks::Mark;

/// What has one reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    One(Command),
    /// The commands between `MULTI` and `EXEC`.
    Exec(Vec<Command>),
    /// The same after a `WATCH`. They run only if all the marks are still there.
    ExecIf(Vec<Mark>, Vec<Command>),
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
    MSetNx(Vec<(Bytes, Bytes)>),
    GetDel(Bytes),
    Append(Bytes, Bytes),
    SetRange(Bytes, u64, Bytes),
    Rename {
        from: Bytes,
        to: Bytes,
        /// Whether `to` may exist.
        replace: bool,
    },
    Flush,
    Push {
        key: Bytes,
        end: End,
        values: Vec<Bytes>,
        /// Whether an absent list is created.
        create: bool,
    },
    RPop(Bytes, Option<u64>),
    Take(Take),
    /// The index is `None` if it was no integer, which Redis says only once it has found the list.
    LSet(Bytes, Option<i64>, Bytes),
    LTrim(Bytes, i64, i64),
    LRem(Bytes, i64, Bytes),
    LInsert {
        key: Bytes,
        pivot: Bytes,
        after: bool,
        value: Bytes,
    },
    /// A [`Command::Set`] with an option for the key's lifetime.
    SetFor {
        key: Bytes,
        value: Bytes,
        condition: Condition,
        get: bool,
        lifetime: Lifetime,
    },
    /// In place of a faulty lifetime it has the reply to that.
    GetEx(Bytes, Result<Lifetime, Bytes>),
    Expire(Bytes, Lifetime, Requirements),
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
    Exists(Vec<Bytes>),
    Type(Bytes),
    DbSize,
    /// By a pattern.
    Keys(Bytes),
    Scan(Scan),
    StrLen(Bytes),
    GetRange(Bytes, i64, i64),
    /// The index is as in [`Command::LSet`].
    LIndex(Bytes, Option<i64>),
    LPos(Bytes, Search),
    TimeToLive(Bytes, TimeForm),
}

/// What a command makes of a key's deadline.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Lifetime {
    Keep,
    Endless,
    Until(Deadline),
}

/// In milliseconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Deadline {
    /// From the time of the transaction.
    In(i64),
    /// From 1970.
    At(i64),
}

/// What must hold for an `EXPIRE` to take effect.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Requirements {
    /// `XX` or `NX`.
    pub has_deadline: Option<bool>,
    /// `GT` or `LT`.
    pub is_later: Option<bool>,
}

/// How a command writes a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeForm {
    pub is_absolute: bool,
    pub in_seconds: bool,
}

impl TimeForm {
    pub fn unit_millis(self) -> i64 {
        if self.in_seconds { 1000 } else { 1 }
    }
}

/// One end of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    Left,
    Right,
}

/// Takes from the first of `keys` that exists. All commands that can block are of this form.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Take {
    pub keys: Vec<Bytes>,
    pub end: End,
    pub target: Target,
}

/// What becomes of the elements of a [`Take`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Target {
    /// The reply is the key and one element.
    One,
    /// The reply is the key and an array of up to this many.
    Many(u64),
    /// One element moves to this list, and is the reply.
    List(Bytes, End),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Scan {
    pub cursor: u64,
    pub count: u64,
    pub pattern: Option<Bytes>,
    pub type_name: Option<Bytes>,
}

/// The arguments of `LPOS`. A limit of 0 is no limit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    pub value: Bytes,
    pub rank: i64,
    pub count: Option<u64>,
    pub len_max: u64,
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
            Step::Exec(commands) | Step::ExecIf(_, commands) => commands,
        }
    }

    pub fn is_watched(&self) -> bool {
        matches!(self, Step::ExecIf(..))
    }

    /// A watched `EXEC` counts as a write, since it needs a majority as one does.
    pub fn may_write(&self) -> bool {
        self.is_watched() || !(self.commands().iter()).all(|it| matches!(it, Command::Read(_)))
    }

    /// Whether it reads the whole keyspace, which may take long and conflicts with most writes.
    pub fn reads_all_keys(&self) -> bool {
        self.commands().iter().any(|command| {
            use Lookup::{DbSize, Keys, Scan};
            matches!(
                command,
                Command::Flush | Command::Read(DbSize | Keys(_) | Scan(_))
            )
        })
    }
}
