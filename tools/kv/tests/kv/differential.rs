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
const OPTIONS: &[&str] = &["NX", "XX", "GET", "nx", "get", "KEEPTTL", "bogus"];
/// Those that are valid end soon.
const TIMEOUTS: &[&str] = &[
    "0.001", ".0001", "1e-3", "+0.002", "-1", "-0.5", "x", "", " 1", "1 ", "nan", "inf", "1e30",
];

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
    ("PING", ""),
    ("ECHO", "v"),
    ("MULTI", ""),
    ("EXEC", ""),
    ("EXEC", ""),
    ("DISCARD", ""),
    ("NOSUCH", "V"),
];

fn word(random: &mut Rng, kind: char) -> String {
    let choices = match kind.to_ascii_lowercase() {
        'k' => KEYS,
        'o' => OPTIONS,
        't' => TIMEOUTS,
        'v' if random.u8(..8) == 0 => return "long\n".repeat(random.usize(..60)),
        _ if random.u8(..4) == 0 => ODD_NUMBERS,
        _ => NUMBERS,
    };
    choices[random.usize(..choices.len())].to_owned()
}

fn command(random: &mut Rng) -> Vec<String> {
    let (name, shape) = SHAPES[random.usize(..SHAPES.len())];
    let mut words = vec![match random.u8(..4) {
        0 => name.to_lowercase(),
        _ => name.to_owned(),
    }];
    for kind in shape.chars() {
        let count = if kind.is_uppercase() {
            random.usize(1..4)
        } else {
            1
        };
        words.extend((0..count).map(|_| word(random, kind)));
    }
    match random.u8(..30) {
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

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |it| it.parse().expect(name))
}

#[test]
#[ignore = "needs redis-server"]
fn replies_equal_those_of_redis() {
    let (seed, commands) = (setting("KV_SEED", 1), setting("KV_COMMANDS", 50_000));
    let mut random = Rng::with_seed(seed);
    for oracle in ["du", "sm", "adaptive"] {
        let (cluster, port) = (Cluster::start(3, &["--oracle", oracle]), Port::reserve());
        let mut redis = Command::new("redis-server");
        // A high `hz` makes it notice timeouts soon.
        redis.args(["--bind", "127.0.0.1", "--save", "", "--hz", "500", "--port"]);
        redis
            .arg(port.address.port().to_string())
            .stdout(Stdio::null());
        let _redis = Process(
            redis
                .current_dir(cluster.path(""))
                .spawn()
                .expect("redis-server"),
        );
        let mut theirs = wait_for("Redis", || Client::connect(port.address).ok());
        let mut ours = cluster.client(0);

        let mut compared = 0;
        while compared < commands {
            let len = random.u64(1..40).min(commands - compared);
            let pipeline: Vec<_> = (0..len).map(|_| command(&mut random)).collect();
            let bytes: Vec<u8> = pipeline
                .iter()
                .flat_map(|it| wire(&mut random, it))
                .collect();
            ours.write(&bytes);
            theirs.write(&bytes);
            for words in &pipeline {
                compared += 1;
                let context = format!("seed {seed}, {oracle}, command {compared}: {words:?}");
                assert_eq!(ours.receive(), theirs.receive(), "{context}");
            }
        }
        println!("{oracle}: {compared} replies are equal");
    }
}
