//! Any value as JSON, from its shape and its bytes.

use super::cursor::{Cursor, untraced};
use super::depth::Depth;
use super::error::ValueError;
use super::graph::{Member, Node, NodeId, ROOT, Shape, Style};
use super::scalar::Datum;
use super::stored::walk_stored;

impl Shape {
    /// Appends the value in `bytes` as JSON, or nothing if that fails.
    ///
    /// It writes what `serde_json` would, with three additions. An integer of more than 64 bits, a
    /// NaN or an infinity is a string. A map whose keys have parts is an array of pairs.
    pub fn write_json(&self, bytes: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
        let len_before = out.len();
        walk_stored(|depth| {
            Cursor::new(bytes)
                .whole(|cursor| {
                    let shape = self;
                    Json { shape, cursor, out }.value(ROOT, depth)
                })
                .inspect_err(|_| out.truncate(len_before))
        })
    }
}

struct Json<'a, 'b> {
    shape: &'a Shape,
    cursor: &'a mut Cursor<'b>,
    out: &'a mut Vec<u8>,
}

impl Json<'_, '_> {
    fn value(&mut self, id: NodeId, depth: Depth) -> Result<(), ValueError> {
        self.cursor.step()?;
        let shape = self.shape;
        match &shape[id] {
            Node::Scalar(scalar) => (self.cursor.scalar(*scalar)).map(|datum| self.datum(datum)),
            Node::Option(inner) => match self.cursor.take()? {
                true => self.value(*inner, depth.wrap()?),
                false => self.null(),
            },
            Node::Seq(_, item) => {
                let count = self.cursor.take()?;
                self.list(b"[]", count, |json, _| json.value(*item, depth.enter()?))
            }
            Node::Map(key, value) => self.map([*key, *value], depth.enter()?),
            node if *node == Node::UNIT => self.null(),
            Node::Record(Style::Named, fields) => self.object(fields, depth.enter()?),
            Node::Record(_, fields) => self.list(b"[]", fields.len(), |json, position| {
                json.value(fields[position].node, depth.enter()?)
            }),
            Node::Enum(variants) => {
                let variant = &variants[self.cursor.variant(variants)?];
                if shape[variant.node] != Node::UNIT {
                    return self.object(std::slice::from_ref(variant), depth.wrap()?);
                }
                put_string(self.out, &variant.names[0]);
                Ok(())
            }
            Node::Unreadable | Node::Opaque => Err(untraced()),
        }
    }

    fn null(&mut self) -> Result<(), ValueError> {
        self.out.extend(b"null");
        Ok(())
    }

    fn datum(&mut self, datum: Datum<'_>) {
        let is_literal = match datum {
            Datum::Str(text) => return put_string(self.out, text),
            Datum::Char(c) => return put_string(self.out, c.encode_utf8(&mut [0; 4])),
            Datum::Bool(_) => true,
            Datum::F32(number) => number.is_finite(),
            Datum::F64(number) => number.is_finite(),
            _ => datum.integer::<u64>().is_some() || datum.integer::<i64>().is_some(),
        };
        match is_literal {
            true => self.out.extend(datum.to_string().bytes()),
            false => put_string(self.out, &datum.to_string()),
        }
    }

    fn list(
        &mut self,
        brackets: &[u8; 2],
        count: usize,
        mut item: impl FnMut(&mut Self, usize) -> Result<(), ValueError>,
    ) -> Result<(), ValueError> {
        self.out.push(brackets[0]);
        for position in 0..count {
            self.out.extend((position > 0).then_some(b','));
            item(self, position)?;
        }
        self.out.push(brackets[1]);
        Ok(())
    }

    fn object(&mut self, members: &[Member], depth: Depth) -> Result<(), ValueError> {
        self.list(b"{}", members.len(), |json, position| {
            put_string(json.out, &members[position].names[0]);
            json.out.push(b':');
            json.value(members[position].node, depth)
        })
    }

    fn map(&mut self, entry: [NodeId; 2], depth: Depth) -> Result<(), ValueError> {
        let count = self.cursor.take()?;
        let has_plain_keys = match &self.shape[entry[0]] {
            Node::Enum(variants) => variants.iter().all(|v| self.shape[v.node] == Node::UNIT),
            key => matches!(key, Node::Scalar(_)),
        };
        if !has_plain_keys {
            return self.list(b"[]", count, |json, _| {
                json.list(b"[]", 2, |json, part| json.value(entry[part], depth))
            });
        }
        self.list(b"{}", count, |json, _| {
            let start = json.out.len();
            json.value(entry[0], depth)?;
            if json.out[start] != b'"' {
                json.out.insert(start, b'"');
                json.out.push(b'"');
            }
            json.out.push(b':');
            json.value(entry[1], depth)
        })
    }
}

pub(crate) fn put_string(out: &mut Vec<u8>, text: &str) {
    out.push(b'"');
    for byte in text.bytes() {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            ..b' ' => out.extend(format!("\\u{byte:04x}").bytes()),
            _ => out.push(byte),
        }
    }
    out.push(b'"');
}
