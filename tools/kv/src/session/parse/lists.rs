//! The syntax of the commands on lists.

use std::time::Duration;

use bytes::Bytes;

use super::Arity::{AtLeast, Exactly};
use super::{Parse, Parsed, Spec, integer, options, read, spec, syntax_error, write};
use crate::resp::{self, reply};
use crate::store::End::{Left, Right};
use crate::store::{Command, End, Lookup, Search, Take, Target};

pub(super) static TABLE: &[Spec] = &[
    spec("rpush", AtLeast(2), |it| {
        write(Command::RPush(it[0].clone(), it[1..].to_vec()))
    }),
    spec("lpush", AtLeast(2), |it| push(it, Left, true)),
    spec("rpushx", AtLeast(2), |it| push(it, Right, false)),
    spec("lpushx", AtLeast(2), |it| push(it, Left, false)),
    spec("lpop", AtLeast(1), |it| pop(it, "lpop", Command::LPop)),
    spec("rpop", AtLeast(1), |it| pop(it, "rpop", Command::RPop)),
    spec("blpop", AtLeast(2), |it| blocking_pop(it, Left)),
    spec("brpop", AtLeast(2), |it| blocking_pop(it, Right)),
    spec("llen", Exactly(1), |it| read(Lookup::LLen(it[0].clone()))),
    spec("lrange", Exactly(3), lrange),
    spec("lindex", Exactly(2), lindex),
    spec("lpos", AtLeast(2), lpos),
    spec("lset", Exactly(3), lset),
    spec("ltrim", Exactly(3), ltrim),
    spec("lrem", Exactly(3), lrem),
    spec("linsert", Exactly(4), linsert),
    spec("lmove", Exactly(4), |it| write(Command::Take(lmove(it)?))),
    spec("blmove", Exactly(5), |it| block(lmove(it)?, &it[4])),
    spec("rpoplpush", Exactly(2), |it| {
        write(Command::Take(transfer(it, Right, Left)))
    }),
    spec("brpoplpush", Exactly(3), |it| {
        block(transfer(it, Right, Left), &it[2])
    }),
    spec("lmpop", AtLeast(3), |it| write(Command::Take(lmpop(it)?))),
    spec("blmpop", AtLeast(4), |it| block(lmpop(&it[1..])?, &it[0])),
];

/// A number, for which Redis has one error whether it is too small or none at all.
fn at_least(min: u64, word: &[u8], error: &str) -> Result<u64, Bytes> {
    let number = resp::integer(word).and_then(|it| u64::try_from(it).ok());
    (number.filter(|&it| it >= min)).ok_or_else(|| reply::error(format!("ERR {error}")))
}

fn end(word: &[u8]) -> Result<End, Bytes> {
    match &word.to_ascii_lowercase()[..] {
        b"left" => Ok(Left),
        b"right" => Ok(Right),
        _ => Err(syntax_error()),
    }
}

fn push(arguments: &[Bytes], end: End, create: bool) -> Parse {
    write(Command::Push {
        key: arguments[0].clone(),
        end,
        values: arguments[1..].to_vec(),
        create,
    })
}

fn pop(arguments: &[Bytes], name: &str, command: fn(Bytes, Option<u64>) -> Command) -> Parse {
    let count = match arguments {
        [_] => None,
        [_, count] => Some(at_least(
            0,
            count,
            "value is out of range, must be positive",
        )?),
        _ => return Err(reply::wrong_arity(name)),
    };
    write(command(arguments[0].clone(), count))
}

fn lrange(arguments: &[Bytes]) -> Parse {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    read(Lookup::LRange(arguments[0].clone(), first, last))
}

fn lindex(arguments: &[Bytes]) -> Parse {
    let index = resp::integer(&arguments[1]);
    read(Lookup::LIndex(arguments[0].clone(), index))
}

fn lpos(arguments: &[Bytes]) -> Parse {
    let mut search = Search {
        value: arguments[1].clone(),
        rank: 1,
        count: None,
        len_max: 0,
    };
    for option in options(&arguments[2..]) {
        let (name, value) = option?;
        match &name[..] {
            b"rank" => search.rank = rank(value)?,
            b"count" => search.count = Some(at_least(0, value, "COUNT can't be negative")?),
            b"maxlen" => search.len_max = at_least(0, value, "MAXLEN can't be negative")?,
            _ => return Err(syntax_error()),
        }
    }
    read(Lookup::LPos(arguments[0].clone(), search))
}

fn rank(word: &[u8]) -> Result<i64, Bytes> {
    match integer(word)? {
        0 => Err(reply::error(
            "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
             or use negative to start from the end of the list",
        )),
        rank => Ok(rank),
    }
}

fn lset(arguments: &[Bytes]) -> Parse {
    let (key, value) = (arguments[0].clone(), arguments[2].clone());
    write(Command::LSet(key, resp::integer(&arguments[1]), value))
}

fn ltrim(arguments: &[Bytes]) -> Parse {
    let (first, last) = (integer(&arguments[1])?, integer(&arguments[2])?);
    write(Command::LTrim(arguments[0].clone(), first, last))
}

fn lrem(arguments: &[Bytes]) -> Parse {
    let (key, value) = (arguments[0].clone(), arguments[2].clone());
    write(Command::LRem(key, integer(&arguments[1])?, value))
}

fn linsert(arguments: &[Bytes]) -> Parse {
    let after = match &arguments[1].to_ascii_lowercase()[..] {
        b"before" => false,
        b"after" => true,
        _ => return Err(syntax_error()),
    };
    write(Command::LInsert {
        key: arguments[0].clone(),
        pivot: arguments[2].clone(),
        after,
        value: arguments[3].clone(),
    })
}

fn transfer(arguments: &[Bytes], from: End, to: End) -> Take {
    Take {
        keys: vec![arguments[0].clone()],
        end: from,
        target: Target::List(arguments[1].clone(), to),
    }
}

fn lmove(arguments: &[Bytes]) -> Result<Take, Bytes> {
    let (from, to) = (end(&arguments[2])?, end(&arguments[3])?);
    Ok(transfer(arguments, from, to))
}

fn lmpop(arguments: &[Bytes]) -> Result<Take, Bytes> {
    let len = at_least(1, &arguments[0], "numkeys should be greater than 0")?;
    let parts = arguments[1..].split_at_checked(usize::try_from(len).unwrap_or(usize::MAX));
    let Some((keys, [side, rest @ ..])) = parts else {
        return Err(syntax_error());
    };
    let (end, mut count) = (end(side)?, None);
    for option in options(rest) {
        let (name, value) = option?;
        if name != b"count" || count.is_some() {
            return Err(syntax_error());
        }
        count = Some(at_least(1, value, "count should be greater than 0")?);
    }
    let (keys, target) = (keys.to_vec(), Target::Many(count.unwrap_or(1)));
    Ok(Take { keys, end, target })
}

fn blocking_pop(arguments: &[Bytes], end: End) -> Parse {
    let (keys, timeout) = arguments.split_at(arguments.len() - 1);
    let (keys, target) = (keys.to_vec(), Target::One);
    block(Take { keys, end, target }, &timeout[0])
}

fn block(take: Take, timeout: &[u8]) -> Parse {
    let seconds = str::from_utf8(timeout).ok();
    let seconds = seconds.and_then(|it| it.parse::<f64>().ok().filter(|it| !it.is_nan()));
    let seconds =
        seconds.ok_or_else(|| reply::error("ERR timeout is not a float or out of range"))?;
    let wait = match (seconds * 1000.0).ceil() {
        0.0 => Duration::MAX,
        millis if (0.0..=i64::MAX as f64).contains(&millis) => Duration::from_millis(millis as u64),
        // Redis 7.0 also says this of a timeout that overflows.
        _ => return Err(reply::error("ERR timeout is negative")),
    };
    Ok(Parsed::Block(take, wait))
}
