//! The command tables, and the syntax of each command's arguments.

mod expiry;
mod keys;
mod lists;
mod strings;

use std::time::Duration;

use bytes::Bytes;

use super::introspection;
use crate::resp::{self, reply};
use crate::store::{Command, Lookup, Take};
use Arity::{AtLeast, Exactly};

pub enum Parsed {
    Command(Command),
    Block(Take, Duration),
    Reply(Bytes),
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Quit,
    Auth,
    Hello,
    Client,
    Info,
    Config,
}

/// A command, or the error that it gives when it runs.
type Parse = Result<Parsed, Bytes>;

pub struct Spec {
    pub name: &'static str,
    arity: Arity,
    /// It is given only as many arguments as `arity` allows.
    parse: fn(&[Bytes]) -> Parse,
}

/// The check that Redis makes before it queues a command. Some commands add their own later.
enum Arity {
    Exactly(usize),
    AtLeast(usize),
}

const fn spec(name: &'static str, arity: Arity, parse: fn(&[Bytes]) -> Parse) -> Spec {
    Spec { name, arity, parse }
}

/// The commands that concern the connection or the server.
static TABLE: &[Spec] = &[
    spec("multi", Exactly(0), |_| Ok(Parsed::Multi)),
    spec("exec", Exactly(0), |_| Ok(Parsed::Exec)),
    spec("discard", Exactly(0), |_| Ok(Parsed::Discard)),
    spec("watch", AtLeast(1), |_| Ok(Parsed::Watch)),
    spec("unwatch", Exactly(0), |_| Ok(Parsed::Unwatch)),
    spec("ping", AtLeast(0), ping),
    spec("echo", Exactly(1), ping),
    spec("quit", AtLeast(0), |_| Ok(Parsed::Quit)),
    spec("auth", AtLeast(1), |_| Ok(Parsed::Auth)),
    spec("hello", AtLeast(0), |_| Ok(Parsed::Hello)),
    spec("client", AtLeast(1), |_| Ok(Parsed::Client)),
    spec("info", AtLeast(0), |_| Ok(Parsed::Info)),
    spec("config", AtLeast(1), |_| Ok(Parsed::Config)),
    spec("select", Exactly(1), |it| {
        answer(introspection::select(&it[0]))
    }),
    spec("command", AtLeast(0), |it| {
        answer(introspection::command(it))
    }),
];

impl Spec {
    pub fn find(name: &[u8]) -> Option<&'static Spec> {
        let tables = [
            strings::TABLE,
            lists::TABLE,
            keys::TABLE,
            expiry::TABLE,
            TABLE,
        ];
        (tables.into_iter().flatten()).find(|spec| name.eq_ignore_ascii_case(spec.name.as_bytes()))
    }

    pub fn accepts(&self, arguments: usize) -> bool {
        match self.arity {
            Arity::Exactly(count) => arguments == count,
            Arity::AtLeast(count) => arguments >= count,
        }
    }

    pub fn parse(&self, arguments: &[Bytes]) -> Parse {
        assert!(self.accepts(arguments.len()), "the arity is checked first");
        (self.parse)(arguments)
    }
}

fn read(lookup: Lookup) -> Parse {
    write(Command::Read(lookup))
}

fn write(command: Command) -> Parse {
    Ok(Parsed::Command(command))
}

fn answer(reply: Bytes) -> Parse {
    Ok(Parsed::Reply(reply))
}

fn integer(word: &[u8]) -> Result<i64, Bytes> {
    resp::integer(word).ok_or_else(|| reply::error(reply::NOT_AN_INTEGER))
}

fn syntax_error() -> Bytes {
    reply::error("ERR syntax error")
}

/// Options that each have a value, with their names in lower case.
fn options(words: &[Bytes]) -> impl Iterator<Item = Result<(Vec<u8>, &Bytes), Bytes>> {
    words.chunks(2).map(|option| match option {
        [name, value] => Ok((name.to_ascii_lowercase(), value)),
        _ => Err(syntax_error()),
    })
}

fn ping(arguments: &[Bytes]) -> Parse {
    match arguments {
        [] => answer(Bytes::from_static(b"+PONG\r\n")),
        [message] => answer(reply::bulk(message)),
        _ => Err(reply::wrong_arity("ping")),
    }
}
