//! The syntax of the commands and options that concern a key's lifetime.

use std::time::SystemTime;

use bytes::Bytes;

use super::Arity::{AtLeast, Exactly};
use super::{Parse, Spec, integer, read, spec, syntax_error, write};
use crate::resp::reply;
use crate::store::{
    Command, Condition, Deadline, Lifetime, Lookup, Requirements, TimeForm, unix_millis,
};

const fn form(is_absolute: bool, in_seconds: bool) -> TimeForm {
    TimeForm {
        is_absolute,
        in_seconds,
    }
}

const EX: TimeForm = form(false, true);
const PX: TimeForm = form(false, false);
const EXAT: TimeForm = form(true, true);
const PXAT: TimeForm = form(true, false);

pub(super) static TABLE: &[Spec] = &[
    spec("expire", AtLeast(2), |it| expire(it, EX, "expire")),
    spec("pexpire", AtLeast(2), |it| expire(it, PX, "pexpire")),
    spec("expireat", AtLeast(2), |it| expire(it, EXAT, "expireat")),
    spec("pexpireat", AtLeast(2), |it| expire(it, PXAT, "pexpireat")),
    spec("ttl", Exactly(1), |it| ttl(it, EX)),
    spec("pttl", Exactly(1), |it| ttl(it, PX)),
    spec("expiretime", Exactly(1), |it| ttl(it, EXAT)),
    spec("pexpiretime", Exactly(1), |it| ttl(it, PXAT)),
    spec("persist", Exactly(1), |it| {
        let (key, wanted) = (it[0].clone(), Requirements::default());
        write(Command::Expire(key, Lifetime::Endless, wanted))
    }),
    spec("setex", Exactly(3), |it| setex(it, EX, "setex")),
    spec("psetex", Exactly(3), |it| setex(it, PX, "psetex")),
    spec("getex", AtLeast(1), getex),
];

/// The option of a `SET` or a `GETEX` that concerns the lifetime. It may be repeated, but not mixed
/// with another.
#[derive(Clone, Copy, Default)]
pub(super) enum LifetimeOption<'a> {
    #[default]
    None,
    /// `KEEPTTL` or `PERSIST`.
    Flag(Lifetime),
    Timed(TimeForm, &'a Bytes),
}

impl<'a> LifetimeOption<'a> {
    /// Takes the option `name`, and its value from `rest`. `flag` is the one that has no value.
    pub(super) fn take(
        &mut self,
        name: &[u8],
        rest: &mut impl Iterator<Item = &'a Bytes>,
        flag: (&[u8], Lifetime),
    ) -> Result<(), Bytes> {
        let forms = [("ex", EX), ("px", PX), ("exat", EXAT), ("pxat", PXAT)];
        let form = forms.into_iter().find(|it| it.0.as_bytes() == name);
        *self = match (*self, form) {
            (Self::None | Self::Flag(_), None) if name == flag.0 => Self::Flag(flag.1),
            (Self::Timed(old, _), Some((_, form))) if old != form => return Err(syntax_error()),
            (Self::None | Self::Timed(..), Some((_, form))) => {
                Self::Timed(form, rest.next().ok_or_else(syntax_error)?)
            }
            _ => return Err(syntax_error()),
        };
        Ok(())
    }

    pub(super) fn resolve(self, command: &str) -> Result<Option<Lifetime>, Bytes> {
        match self {
            Self::None => Ok(None),
            Self::Flag(lifetime) => Ok(Some(lifetime)),
            Self::Timed(form, word) => positive(word, form, command).map(Some),
        }
    }
}

fn invalid_time(command: &str) -> Bytes {
    reply::error(format!("ERR invalid expire time in '{command}' command"))
}

fn lifetime(number: i64, form: TimeForm, command: &str) -> Result<Lifetime, Bytes> {
    let millis = number.checked_mul(form.unit_millis());
    let millis = millis.ok_or_else(|| invalid_time(command))?;
    if form.is_absolute {
        return Ok(Lifetime::Until(Deadline::At(millis)));
    }
    let end = millis.checked_add(unix_millis(SystemTime::now()));
    end.ok_or_else(|| invalid_time(command))?;
    Ok(Lifetime::Until(Deadline::In(millis)))
}

fn positive(word: &[u8], form: TimeForm, command: &str) -> Result<Lifetime, Bytes> {
    match integer(word)? {
        number @ 1.. => lifetime(number, form, command),
        _ => Err(invalid_time(command)),
    }
}

fn expire(arguments: &[Bytes], form: TimeForm, command: &str) -> Parse {
    const NAMES: [&[u8]; 4] = [b"nx", b"xx", b"gt", b"lt"];

    let mut given = [false; NAMES.len()];
    for option in &arguments[2..] {
        let unsupported = || {
            let option = reply::excerpt(option, usize::MAX);
            reply::error([b"ERR Unsupported option ", option].concat())
        };
        let position = NAMES.iter().position(|it| option.eq_ignore_ascii_case(it));
        given[position.ok_or_else(unsupported)?] = true;
    }
    let [nx, xx, gt, lt] = given;
    let clash = |options| {
        reply::error(format!(
            "ERR {options} options at the same time are not compatible"
        ))
    };
    if nx && (xx || gt || lt) {
        return Err(clash("NX and XX, GT or LT"));
    } else if gt && lt {
        return Err(clash("GT and LT"));
    }
    let wanted = Requirements {
        has_deadline: (nx || xx).then_some(xx),
        is_later: (gt || lt).then_some(gt),
    };
    let lifetime = lifetime(integer(&arguments[1])?, form, command)?;
    write(Command::Expire(arguments[0].clone(), lifetime, wanted))
}

fn ttl(arguments: &[Bytes], form: TimeForm) -> Parse {
    read(Lookup::TimeToLive(arguments[0].clone(), form))
}

fn setex(arguments: &[Bytes], form: TimeForm, command: &str) -> Parse {
    write(Command::SetFor {
        key: arguments[0].clone(),
        value: arguments[2].clone(),
        condition: Condition::Always,
        get: false,
        lifetime: positive(&arguments[1], form, command)?,
    })
}

fn getex(arguments: &[Bytes]) -> Parse {
    let (mut option, mut words) = (LifetimeOption::None, arguments[1..].iter());
    while let Some(word) = words.next() {
        let persist = (&b"persist"[..], Lifetime::Endless);
        option.take(&word.to_ascii_lowercase(), &mut words, persist)?;
    }
    let key = arguments[0].clone();
    match option.resolve("getex").transpose() {
        None => read(Lookup::Get(key)),
        Some(lifetime) => write(Command::GetEx(key, lifetime)),
    }
}
