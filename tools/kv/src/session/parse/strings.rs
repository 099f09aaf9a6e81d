//! The syntax of the commands on strings.

use bytes::Bytes;

use super::Arity::{AtLeast, Exactly};
use super::expiry::LifetimeOption;
use super::{Parse, Spec, integer, read, spec, write};
use crate::resp::reply;
use crate::store::{Command, Condition, Lifetime, Lookup};

pub(super) static TABLE: &[Spec] = &[
    spec("get", Exactly(1), |it| read(Lookup::Get(it[0].clone()))),
    spec("set", AtLeast(2), |it| set(it, false)),
    spec("incr", Exactly(1), |it| increment(it, 1)),
    spec("incrby", Exactly(2), |it| increment(it, integer(&it[1])?)),
    spec("decr", Exactly(1), |it| increment(it, -1)),
    spec("decrby", Exactly(2), decrby),
    spec("mget", AtLeast(1), |it| read(Lookup::MGet(it.to_vec()))),
    spec("mset", AtLeast(2), |it| {
        write(Command::MSet(pairs(it, "mset")?))
    }),
    spec("msetnx", AtLeast(2), msetnx),
    spec("setnx", Exactly(2), msetnx),
    spec("getset", Exactly(2), |it| set(it, true)),
    spec("getdel", Exactly(1), |it| {
        write(Command::GetDel(it[0].clone()))
    }),
    spec("append", Exactly(2), |it| {
        write(Command::Append(it[0].clone(), it[1].clone()))
    }),
    spec("strlen", Exactly(1), |it| {
        read(Lookup::StrLen(it[0].clone()))
    }),
    spec("getrange", Exactly(3), getrange),
    spec("substr", Exactly(3), getrange),
    spec("setrange", Exactly(3), setrange),
];

fn set(arguments: &[Bytes], mut get: bool) -> Parse {
    let mut condition = Condition::Always;
    let (mut option, mut words) = (LifetimeOption::None, arguments[2..].iter());
    while let Some(word) = words.next() {
        match &word.to_ascii_lowercase()[..] {
            b"nx" if condition != Condition::IfPresent => condition = Condition::IfAbsent,
            b"xx" if condition != Condition::IfAbsent => condition = Condition::IfPresent,
            b"get" => get = true,
            name => option.take(name, &mut words, (b"keepttl", Lifetime::Keep))?,
        }
    }
    let (key, value) = (arguments[0].clone(), arguments[1].clone());
    write(match option.resolve("set")? {
        None => Command::Set {
            key,
            value,
            condition,
            get,
        },
        Some(lifetime) => Command::SetFor {
            key,
            value,
            condition,
            get,
            lifetime,
        },
    })
}

fn increment(arguments: &[Bytes], amount: i64) -> Parse {
    write(Command::IncrBy(arguments[0].clone(), amount))
}

fn decrby(arguments: &[Bytes]) -> Parse {
    match integer(&arguments[1])?.checked_neg() {
        Some(amount) => increment(arguments, amount),
        None => Err(reply::error("ERR decrement would overflow")),
    }
}

fn pairs(arguments: &[Bytes], command: &str) -> Result<Vec<(Bytes, Bytes)>, Bytes> {
    let (pairs, []) = arguments.as_chunks() else {
        return Err(reply::wrong_arity(command));
    };
    Ok(pairs.iter().cloned().map(|[key, it]| (key, it)).collect())
}

fn msetnx(arguments: &[Bytes]) -> Parse {
    write(Command::MSetNx(pairs(arguments, "msetnx")?))
}

fn getrange(arguments: &[Bytes]) -> Parse {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    read(Lookup::GetRange(arguments[0].clone(), first, last))
}

fn setrange(arguments: &[Bytes]) -> Parse {
    let offset = u64::try_from(integer(&arguments[1])?);
    let offset = offset.map_err(|_| reply::error("ERR offset is out of range"))?;
    let (key, part) = (arguments[0].clone(), arguments[2].clone());
    write(Command::SetRange(key, offset, part))
}
