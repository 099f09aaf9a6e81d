//! The service as it was in the first release, whose data has no catalogue of its types.
//!
//! These types must never change. They tell `htr` what an old replica can decode, so that no newer
//! command is sent to such a replica before the switch.

use bytes::Bytes;
use htr::{Never, Query, Service, Tx, TxResult, Update, View};
use serde::{Deserialize, Serialize};

use super::command::{self, Condition, End};
use super::keyspace::Keyspace;
use super::replies::Replies;
use super::transactions::{self, FreeGarbage};

pub(super) fn service() -> Service<Keyspace> {
    Service::new(Keyspace::declare_first_release)
        .update::<WriteBurst>()
        .update::<AwaitPop>()
        .update::<FreeGarbage>()
        .query::<ReadBurst>()
}

#[derive(Serialize, Deserialize)]
enum Step {
    One(Command),
    Exec(Vec<Command>),
}

#[derive(Serialize, Deserialize)]
enum Command {
    Read(Lookup),
    Set {
        key: Bytes,
        value: Bytes,
        condition: Condition,
        get: bool,
    },
    MSet(Vec<(Bytes, Bytes)>),
    Del(Vec<Bytes>),
    IncrBy(Bytes, i64),
    RPush(Bytes, Vec<Bytes>),
    LPop(Bytes, Option<u64>),
    PopFirst(Vec<Bytes>),
}

#[derive(Serialize, Deserialize)]
enum Lookup {
    Reply(Bytes),
    Get(Bytes),
    MGet(Vec<Bytes>),
    LLen(Bytes),
    LRange(Bytes, i64, i64),
}

fn in_present_types(steps: &[Step]) -> Vec<command::Step> {
    let steps = postcard::to_stdvec(steps).and_then(|it| postcard::from_bytes(&it));
    steps.expect("variants are only appended, so an old command keeps its encoding")
}

#[derive(Serialize, Deserialize)]
struct WriteBurst(Vec<Step>);

impl Update<Keyspace> for WriteBurst {
    const NAME: &str = "write";
    type Output = Replies;
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<Replies> {
        transactions::WriteBurst(in_present_types(&self.0)).run(keyspace, tx)
    }
}

#[derive(Serialize, Deserialize)]
struct ReadBurst(Vec<Step>);

impl Query<Keyspace> for ReadBurst {
    const NAME: &str = "read";
    type Output = Replies;

    fn run(&self, keyspace: &Keyspace, view: &mut View<'_>) -> Replies {
        let no_key_expires = std::time::SystemTime::UNIX_EPOCH;
        transactions::read(&in_present_types(&self.0), keyspace, view, no_key_expires)
    }
}

/// The wait of a `BLPOP`. Only old replicas and old logs ask for it.
#[derive(Serialize, Deserialize)]
pub(super) struct AwaitPop(Vec<Bytes>);

impl Update<Keyspace> for AwaitPop {
    const NAME: &str = "blpop";
    /// The key and its element.
    type Output = (Bytes, Bytes);
    type Error = Never;

    fn run(&self, keyspace: &Keyspace, tx: &mut Tx<'_>) -> TxResult<(Bytes, Bytes)> {
        let Some((key, mut list)) = keyspace.first_list(tx, &self.0)? else {
            return tx.retry();
        };
        let element = keyspace.element(tx, &list, End::Left, 0)?;
        keyspace.shrink(tx, &mut list, End::Left, 1)?;
        keyspace.save(tx, key, list)?;
        Ok((key.clone(), element))
    }
}

#[cfg(test)]
mod tests {
    use htr::Replica;

    use super::*;

    #[test]
    fn each_old_command_keeps_its_encoding() {
        let key = || Bytes::from("k");
        let commands = vec![
            Command::Set {
                key: key(),
                value: key(),
                condition: Condition::IfAbsent,
                get: true,
            },
            Command::MSet(vec![(key(), "1".into())]),
            Command::IncrBy(key(), -3),
            Command::Read(Lookup::Get(key())),
            Command::Read(Lookup::MGet(vec![key()])),
            Command::Del(vec![key()]),
            Command::RPush(key(), vec!["a".into(), "b".into(), "c".into()]),
            Command::LPop(key(), Some(1)),
            Command::PopFirst(vec![key()]),
            Command::Read(Lookup::LLen(key())),
            Command::Read(Lookup::LRange(key(), 0, -1)),
        ];
        let pong = Command::Read(Lookup::Reply("+PONG\r\n".into()));
        let burst = WriteBurst(vec![Step::Exec(commands), Step::One(pong)]);
        let replies = Replica::local(service()).unwrap().execute(burst).unwrap();
        assert_eq!(
            String::from_utf8_lossy(&replies.into_bytes()).replace("\r\n", "|"),
            "*11|$-1|+OK|:-2|$2|-2|*1|$2|-2|:1|:3|*1|$1|a|*2|$1|k|$1|b|:1|*1|$1|c|+PONG|"
        );
    }
}
