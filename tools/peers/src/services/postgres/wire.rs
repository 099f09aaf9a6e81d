//! As much of PostgreSQL's protocol as pipelined calls of prepared statements need.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail};

use crate::services::peer::{Call, Connection, Reply, Slot, Value};
use crate::services::server::{check_signals, dial};
use crate::services::translate::Rows;

pub const USER: &str = "peers";
const PROTOCOL_3: u32 = 3 << 16;
/// The SQLSTATE of `RAISE EXCEPTION`, with which a procedure rolls back.
const RAISED: &str = "P0001";
/// Writes to the log and waits for the quorum, which then has every earlier commit too.
const BARRIER: &str =
    "SELECT 0, set_config('synchronous_commit', 'on', true), pg_logical_emit_message(true, '', '')";

/// When a session waits for the disk and the standby. No reply is given out before that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Commits {
    /// In each commit, while it holds its row locks.
    EachWaits,
    /// Once at the end of each pipeline. Other sessions can read a commit before it is durable.
    Grouped,
}

pub struct Session {
    stream: BufReader<TcpStream>,
    output: Vec<u8>,
    input: Vec<u8>,
    prepared: Vec<&'static str>,
    queued: Vec<Slot>,
    commits: Commits,
}

impl Session {
    pub fn open(port: u16, commits: Commits) -> Result<Session> {
        let mut session = Session {
            stream: dial(port)?,
            output: Vec::new(),
            input: Vec::new(),
            prepared: Vec::new(),
            queued: Vec::new(),
            commits,
        };
        let wait = if commits == Commits::Grouped {
            "off"
        } else {
            "on"
        };
        with_length(&mut session.output, 4, |out| {
            out.extend(PROTOCOL_3.to_be_bytes());
            strings(
                out,
                &[
                    "user",
                    USER,
                    "database",
                    "postgres",
                    "synchronous_commit",
                    wait,
                    "",
                ],
            );
        });
        session.flush()?;
        session.next_reply()?;
        Ok(session)
    }

    /// Runs statements, and gives the first column of the last row, or else 0.
    pub fn run(&mut self, sql: &str) -> Result<i64> {
        self.message(b'Q', |out| strings(out, &[sql]));
        self.flush()?;
        self.figure()
    }

    pub fn copy(&mut self, table: &str, rows: Rows) -> Result<()> {
        self.message(b'Q', |out| {
            strings(out, &[&format!("COPY {table} FROM STDIN")])
        });
        for row in rows {
            // The data has letters and digits alone, so nothing needs escaping.
            self.message(b'd', |out| {
                for (place, value) in (1..).zip(&row) {
                    text(out, value);
                    out.push(if place < row.len() { b'\t' } else { b'\n' });
                }
            });
            if self.output.len() > 1 << 20 {
                check_signals()?;
                self.flush()?;
            }
        }
        self.message(b'c', |_| {});
        self.flush()?;
        self.figure().map(drop)
    }

    fn message(&mut self, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
        self.output.push(kind);
        with_length(&mut self.output, 4, body);
    }

    /// Parse at the first use, then Bind, Execute, and Sync, which makes it a transaction of its own.
    fn execute(&mut self, name: &'static str, sql: impl FnOnce() -> String, arguments: &[Value]) {
        if !self.prepared.contains(&name) {
            self.prepared.push(name);
            self.message(b'P', |out| {
                strings(out, &[name, &sql()]);
                out.extend([0; 2]);
            });
        }
        self.message(b'B', |out| {
            strings(out, &["", name]);
            // Text for all arguments here, and for all results at the end.
            out.extend([0; 2]);
            out.extend((arguments.len() as u16).to_be_bytes());
            for value in arguments {
                match value {
                    Value::Null => out.extend((-1_i32).to_be_bytes()),
                    value => with_length(out, 0, |out| text(out, value)),
                }
            }
            out.extend([0; 2]);
        });
        self.message(b'E', |out| out.extend([0; 5]));
        self.message(b'S', |_| {});
    }

    fn flush(&mut self) -> Result<()> {
        self.stream.get_mut().write_all(&self.output)?;
        self.output.clear();
        Ok(())
    }

    fn figure(&mut self) -> Result<i64> {
        match self.next_reply()? {
            Reply::Committed(figure) => Ok(figure),
            Reply::RolledBack => bail!("a statement rolled back"),
        }
    }

    /// Reads up to ReadyForQuery, which follows the commit.
    fn next_reply(&mut self) -> Result<Reply> {
        let mut reply = Reply::Committed(0);
        loop {
            let mut head = [0; 5];
            self.stream
                .read_exact(&mut head)
                .context("PostgreSQL does not answer")?;
            let [kind, length @ ..] = head;
            self.input
                .resize((u32::from_be_bytes(length) as usize).saturating_sub(4), 0);
            self.stream.read_exact(&mut self.input)?;
            match kind {
                b'Z' => return Ok(reply),
                b'D' => reply = Reply::Committed(first_column(&self.input).unwrap_or(0)),
                b'E' if field(&self.input, 'C') == RAISED => reply = Reply::RolledBack,
                b'E' => bail!("PostgreSQL says: {}", field(&self.input, 'M')),
                _ => {}
            }
        }
    }
}

impl Connection for Session {
    fn queue(
        &mut self,
        slot: Slot,
        Call {
            procedure,
            arguments,
        }: &Call,
    ) {
        let sql = || {
            let places = Vec::from_iter((1..=arguments.len()).map(|place| format!("${place}")));
            format!("SELECT * FROM {procedure}({})", places.join(", "))
        };
        self.execute(procedure, sql, arguments);
        self.queued.push(slot);
    }

    /// A backend runs one request at a time, so this waits for the whole pipeline.
    fn exchange(&mut self, replies: &mut Vec<(Slot, Reply)>) -> Result<()> {
        if self.commits == Commits::Grouped {
            self.execute("barrier", || BARRIER.into(), &[]);
        }
        self.flush()?;
        for slot in std::mem::take(&mut self.queued) {
            replies.push((slot, self.next_reply()?));
        }
        if self.commits == Commits::Grouped {
            self.figure()?;
        }
        Ok(())
    }
}

/// Writes `body` behind its length plus `extra`.
fn with_length(out: &mut Vec<u8>, extra: usize, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len() + 4;
    out.extend([0; 4]);
    body(out);
    let length = (out.len() - start + extra) as u32;
    out[start - 4..start].copy_from_slice(&length.to_be_bytes());
}

fn strings(out: &mut Vec<u8>, strings: &[&str]) {
    for string in strings {
        out.extend(string.as_bytes());
        out.push(0);
    }
}

fn text(out: &mut Vec<u8>, value: &Value) {
    let written = match value {
        Value::Null => write!(out, "\\N"),
        Value::Integer(number) => write!(out, "{number}"),
        Value::Text(text) => write!(out, "{text}"),
        Value::Integers(numbers) => write!(
            out,
            "{{{}}}",
            format!("{numbers:?}").trim_matches(['[', ']'])
        ),
    };
    written.expect("a vector takes all");
}

fn first_column(row: &[u8]) -> Option<i64> {
    let (length, rest) = row.get(2..)?.split_first_chunk()?;
    let column = rest.get(..u32::from_be_bytes(*length) as usize)?;
    str::from_utf8(column).ok()?.parse().ok()
}

fn field(error: &[u8], code: char) -> String {
    let fields = String::from_utf8_lossy(error);
    fields
        .split('\0')
        .find_map(|it| it.strip_prefix(code))
        .unwrap_or_default()
        .to_owned()
}
