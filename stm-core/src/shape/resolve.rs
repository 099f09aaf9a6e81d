//! A deserialiser that walks the written shape over the bytes, and presents the reader's names.

use std::fmt;
use std::marker::PhantomData;

use serde::Deserialize;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::cursor::Cursor;
use super::depth::Depth;
use super::error::{Mismatch, ValueError};
use super::graph::{Member, Node, Shape, Style};
use super::pass::Name;
use super::plan::{Link, Pair, Plan, Rules};
use super::scalar::{Datum, Scalar, with_scalar_methods};
use super::stored::walk_stored;

/// Reads a `T` from bytes that were written in another shape.
pub struct Resolver<T>(Plan, PhantomData<fn() -> T>);

impl<T: DeserializeOwned> Resolver<T> {
    /// Decides whether `rules` resolve every difference. `own` is the shape of `T`.
    pub fn new(written: &Shape, own: &Shape, rules: Rules) -> Result<Self, Mismatch> {
        Plan::new(written, own, rules, "value").map(|plan| Self(plan, PhantomData))
    }

    /// Reads one value, which must fill `bytes`.
    pub fn decode(&self, bytes: &[u8]) -> Result<T, ValueError> {
        Cursor::new(bytes).whole(|cursor| self.0.read(cursor, Depth::LIMITED))
    }
}

impl<T> Clone for Resolver<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<T> fmt::Debug for Resolver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Plan { written, own, .. } = &self.0;
        f.debug_tuple("Resolver").field(written).field(own).finish()
    }
}

impl Plan {
    /// Takes one stored value off the front of `input`.
    pub(crate) fn take<T: DeserializeOwned + Send>(
        &self,
        input: &mut &[u8],
    ) -> Result<T, ValueError> {
        let (value, rest) = walk_stored(|depth| {
            let mut cursor = Cursor::stored(input);
            let value = if self.is_verbatim {
                cursor.take()
            } else {
                self.read(&mut cursor, depth)
            };
            value.map(|value| (value, cursor.rest))
        })?;
        *input = rest;
        Ok(value)
    }

    fn read<T: DeserializeOwned>(
        &self,
        cursor: &mut Cursor<'_>,
        depth: Depth,
    ) -> Result<T, ValueError> {
        if self.is_walkable {
            T::deserialize(&mut Reader {
                plan: self,
                pair: &self.pairs[0],
                cursor,
                depth,
            })
        } else {
            // The plan was allowed only because nothing has moved.
            cursor.take()
        }
    }
}

/// Reads one value. It is passed by reference, which keeps the frames of a deep value small.
struct Reader<'a, 'de> {
    plan: &'a Plan,
    pair: &'a Pair,
    cursor: &'a mut Cursor<'de>,
    depth: Depth,
}

impl<'a, 'de> Reader<'a, 'de> {
    fn nodes(&self) -> (&'a Node, &'a Node) {
        (
            &self.plan.written[self.pair.written],
            &self.plan.own[self.pair.own],
        )
    }

    fn link(&self, child: usize) -> Result<Link, ValueError> {
        self.pair
            .links
            .get(child)
            .copied()
            .flatten()
            .ok_or_else(off_shape)
    }

    /// The reader of the written child at this position.
    fn child(&mut self, child: usize) -> Result<Reader<'_, 'de>, ValueError> {
        self.cursor.step()?;
        let depth = match self.nodes().0 {
            Node::Option(_) | Node::Enum(_) => self.depth.wrap(),
            _ => self.depth.enter(),
        };
        Ok(Reader {
            plan: self.plan,
            pair: &self.plan.pairs[self.link(child)?.pair],
            cursor: self.cursor,
            depth: depth?,
        })
    }

    fn scalar(&mut self, wanted: Scalar) -> Result<Datum<'de>, ValueError> {
        match self.nodes() {
            (Node::Scalar(from), Node::Scalar(to)) if *to == wanted => {
                self.cursor.scalar(*from)?.convert(wanted)
            }
            _ => Err(off_shape()),
        }
    }

    /// The items of a sequence or the entries of a map.
    fn items(&mut self, is_map: bool) -> Result<Items<'_, 'a, 'de>, ValueError> {
        match (self.nodes().0, is_map) {
            (Node::Seq(..), false) | (Node::Map(..), true) => Ok(Items {
                left: self.cursor.take()?,
                reader: self,
            }),
            _ => Err(off_shape()),
        }
    }

    /// The fields of a record, and whether they must be presented by name.
    fn fields(&mut self) -> Result<(Fields<'_, 'a, 'de>, bool), ValueError> {
        let (Node::Record(_, written), Node::Record(style, own)) = self.nodes() else {
            return Err(off_shape());
        };
        let is_unmoved = written.len() == own.len() && self.pair.is_in_order();
        let fields = Fields {
            reader: self,
            written,
            own,
            next: 0,
        };
        Ok((fields, *style == Style::Named && !is_unmoved))
    }

    fn record<V: Visitor<'de>>(&mut self, visitor: V) -> Result<V::Value, ValueError> {
        let (mut fields, by_name) = self.fields()?;
        let value = match by_name {
            true => visitor.visit_map(&mut fields),
            false => visitor.visit_seq(&mut fields),
        };
        value.and_then(|value| fields.end().map(|()| value))
    }

    /// Reads an enum's tag. Returns the reader's index for it, and the reader of its contents.
    fn variant(&mut self) -> Result<(u32, Reader<'_, 'de>), ValueError> {
        let Node::Enum(variants) = self.nodes().0 else {
            return Err(off_shape());
        };
        let written = self.cursor.variant(variants)?;
        let link = self.pair.links[written].ok_or_else(|| variants[written].unknown())?;
        Ok((link.position as u32, self.child(written)?))
    }
}

impl Member {
    pub(super) fn unknown(&self) -> ValueError {
        ValueError::new(format_args!(
            "the reader has no variant `{}`",
            self.names[0]
        ))
    }
}

fn off_shape() -> ValueError {
    ValueError::new("its type asks for something other than its shape has")
}

macro_rules! scalars {
    ($($method:ident: $scalar:ident),+) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
            self.scalar(Scalar::$scalar)?.visit(visitor)
        }
    )+};
}

macro_rules! records {
    ($($method:ident($($type:ty),+)),+) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $type,)+ visitor: V) -> Result<V::Value, ValueError> {
            self.record(visitor)
        }
    )+};
}

impl<'de> Deserializer<'de> for &mut Reader<'_, 'de> {
    type Error = ValueError;

    with_scalar_methods!(scalars);

    records! {
        deserialize_tuple(usize),
        deserialize_tuple_struct(Name, usize),
        deserialize_struct(Name, &'static [Name])
    }

    serde::forward_to_deserialize_any! { identifier ignored_any }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, ValueError> {
        Err(off_shape())
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        match self.nodes() {
            (Node::Seq(_, from), Node::Seq(_, to))
                if self.plan.written.is_byte(*from) && self.plan.own.is_byte(*to) =>
            {
                visitor.visit_borrowed_bytes(self.cursor.take()?)
            }
            _ => visitor.visit_byte_buf(Vec::deserialize(self)?),
        }
    }

    fn deserialize_byte_buf<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        self.deserialize_bytes(visitor)
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        self.fields()?.0.end()?;
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, ValueError> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        match self.nodes().0 {
            Node::Option(_) if self.cursor.take()? => visitor.visit_some(&mut self.child(0)?),
            Node::Option(_) => visitor.visit_none(),
            _ => Err(off_shape()),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: Name,
        visitor: V,
    ) -> Result<V::Value, ValueError> {
        self.depth = self.depth.newtype()?;
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        let mut items = self.items(false)?;
        visitor
            .visit_seq(&mut items)
            .and_then(|value| items.end(value))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, ValueError> {
        let mut entries = self.items(true)?;
        visitor
            .visit_map(&mut entries)
            .and_then(|value| entries.end(value))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: Name,
        _: &'static [Name],
        visitor: V,
    ) -> Result<V::Value, ValueError> {
        let (index, mut contents) = self.variant()?;
        visitor.visit_enum(Variant(index, &mut contents))
    }

    fn is_human_readable(&self) -> bool {
        false
    }
}

struct Items<'r, 'a, 'de> {
    reader: &'r mut Reader<'a, 'de>,
    left: usize,
}

impl Items<'_, '_, '_> {
    fn end<T>(&self, value: T) -> Result<T, ValueError> {
        (self.left == 0).then_some(value).ok_or_else(off_shape)
    }
}

impl<'de> de::SeqAccess<'de> for Items<'_, '_, 'de> {
    type Error = ValueError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ValueError> {
        if self.left == 0 {
            return Ok(None);
        }
        self.left -= 1;
        seed.deserialize(&mut self.reader.child(0)?).map(Some)
    }

    fn size_hint(&self) -> Option<usize> {
        (self.left <= self.reader.cursor.rest.len()).then_some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Items<'_, '_, 'de> {
    type Error = ValueError;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ValueError> {
        de::SeqAccess::next_element_seed(self, seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, ValueError> {
        seed.deserialize(&mut self.reader.child(1)?)
    }
}

struct Fields<'r, 'a, 'de> {
    reader: &'r mut Reader<'a, 'de>,
    written: &'a [Member],
    own: &'a [Member],
    next: usize,
}

impl<'de> Fields<'_, '_, 'de> {
    /// Skips the fields that the reader lacks, and returns the link of the next that it has.
    fn advance(&mut self) -> Result<Option<Link>, ValueError> {
        let Reader {
            plan,
            pair,
            cursor,
            depth,
        } = &mut *self.reader;
        while let Some(None) = pair.links.get(self.next) {
            cursor.skip(&plan.written, self.written[self.next].node, depth.enter()?)?;
            self.next += 1;
        }
        Ok(pair.links.get(self.next).copied().flatten())
    }

    fn value(&mut self) -> Result<Reader<'_, 'de>, ValueError> {
        self.next += 1;
        self.reader.child(self.next - 1)
    }

    fn end(&mut self) -> Result<(), ValueError> {
        self.advance()?.map_or(Ok(()), |_| Err(off_shape()))
    }
}

impl<'de> de::SeqAccess<'de> for Fields<'_, '_, 'de> {
    type Error = ValueError;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ValueError> {
        match self.advance()? {
            Some(_) => seed.deserialize(&mut self.value()?).map(Some),
            None => Ok(None),
        }
    }
}

impl<'de> de::MapAccess<'de> for Fields<'_, '_, 'de> {
    type Error = ValueError;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, ValueError> {
        let name = self
            .advance()?
            .map(|link| self.own[link.position].names[0].as_str());
        name.map(|name| seed.deserialize(name.into_deserializer()))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<S::Value, ValueError> {
        seed.deserialize(&mut self.value()?)
    }
}

/// The reader's index for a variant, and its contents.
struct Variant<'r, 'a, 'de>(u32, &'r mut Reader<'a, 'de>);

impl<'r, 'a, 'de> de::EnumAccess<'de> for Variant<'r, 'a, 'de> {
    type Error = ValueError;
    type Variant = &'r mut Reader<'a, 'de>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), ValueError> {
        seed.deserialize(self.0.into_deserializer())
            .map(|index| (index, self.1))
    }
}

impl<'de> de::VariantAccess<'de> for &mut Reader<'_, 'de> {
    type Error = ValueError;

    records! { tuple_variant(usize), struct_variant(&'static [Name]) }

    fn unit_variant(self) -> Result<(), ValueError> {
        <()>::deserialize(self)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<S::Value, ValueError> {
        seed.deserialize(self)
    }
}
