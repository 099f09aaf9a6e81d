//! Turning the key of an ordered map into postcard, for a program that lacks its type.

use serde::{Deserialize, Serialize};

use super::cursor::untraced;
use super::depth::Depth;
use super::error::ValueError;
use super::graph::{Node, NodeId, ROOT, Shape};
use super::scalar::Scalar;
use super::stored::walk_stored;
use crate::value::key::KeyError;
use crate::value::key::decode::{Decoder, Limbs};
use crate::wire::put_varint;

/// Parts of no size take no bytes, so the length of a key does not bound their number.
const PARTS_MAX: usize = 1 << 16;

impl Shape {
    /// The postcard encoding of the key in `limbs`.
    pub(crate) fn key_to_postcard(&self, limbs: &[u64]) -> Result<Vec<u8>, ValueError> {
        walk_stored(|depth| {
            let mut walk = Walk {
                shape: self,
                key: Decoder::new(limbs),
                out: Vec::new(),
                parts: 0,
            };
            walk.value(ROOT, depth).map(|()| walk.out)
        })
    }
}

impl From<KeyError> for ValueError {
    fn from(error: KeyError) -> Self {
        Self::new(error)
    }
}

struct Walk<'a> {
    shape: &'a Shape,
    key: Decoder<Limbs<'a>>,
    out: Vec<u8>,
    parts: usize,
}

impl Walk<'_> {
    fn value(&mut self, id: NodeId, depth: Depth) -> Result<(), ValueError> {
        self.parts += 1;
        if self.parts > PARTS_MAX {
            return Err(ValueError::limit("a key has too many parts of no size"));
        }
        match &self.shape[id] {
            Node::Scalar(scalar) => self.scalar(*scalar),
            Node::Option(inner) => match self.copy::<bool>()? {
                true => self.value(*inner, depth.wrap()?),
                false => Ok(()),
            },
            Node::Seq(_, item) => {
                let (start, mut count) = (self.out.len(), 0);
                while self.key.flag()? {
                    self.value(*item, depth.enter()?)?;
                    count += 1;
                }
                let items = self.out.split_off(start);
                put_varint(&mut self.out, count);
                self.out.extend(items);
                Ok(())
            }
            Node::Record(_, fields) => {
                (fields.iter()).try_for_each(|field| self.value(field.node, depth.enter()?))
            }
            Node::Enum(variants) => {
                let position = self.key.position()?;
                let variant = variants.get(position as usize).ok_or(KeyError::Changed)?;
                put_varint(&mut self.out, position.into());
                self.value(variant.node, depth.wrap()?)
            }
            Node::Map(..) => Err(KeyError::Unsortable.into()),
            Node::Unreadable | Node::Opaque => Err(untraced()),
        }
    }

    fn scalar(&mut self, scalar: Scalar) -> Result<(), ValueError> {
        macro_rules! copy {
            ($($name:ident($type:ty)),+) => {
                match scalar {
                    $(Scalar::$name => self.copy::<$type>().map(drop),)+
                    Scalar::F32 | Scalar::F64 => Err(KeyError::Unsortable.into()),
                }
            };
        }
        copy! {
            Bool(bool), Char(char), Str(String), U8(u8), U16(u16), U32(u32), U64(u64), U128(u128),
            I8(i8), I16(i16), I32(i32), I64(i64), I128(i128)
        }
    }

    fn copy<T: Serialize + for<'de> Deserialize<'de>>(&mut self) -> Result<T, ValueError> {
        let value = T::deserialize(&mut self.key)?;
        postcard::to_io(&value, &mut self.out)?;
        Ok(value)
    }
}
