//! The syntax of the commands on keys of either type.

use bytes::Bytes;

use super::Arity::{AtLeast, Exactly};
use super::{Parse, Spec, integer, options, read, spec, syntax_error, write};
use crate::limits::PATTERN_BYTES_MAX;
use crate::resp::reply;
use crate::store::{Command, Lookup, Scan};

pub(super) static TABLE: &[Spec] = &[
    spec("del", AtLeast(1), |it| write(Command::Del(it.to_vec()))),
    spec("unlink", AtLeast(1), |it| write(Command::Del(it.to_vec()))),
    spec("exists", AtLeast(1), |it| read(Lookup::Exists(it.to_vec()))),
    spec("touch", AtLeast(1), |it| read(Lookup::Exists(it.to_vec()))),
    spec("type", Exactly(1), |it| read(Lookup::Type(it[0].clone()))),
    spec("rename", Exactly(2), |it| rename(it, true)),
    spec("renamenx", Exactly(2), |it| rename(it, false)),
    spec("dbsize", Exactly(0), |_| read(Lookup::DbSize)),
    spec("keys", Exactly(1), |it| {
        read(Lookup::Keys(pattern(&it[0])?))
    }),
    spec("scan", AtLeast(1), scan),
    spec("flushdb", AtLeast(0), flush),
    spec("flushall", AtLeast(0), flush),
];

fn rename(arguments: &[Bytes], replace: bool) -> Parse {
    let (from, to) = (arguments[0].clone(), arguments[1].clone());
    write(Command::Rename { from, to, replace })
}

fn flush(arguments: &[Bytes]) -> Parse {
    let is_mode = |it: &[u8]| it.eq_ignore_ascii_case(b"sync") || it.eq_ignore_ascii_case(b"async");
    if arguments.len() > 1 || !arguments.iter().all(|it| is_mode(it)) {
        return Err(syntax_error());
    }
    write(Command::Flush)
}

fn pattern(word: &Bytes) -> Result<Bytes, Bytes> {
    if word.len() > PATTERN_BYTES_MAX {
        return Err(reply::error(format!(
            "ERR the pattern is past the limit of {PATTERN_BYTES_MAX} bytes"
        )));
    }
    Ok(word.clone())
}

/// Redis reads it with `strtoul`, which takes a sign or nothing at all.
fn cursor(word: &[u8]) -> Option<u64> {
    match str::from_utf8(word).ok()? {
        "" => Some(0),
        text if let Some(digits) = text.strip_prefix('-') => {
            digits.parse().ok().map(u64::wrapping_neg)
        }
        text => text.parse().ok(),
    }
}

fn scan(arguments: &[Bytes]) -> Parse {
    let mut scan = Scan {
        cursor: cursor(&arguments[0]).ok_or_else(|| reply::error("ERR invalid cursor"))?,
        count: 10,
        pattern: None,
        type_name: None,
    };
    for option in options(&arguments[1..]) {
        let (name, value) = option?;
        match &name[..] {
            b"match" => scan.pattern = Some(pattern(value)?),
            b"type" => scan.type_name = Some(value.clone()),
            b"count" if let count @ 1.. = integer(value)? => scan.count = count as u64,
            _ => return Err(syntax_error()),
        }
    }
    read(Lookup::Scan(scan))
}
