//! The command table, and the syntax of each command's arguments.

use std::time::Duration;

use bytes::Bytes;

use super::introspection;
use crate::resp::{self, reply};
use crate::store::{Command, Condition, Lookup};

pub enum Parsed {
    Command(Command),
    Pop(Vec<Bytes>, Duration),
    Reply(Bytes),
    Multi,
    Exec,
    Discard,
    Quit,
    Hello,
    Client,
    Info,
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

static TABLE: &[Spec] = {
    use Arity::{AtLeast, Exactly};
    const fn spec(name: &'static str, arity: Arity, parse: fn(&[Bytes]) -> Parse) -> Spec {
        Spec { name, arity, parse }
    }
    &[
        spec("get", Exactly(1), |it| read(Lookup::Get(it[0].clone()))),
        spec("set", AtLeast(2), set),
        spec("del", AtLeast(1), |it| write(Command::Del(it.to_vec()))),
        spec("incr", Exactly(1), increment),
        spec("incrby", Exactly(2), increment),
        spec("mget", AtLeast(1), |it| read(Lookup::MGet(it.to_vec()))),
        spec("mset", AtLeast(2), mset),
        spec("rpush", AtLeast(2), rpush),
        spec("lpop", AtLeast(1), lpop),
        spec("llen", Exactly(1), |it| read(Lookup::LLen(it[0].clone()))),
        spec("lrange", Exactly(3), lrange),
        spec("blpop", AtLeast(2), blpop),
        spec("multi", Exactly(0), |_| Ok(Parsed::Multi)),
        spec("exec", Exactly(0), |_| Ok(Parsed::Exec)),
        spec("discard", Exactly(0), |_| Ok(Parsed::Discard)),
        spec("ping", AtLeast(0), ping),
        spec("echo", Exactly(1), ping),
        spec("quit", AtLeast(0), |_| Ok(Parsed::Quit)),
        spec("hello", AtLeast(0), |_| Ok(Parsed::Hello)),
        spec("client", AtLeast(1), |_| Ok(Parsed::Client)),
        spec("info", AtLeast(0), |_| Ok(Parsed::Info)),
        spec("select", Exactly(1), |it| {
            answer(introspection::select(&it[0]))
        }),
        spec("config", AtLeast(1), |it| answer(introspection::config(it))),
        spec("command", AtLeast(0), |it| {
            answer(introspection::command(it))
        }),
    ]
};

impl Spec {
    pub fn find(name: &[u8]) -> Option<&'static Spec> {
        (TABLE.iter()).find(|spec| name.eq_ignore_ascii_case(spec.name.as_bytes()))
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

fn ping(arguments: &[Bytes]) -> Parse {
    match arguments {
        [] => answer(Bytes::from_static(b"+PONG\r\n")),
        [message] => answer(reply::bulk(message)),
        _ => Err(reply::wrong_arity("ping")),
    }
}

fn set(arguments: &[Bytes]) -> Parse {
    let (mut condition, mut get) = (Condition::Always, false);
    for (position, option) in arguments.iter().enumerate().skip(2) {
        match &option.to_ascii_lowercase()[..] {
            b"nx" if condition != Condition::IfPresent => condition = Condition::IfAbsent,
            b"xx" if condition != Condition::IfAbsent => condition = Condition::IfPresent,
            b"get" => get = true,
            // No key has an expiry to keep.
            b"keepttl" => {}
            b"ex" | b"px" | b"exat" | b"pxat" if position + 1 < arguments.len() => {
                return Err(reply::error(
                    "ERR keys do not expire in htr-kv; SET supports no EX, PX, EXAT or PXAT",
                ));
            }
            _ => return Err(reply::error("ERR syntax error")),
        }
    }
    write(Command::Set {
        key: arguments[0].clone(),
        value: arguments[1].clone(),
        condition,
        get,
    })
}

fn increment(arguments: &[Bytes]) -> Parse {
    let amount = arguments.get(1).map_or(Ok(1), |word| integer(word))?;
    write(Command::IncrBy(arguments[0].clone(), amount))
}

fn mset(arguments: &[Bytes]) -> Parse {
    let (pairs, []) = arguments.as_chunks() else {
        return Err(reply::wrong_arity("mset"));
    };
    let pairs = pairs
        .iter()
        .map(|[key, value]| (key.clone(), value.clone()));
    write(Command::MSet(pairs.collect()))
}

fn rpush(arguments: &[Bytes]) -> Parse {
    write(Command::RPush(
        arguments[0].clone(),
        arguments[1..].to_vec(),
    ))
}

fn lpop(arguments: &[Bytes]) -> Parse {
    match arguments {
        [key] => write(Command::LPop(key.clone(), None)),
        [key, count] => match resp::integer(count).map(u64::try_from) {
            Some(Ok(count)) => write(Command::LPop(key.clone(), Some(count))),
            _ => Err(reply::error("ERR value is out of range, must be positive")),
        },
        _ => Err(reply::wrong_arity("lpop")),
    }
}

fn lrange(arguments: &[Bytes]) -> Parse {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    read(Lookup::LRange(arguments[0].clone(), first, last))
}

fn blpop(arguments: &[Bytes]) -> Parse {
    let (keys, timeout) = arguments.split_at(arguments.len() - 1);
    let seconds = str::from_utf8(&timeout[0]).ok();
    let seconds = seconds.and_then(|it| it.parse::<f64>().ok().filter(|it| !it.is_nan()));
    let seconds =
        seconds.ok_or_else(|| reply::error("ERR timeout is not a float or out of range"))?;
    let wait = match (seconds * 1000.0).ceil() {
        0.0 => Duration::MAX,
        millis if (0.0..=i64::MAX as f64).contains(&millis) => Duration::from_millis(millis as u64),
        // Redis 7.0 also says this of a timeout that overflows.
        _ => return Err(reply::error("ERR timeout is negative")),
    };
    Ok(Parsed::Pop(keys.to_vec(), wait))
}
