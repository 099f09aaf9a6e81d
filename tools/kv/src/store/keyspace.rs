//! The collections, and the dispatch from each command to its code.

use bytes::Bytes;
use htr::{Conflict, Map, Queue, Read, Schema, Timers, Tx, Value, Var};

use super::command::{Command, End, Lifetime, Lookup, Target};
use super::expiry::{Expiries, TIMERS_NAME, Timed};
use super::lists::{ListId, Span};
use super::marks::{Mark, Marks};
use super::replies::{Fault, Replies};
use crate::resp::reply;

pub(super) const WRONG_TYPE: Fault =
    Fault::Refused("WRONGTYPE Operation against a key holding the wrong kind of value");
pub(super) const NO_SUCH_KEY: Fault = Fault::Refused("ERR no such key");

/// A key is in `strings` or in `lists`, never in both. They are apart so that a plain `SET` need
/// not read what it overwrites, and two of them never conflict.
pub struct Keyspace {
    pub(super) strings: Map<Bytes, Bytes>,
    pub(super) lists: Map<Bytes, ListId>,
    pub(super) spans: Map<ListId, Span>,
    /// Each element is an object of its own, so a push or a pop touches no other.
    pub(super) elements: Map<(ListId, u64), Bytes>,
    /// Long lists that have lost their keys. Freeing one at once would stall every replica.
    pub(super) garbage: Queue<ListId>,
    /// `None` only in the service of the first release.
    pub(super) additions: Option<Additions>,
}

/// The collections that the first release lacks. A write to one of them waits for the switch.
pub(super) struct Additions {
    pub(super) marks: Marks,
    pub(super) expiries: Expiries,
    /// Set when a list grows to the left of position 0, where the first release cannot read it.
    pub(super) has_wrapped: Var<bool>,
}

/// Reads an entry in a query or in an update.
pub(super) fn get<K, V>(run: &impl Read, map: &Map<K, V>, key: &K) -> Found<V>
where
    K: Value + Eq,
    V: Value + Clone,
{
    run.check(map.get(run, key))
}

pub(super) type Found<V> = Result<Option<V>, Conflict>;

impl Keyspace {
    pub(super) fn declare_first_release(schema: &mut Schema) -> Keyspace {
        Keyspace {
            strings: schema.map("strings"),
            lists: schema.map("lists"),
            spans: schema.map("spans"),
            elements: schema.map("elements"),
            garbage: schema.queue("garbage"),
            additions: None,
        }
    }

    pub(super) fn declare(schema: &mut Schema) -> Keyspace {
        let mut keyspace = Keyspace::declare_first_release(schema);
        keyspace.additions = Some(Additions {
            marks: Marks::declare(schema),
            expiries: Timers::new(schema, TIMERS_NAME),
            has_wrapped: schema.var("has_wrapped", false),
        });
        keyspace
    }

    pub(super) fn additions(&self) -> &Additions {
        let additions = self.additions.as_ref();
        additions.expect("no command of the first release needs them")
    }

    /// Reads the entry of `strings` or `lists` under `key`, unless the key has expired.
    pub(super) fn live<V: Value + Clone>(
        &self,
        run: &impl Timed,
        map: &Map<Bytes, V>,
        key: &Bytes,
    ) -> Found<V> {
        match get(run, map, key)? {
            Some(_) if self.has_expired(run, key)? => Ok(None),
            found => Ok(found),
        }
    }

    /// Every change of a key must call this, for those who watch it.
    pub(super) fn touch(&self, tx: &mut Tx<'_>, key: &[u8]) -> Result<(), Conflict> {
        (self.additions.as_ref()).map_or(Ok(()), |it| it.marks.clear(tx, key))
    }

    pub(super) fn is_untouched(&self, run: &impl Read, marks: &[Mark]) -> Result<bool, Conflict> {
        self.additions().marks.has_all(run, marks)
    }

    pub(super) fn read(
        &self,
        run: &impl Timed,
        lookup: &Lookup,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        match lookup {
            Lookup::Reply(reply) => out.raw(reply),
            Lookup::Get(key) => out.bulk(self.string(run, key)?.as_deref())?,
            Lookup::MGet(keys) => {
                out.array(keys.len() as u64);
                for key in keys {
                    out.bulk(self.live(run, &self.strings, key)?.as_deref())?;
                }
            }
            Lookup::StrLen(key) => out.integer(self.string(run, key)?.map_or(0, |it| it.len())),
            Lookup::GetRange(key, first, last) => self.get_range(run, key, *first, *last, out)?,
            Lookup::LLen(key) => out.integer(self.list(run, key)?.map_or(0, |it| it.span.len)),
            Lookup::LRange(key, first, last) => self.lrange(run, key, *first, *last, out)?,
            Lookup::LIndex(key, index) => self.lindex(run, key, *index, out)?,
            Lookup::LPos(key, search) => self.lpos(run, key, search, out)?,
            Lookup::Exists(keys) => out.integer(self.count_existing(run, keys)?),
            Lookup::Type(key) => out.status(self.type_name(run, key)?),
            Lookup::TimeToLive(key, form) => out.integer(self.time_to_live(run, key, *form)?),
            Lookup::DbSize => out.integer(self.len(run)?),
            Lookup::Keys(pattern) => self.keys(run, pattern, out)?,
            Lookup::Scan(scan) => self.scan(run, scan, out)?,
        }
        Ok(())
    }

    pub(super) fn write(
        &self,
        tx: &mut Tx<'_>,
        command: &Command,
        out: &mut Replies,
    ) -> Result<(), Fault> {
        match command {
            Command::Read(lookup) => self.read(tx, lookup, out)?,
            Command::Set {
                key,
                value,
                condition,
                get,
            } => self.set_if(tx, (key, value, Lifetime::Endless), *condition, *get, out)?,
            Command::SetFor {
                key,
                value,
                condition,
                get,
                lifetime,
            } => self.set_if(tx, (key, value, *lifetime), *condition, *get, out)?,
            Command::GetEx(key, lifetime) => self.get_and_expire(tx, key, lifetime, out)?,
            Command::Expire(key, lifetime, wanted) => {
                out.integer(u8::from(self.expire(tx, key, *lifetime, *wanted)?));
            }
            Command::MSet(pairs) => {
                self.set_all(tx, pairs)?;
                out.raw(&reply::OK);
            }
            Command::MSetNx(pairs) => {
                let is_free = self.count_existing(tx, pairs.iter().map(|it| &it.0))? == 0;
                if is_free {
                    self.set_all(tx, pairs)?;
                }
                out.integer(u8::from(is_free));
            }
            Command::GetDel(key) => {
                out.bulk(self.string(tx, key)?.as_deref())?;
                self.delete(tx, key)?;
            }
            Command::IncrBy(key, amount) => out.integer(self.increment(tx, key, *amount)?),
            Command::Append(key, tail) => self.set_range(tx, key, None, tail, out)?,
            Command::SetRange(key, at, part) => self.set_range(tx, key, Some(*at), part, out)?,
            Command::Del(keys) => {
                let mut removed = 0_u64;
                for key in keys {
                    removed += u64::from(self.delete(tx, key)?);
                }
                out.integer(removed);
            }
            Command::Rename { from, to, replace } => self.rename(tx, from, to, *replace, out)?,
            Command::Flush => self.flush(tx, out)?,
            Command::RPush(key, values) => out.integer(self.push(tx, key, End::Right, values)?),
            Command::Push {
                key,
                end,
                values,
                create,
            } => match *create || self.list(tx, key)?.is_some() {
                true => out.integer(self.push(tx, key, *end, values)?),
                false => out.integer(0),
            },
            Command::LPop(key, count) => self.pop(tx, key, End::Left, *count, out)?,
            Command::RPop(key, count) => self.pop(tx, key, End::Right, *count, out)?,
            Command::PopFirst(keys) => self.take(tx, keys, End::Left, &Target::One, out)?,
            Command::Take(take) => self.take(tx, &take.keys, take.end, &take.target, out)?,
            Command::LSet(key, index, value) => self.lset(tx, key, *index, value, out)?,
            Command::LTrim(key, first, last) => self.ltrim(tx, key, *first, *last, out)?,
            Command::LRem(key, count, value) => self.lrem(tx, key, *count, value, out)?,
            Command::LInsert {
                key,
                pivot,
                after,
                value,
            } => self.linsert(tx, key, (pivot, *after), value, out)?,
        }
        Ok(())
    }
}
