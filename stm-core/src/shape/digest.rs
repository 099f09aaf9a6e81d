//! The fingerprint of a value from its shape and its bytes, for a program that lacks its type.

use std::hash::Hasher;

use siphasher::sip::SipHasher13;

use super::cursor::{Cursor, untraced};
use super::depth::Depth;
use super::error::ValueError;
use super::fingerprint::Hashing;
use super::graph::{Node, NodeId, ROOT, SeqKind, Shape, Style};
use super::pass::State;
use super::stored::walk_stored;

impl Shape {
    /// The fingerprint of the value in `bytes`, if its type serialises as its shape suggests.
    pub(crate) fn fingerprint(&self, bytes: &[u8]) -> Result<u64, ValueError> {
        self.keyed_fingerprint(0, bytes)
    }

    /// Each `key` gives an independent hash.
    pub(crate) fn keyed_fingerprint(&self, key: u64, bytes: &[u8]) -> Result<u64, ValueError> {
        walk_stored(|depth| {
            let mut state = State::new(Hashing);
            state.hasher = SipHasher13::new_with_keys(key, 0);
            Cursor::stored(bytes)
                .whole(|cursor| Walk(self, cursor).value(&mut state, ROOT, depth))?;
            Ok(state.hasher.finish())
        })
    }
}

struct Walk<'a, 'b>(&'a Shape, &'a mut Cursor<'b>);

impl Walk<'_, '_> {
    fn value(
        &mut self,
        state: &mut State<Hashing>,
        id: NodeId,
        depth: Depth,
    ) -> Result<(), ValueError> {
        self.1.step()?;
        let shape = self.0;
        match &shape[id] {
            Node::Scalar(scalar) => self.1.scalar(*scalar).map(|datum| state.add(&datum)),
            Node::Option(inner) => match self.1.take().inspect(|is_some| state.add(is_some))? {
                true => self.value(state, *inner, depth.wrap()?),
                false => Ok(()),
            },
            Node::Seq(SeqKind::HashSet, item) => self.sum(state, None, *item, depth.enter()?),
            Node::Map(key, value) => self.sum(state, Some(*key), *value, depth.enter()?),
            Node::Seq(_, item) if shape.is_byte(*item) => {
                self.1.take().map(|bytes| state.add_bytes(bytes))
            }
            Node::Seq(_, item) => {
                let count = self.1.take::<u64>().inspect(|count| state.add(count))?;
                self.each(state, (0..count).map(|_| *item), depth)
            }
            Node::Record(style, fields) => {
                if *style == Style::Tuple {
                    state.add(&fields.len());
                }
                self.each(state, fields.iter().map(|field| field.node), depth)
            }
            Node::Enum(variants) => {
                let position = self.1.variant(variants)?;
                state.add(&(position as u32));
                self.value(state, variants[position].node, depth.wrap()?)
            }
            Node::Unreadable | Node::Opaque => Err(untraced()),
        }
    }

    fn each(
        &mut self,
        state: &mut State<Hashing>,
        parts: impl Iterator<Item = NodeId>,
        depth: Depth,
    ) -> Result<(), ValueError> {
        for part in parts {
            self.value(state, part, depth.enter()?)?;
        }
        Ok(())
    }

    /// The entries of a map, or with no key the items of a hash set.
    fn sum(
        &mut self,
        state: &mut State<Hashing>,
        key: Option<NodeId>,
        value: NodeId,
        depth: Depth,
    ) -> Result<(), ValueError> {
        let mut sum = 0_u64;
        for _ in 0..self.1.take::<usize>()? {
            let (hash, walked) = state.apart(|state| {
                if let Some(key) = key {
                    let (hash, walked) = state.apart(|state| self.value(state, key, depth));
                    walked?;
                    state.add(&(hash, ()));
                }
                self.value(state, value, depth)
            });
            walked?;
            sum = sum.wrapping_add(hash);
        }
        state.add(&sum);
        Ok(())
    }
}
