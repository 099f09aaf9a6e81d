//! As much of Tarantool's protocol as pipelined calls need.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};
use rmp::encode::ByteBuf;
use rmp::{Marker, decode, encode};

use crate::services::peer::{Call, Connection, Reply, Slot, Value};
use crate::services::server::{check_signals, dial};
use crate::services::translate::Rows;

const GREETING_BYTES: usize = 128;
const CALL: u64 = 0x0a;
const KEY_TYPE: u64 = 0x00;
const KEY_SYNC: u64 = 0x01;
const KEY_ARGUMENTS: u64 = 0x21;
const KEY_FUNCTION: u64 = 0x22;
const ROWS_PER_FILL: usize = 1000;

pub struct Session {
    stream: BufReader<TcpStream>,
    output: ByteBuf,
    input: Vec<u8>,
}

impl Session {
    pub fn open(port: u16) -> Result<Session> {
        let mut stream = dial(port)?;
        stream.read_exact(&mut [0; GREETING_BYTES])?;
        Ok(Session {
            stream,
            output: ByteBuf::new(),
            input: Vec::new(),
        })
    }

    pub fn fill(&mut self, space: &str, rows: Rows) -> Result<()> {
        loop {
            check_signals()?;
            let batch = Vec::from_iter(rows.take(ROWS_PER_FILL));
            if batch.is_empty() {
                return Ok(());
            }
            self.request(0, "fill", |out| {
                let _ = encode::write_array_len(out, 2);
                let _ = encode::write_str(out, space);
                let _ = encode::write_array_len(out, batch.len() as u32);
                batch.iter().for_each(|row| tuple(out, row));
            });
            self.exchange(&mut Vec::new())?;
        }
    }

    /// Here and in `tuple`, writing to a `ByteBuf` cannot fail.
    fn request(&mut self, slot: Slot, function: &str, arguments: impl FnOnce(&mut ByteBuf)) {
        let out = &mut self.output;
        let _ = encode::write_u32(out, 0);
        let start = out.as_slice().len();
        let _ = encode::write_map_len(out, 2);
        for number in [KEY_TYPE, CALL, KEY_SYNC, slot as u64] {
            let _ = encode::write_uint(out, number);
        }
        let _ = encode::write_map_len(out, 2);
        let _ = encode::write_uint(out, KEY_FUNCTION);
        let _ = encode::write_str(out, function);
        let _ = encode::write_uint(out, KEY_ARGUMENTS);
        arguments(out);
        let length = (out.as_slice().len() - start) as u32;
        out.as_mut_vec()[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }

    fn next_reply(&mut self) -> Result<(Slot, Reply)> {
        let length = decode::read_int(&mut self.stream).context("Tarantool does not answer")?;
        self.input.resize(length, 0);
        self.stream.read_exact(&mut self.input)?;
        let (mut slot, mut failed, frame) = (0, false, &mut &self.input[..]);
        for _ in 0..decode::read_map_len(frame)? {
            match (decode::read_int(frame)?, decode::read_int::<u64, _>(frame)?) {
                (KEY_TYPE, code) => failed = code != 0,
                (KEY_SYNC, sync) => slot = sync as Slot,
                _ => {}
            }
        }
        // The body begins with the results, or with an error's message.
        ensure!(
            decode::read_map_len(frame)? > 0,
            "Tarantool sent an empty reply"
        );
        decode::read_int::<u64, _>(frame)?;
        if failed {
            let message = decode::read_str_from_slice(*frame).map_or("an error", |it| it.0);
            bail!("Tarantool says: {message}");
        }
        ensure!(
            decode::read_array_len(frame)? > 0,
            "a function gave no result"
        );
        Ok(match frame.first().copied().map(Marker::from_u8) {
            Some(Marker::False) => (slot, Reply::RolledBack),
            _ => (slot, Reply::Committed(decode::read_int(frame)?)),
        })
    }
}

impl Connection for Session {
    fn queue(&mut self, slot: Slot, call: &Call) {
        self.request(slot, call.procedure, |out| tuple(out, &call.arguments));
    }

    fn exchange(&mut self, replies: &mut Vec<(Slot, Reply)>) -> Result<()> {
        self.stream.get_mut().write_all(self.output.as_slice())?;
        self.output.as_mut_vec().clear();
        replies.push(self.next_reply()?);
        while !self.stream.buffer().is_empty() {
            replies.push(self.next_reply()?);
        }
        Ok(())
    }
}

fn tuple(out: &mut ByteBuf, values: &[Value]) {
    let _ = encode::write_array_len(out, values.len() as u32);
    for value in values {
        match value {
            Value::Null => _ = encode::write_nil(out),
            Value::Integer(number) => _ = encode::write_sint(out, *number),
            Value::Text(text) => _ = encode::write_str(out, text),
            Value::Integers(numbers) => {
                let _ = encode::write_array_len(out, numbers.len() as u32);
                numbers
                    .iter()
                    .for_each(|number| _ = encode::write_sint(out, *number));
            }
        }
    }
}
