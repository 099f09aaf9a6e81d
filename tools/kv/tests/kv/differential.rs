//! The same random commands for `htr-kv` and for a real Redis.

use std::process::{Command, Stdio};

use fastrand::Rng;

use crate::client::{Client, encode};
use crate::harness::{Cluster, Port, Process, wait_for};

const KEYS: &[&str] = &["a", "b", "c", "d", "e", "A", "", "k\r\n\0\u{ff}"];
const NUMBERS: &[&str] = &["0", "1", "2", "3", "-1", "-2", "-3", "5", "100", "-100"];
const ODD_NUMBERS: &[&str] = &[
    "9223372036854775807",
    "9223372036854775806",
    "9223372036854775808",
    "-9223372036854775808",
    "-9223372036854775809",
    "4294967296",
    "-0",
    "+1",
    "007",
    " 1",
    "1 ",
    "1.5",
    "1e2",
    "-",
    "",
    "x",
];
const OPTIONS: &[&str] = &[
    "NX", "XX", "GET", "nx", "get", "KEEPTTL", "persist", "bogus",
];
/// No key may expire during the test, so those that are valid end at once or after hours.
const LIFETIMES: &[&str] = &[
    "90000000",
    "123456789",
    "0",
    "-5",
    "x",
    "9223372036854775807",
    "-9223372036854775808",
];
/// In seconds they are far in the future, and in milliseconds too.
const DEADLINES: &[&str] = &[
    "5000000000000",
    "5000000000001",
    "7000000000999",
    "0",
    "1.5",
];
/// Those that are valid end soon.
const TIMEOUTS: &[&str] = &[
    "0.001", ".0001", "1e-3", "+0.002", "-1", "-0.5", "x", "", " 1", "1 ", "nan", "inf", "1e30",
];

const PATTERNS: &[&str] = &[
    "*", "**", "?", "", "a", "[a-c]", "[^a]", "[d-b]*", "[ab", "[]", "[^", "\\a", "k*\n*",
    "[a\\]]", "*?*?", "[a-]",
];
const PASSWORD: &str = "sesame";

/// A command's name and the kinds of its arguments. The last may repeat if it is a capital.
const SHAPES: &[(&str, &str)] = &[
    ("GET", "k"),
    ("SET", "kv"),
    ("SET", "kvO"),
    ("DEL", "K"),
    ("DEL", "K"),
    ("INCR", "k"),
    ("INCRBY", "kn"),
    ("MGET", "K"),
    ("MSET", "kvkv"),
    ("RPUSH", "kV"),
    ("RPUSH", "kV"),
    ("RPUSH", "kV"),
    ("LPOP", "k"),
    ("LPOP", "kn"),
    ("LLEN", "k"),
    ("LRANGE", "knn"),
    ("LRANGE", "knn"),
    ("BLPOP", "kkkt"),
    ("SETNX", "kv"),
    ("MSETNX", "kvkv"),
    ("GETSET", "kv"),
    ("GETDEL", "k"),
    ("DECR", "k"),
    ("DECRBY", "kn"),
    ("APPEND", "kv"),
    ("STRLEN", "k"),
    ("GETRANGE", "knn"),
    ("SUBSTR", "knn"),
    ("SETRANGE", "knv"),
    ("UNLINK", "K"),
    ("EXISTS", "K"),
    ("TOUCH", "K"),
    ("TYPE", "k"),
    ("RENAME", "kk"),
    ("RENAMENX", "kk"),
    ("DBSIZE", ""),
    ("KEYS", "p"),
    ("SCAN 0 COUNT 1000", "S"),
    ("FLUSHDB", "f"),
    ("FLUSHALL", "f"),
    ("LPUSH", "kV"),
    ("LPUSH", "kVVV"),
    ("RPUSH", "kVVV"),
    ("LPUSHX", "kV"),
    ("RPUSHX", "kV"),
    ("RPOP", "k"),
    ("RPOP", "kn"),
    ("BRPOP", "kkkt"),
    ("LINDEX", "kn"),
    ("LPOS", "kv"),
    ("LPOS", "kvL"),
    ("LSET", "knv"),
    ("LTRIM", "knn"),
    ("LREM", "knv"),
    ("LINSERT", "kbvv"),
    ("LMOVE", "kkee"),
    ("BLMOVE", "kkeet"),
    ("RPOPLPUSH", "kk"),
    ("BRPOPLPUSH", "kkt"),
    ("LMPOP", "nke"),
    ("LMPOP 2", "kkec"),
    ("BLMPOP", "tnkkec"),
    ("SET", "kvX"),
    ("SET", "kvxO"),
    ("SETEX", "kiv"),
    ("PSETEX", "kiv"),
    ("GETEX", "k"),
    ("GETEX", "kX"),
    ("GETEX", "ko"),
    ("EXPIRE", "ki"),
    ("PEXPIRE", "kih"),
    ("EXPIREAT", "kd"),
    ("EXPIREAT", "kdG"),
    ("PEXPIREAT", "kdg"),
    ("PERSIST", "k"),
    ("TTL", "k"),
    ("PTTL", "k"),
    ("EXPIRETIME", "k"),
    ("PEXPIRETIME", "k"),
    ("WATCH", "K"),
    ("WATCH", "k"),
    ("UNWATCH", ""),
    ("AUTH", "A"),
    ("PING", ""),
    ("ECHO", "v"),
    ("MULTI", ""),
    ("EXEC", ""),
    ("EXEC", ""),
    ("DISCARD", ""),
    ("NOSUCH", "V"),
];

/// One word, or an option and its value.
fn argument(random: &mut Rng, kind: char) -> Vec<String> {
    let options: &[_] = match kind.to_ascii_lowercase() {
        's' => &[("MATCH", 'p'), ("type", 'y'), ("bogus", 'v')],
        'l' => &[("RANK", 'r'), ("count", 'n'), ("MAXLEN", 'n')],
        'c' => &[("COUNT", 'n')],
        'x' => &[("EX", 'i'), ("px", 'i'), ("EXAT", 'd'), ("PXAT", 'd')],
        _ => return vec![word(random, kind)],
    };
    let (name, kind) = options[random.usize(..options.len())];
    vec![name.to_owned(), word(random, kind)]
}

fn word(random: &mut Rng, kind: char) -> String {
    let choices = match kind.to_ascii_lowercase() {
        'k' => KEYS,
        'o' => OPTIONS,
        't' => TIMEOUTS,
        'p' => PATTERNS,
        'i' => LIFETIMES,
        'd' => DEADLINES,
        // How two equal lifetimes compare depends on the time between them.
        'h' => &["NX", "xx", "bogus"],
        'g' => &["NX", "XX", "GT", "gt", "LT", "lt"],
        'y' => &["string", "LIST", "hash"],
        'f' => &["SYNC", "async", "a", "b", "c", "d", "e", "f"],
        'b' => &["BEFORE", "before", "AFTER", "after", "beside"],
        'e' => &["LEFT", "left", "RIGHT", "right", "RIGHT", "LEFT", "up"],
        'a' => &["default", PASSWORD],
        // Redis 7.0 overflows on the lowest integer.
        'r' => &["1", "2", "-1", "-2", "0", "x", "-9223372036854775807"],
        'v' if random.u8(..8) == 0 => return "long\n".repeat(random.usize(..60)),
        _ if random.u8(..4) == 0 => ODD_NUMBERS,
        _ => NUMBERS,
    };
    choices[random.usize(..choices.len())].to_owned()
}

fn command(random: &mut Rng) -> Vec<String> {
    let (name, shape) = SHAPES[random.usize(..SHAPES.len())];
    let name = match random.u8(..4) {
        0 => name.to_lowercase(),
        _ => name.to_owned(),
    };
    let mut words: Vec<_> = name.split(' ').map(str::to_owned).collect();
    for kind in shape.chars() {
        let count = if kind.is_uppercase() {
            random.usize(1..4)
        } else {
            1
        };
        words.extend((0..count).flat_map(|_| argument(random, kind)));
    }
    match random.u8(..30) {
        // With no large `COUNT`, the pages of a scan would differ.
        0 if shape == "S" => drop(words.pop()),
        0 => words.truncate(random.usize(1..=words.len())),
        1 => words.push(word(random, 'k')),
        _ => {}
    }
    words
}

fn wire(random: &mut Rng, words: &[String]) -> Vec<u8> {
    if random.u8(..10) > 0 {
        return encode(words);
    }
    let quote = |word: &String| {
        let escaped = word.as_bytes().escape_ascii().to_string();
        match random.u8(..3) {
            0 if escaped == *word => format!("'{word}' "),
            1 if escaped == *word && !word.is_empty() && !word.contains(' ') => escaped + "\t",
            _ => format!("\"{escaped}\"  "),
        }
    };
    (words.iter().map(quote).collect::<String>() + "\r\n").into_bytes()
}

/// What may differ in a reply.
#[derive(Clone, Copy, PartialEq)]
enum Freedom {
    None,
    /// The order of the keys of `KEYS` and `SCAN`.
    Order,
    /// The last digits of a time, since the two servers run a command at different moments.
    Time,
}

/// Takes the freedom out of replies, also out of those within the reply of an `EXEC`.
#[derive(Default)]
struct Normaliser {
    queued: Vec<Freedom>,
}

impl Normaliser {
    fn assert_equal(&mut self, name: &str, ours: &[u8], theirs: &[u8], context: &str) {
        let name = name.to_lowercase();
        let freedom = match &*name {
            "keys" | "scan" => Freedom::Order,
            "ttl" | "pttl" | "expiretime" | "pexpiretime" => Freedom::Time,
            _ => Freedom::None,
        };
        let is_exec = name == "exec" && theirs[0] == b'*';
        let normalise = |mut reply: &[u8]| {
            let mut parts = Vec::new();
            if is_exec && reply != b"*-1\r\n" {
                parts.push(line(&mut reply));
                parts.extend(self.queued.iter().map(|&it| frame(&mut reply, it)));
            } else {
                parts.push(frame(&mut reply, freedom));
            }
            (parts.concat(), reply.to_vec())
        };
        assert_eq!(normalise(ours), normalise(theirs), "{context}");
        match theirs {
            b"+QUEUED\r\n" => self.queued.push(freedom),
            b"+OK\r\n" if name == "multi" => self.queued.clear(),
            _ => {}
        }
    }
}

fn take(reply: &mut &[u8], len: usize) -> String {
    reply
        .split_off(..len)
        .unwrap_or_default()
        .escape_ascii()
        .to_string()
}

fn line(reply: &mut &[u8]) -> String {
    let len = reply.iter().position(|&it| it == b'\n');
    take(reply, len.map_or(0, |it| it + 1))
}

/// Takes one frame off `reply`.
fn frame(reply: &mut &[u8], freedom: Freedom) -> String {
    let head = line(reply);
    let len = head
        .get(1..)
        .and_then(|it| it.trim_end_matches("\\r\\n").parse::<usize>().ok());
    match len {
        Some(len) if head.starts_with('$') => head + &take(reply, len + 2),
        Some(len) if head.starts_with('*') => {
            let mut items: Vec<_> = (0..len).map(|_| frame(reply, freedom)).collect();
            if freedom == Freedom::Order {
                items.sort();
            }
            head + &items.concat()
        }
        Some(time) if freedom == Freedom::Time && head.starts_with(':') => {
            format!("{:.1e}", time as f64)
        }
        _ => head,
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |it| it.parse().expect(name))
}

#[test]
#[ignore = "needs redis-server"]
fn replies_equal_those_of_redis() {
    let (seed, commands) = (setting("KV_SEED", 1), setting("KV_COMMANDS", 50_000));
    let mut random = Rng::with_seed(seed);
    let password = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&password, PASSWORD).unwrap();
    for oracle in ["du", "sm", "adaptive"] {
        let file = password.path().to_str().unwrap();
        let mut cluster = Cluster::plan(3, &["--oracle", oracle, "--password-file", file]);
        (0..3).for_each(|id| cluster.spawn(id));
        let port = Port::reserve();
        let mut redis = Command::new("redis-server");
        // A high `hz` makes it notice timeouts soon.
        redis.args(["--bind", "127.0.0.1", "--save", "", "--hz", "500"]);
        redis.args([
            "--requirepass",
            PASSWORD,
            "--port",
            &port.address.port().to_string(),
        ]);
        redis.stdout(Stdio::null()).current_dir(cluster.path(""));
        let _redis = Process(redis.spawn().expect("redis-server"));

        for protocol in [2, 3] {
            let mut theirs = wait_for("Redis", || Client::connect(port.address).ok());
            let mut ours = cluster.client(0);
            let strangers = "GET a; GET; NOSUCH; EXEC; HELLO 3; HELLO 4; HELLO x; HELLO 3 AUTH a; \
                HELLO 3 AUTH default x; AUTH x; AUTH a b c";
            assert_eq!(ours.call(strangers), theirs.call(strangers));
            let hello = format!("HELLO {protocol} AUTH default {PASSWORD}");
            assert_eq!(ours.call(&hello)[..3], theirs.call(&hello)[..3]);
            assert_eq!(ours.insist("FLUSHDB"), theirs.call("FLUSHDB"));
            let context = format!("seed {seed}, {oracle}, RESP{protocol}");
            compare(&mut random, commands / 2, [ours, theirs], &context);
        }
    }
}

fn compare(random: &mut Rng, commands: u64, [mut ours, mut theirs]: [Client; 2], context: &str) {
    let (mut compared, mut normaliser) = (0, Normaliser::default());
    while compared < commands {
        let len = random.u64(1..40).min(commands - compared);
        let pipeline: Vec<_> = (0..len).map(|_| command(random)).collect();
        let bytes: Vec<u8> = pipeline.iter().flat_map(|it| wire(random, it)).collect();
        ours.write(&bytes);
        theirs.write(&bytes);
        for words in &pipeline {
            compared += 1;
            let (ours, theirs) = (ours.try_receive().unwrap(), theirs.try_receive().unwrap());
            let context = format!("{context}, command {compared}: {words:?}");
            normaliser.assert_equal(&words[0], &ours, &theirs, &context);
        }
    }
    println!("{context}: {compared} replies are equal");
}
