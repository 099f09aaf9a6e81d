//! Types that are made at run time, and that serialise as derived ones do.
//!
//! Each field and variant has an id that serde never sees. Values go by those ids, so what a value
//! should become after a change is known without looking at names or positions.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, Error, Visitor};
use serde::ser::{SerializeStruct, SerializeStructVariant, SerializeTuple};
use serde::{Deserialize, Serialize, Serializer};

pub type Name = &'static str;

#[derive(Clone, Debug)]
pub enum Type {
    Int {
        signed: bool,
        bits: u32,
    },
    Text,
    Option(Box<Type>),
    List(Box<Type>),
    Map(Box<Type>),
    Newtype(Box<Type>),
    Tuple(Vec<Type>),
    Struct(Name, Vec<Member>),
    /// A variant that holds a struct is a struct variant, or with no fields a unit variant.
    Enum(Name, Vec<Member>),
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: u32,
    /// The name, and then its aliases.
    pub names: Vec<Name>,
    pub default: Option<Val>,
    pub ty: Type,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Val {
    Int(i128),
    Text(String),
    Option(Option<Box<Val>>),
    List(Vec<Val>),
    Map(BTreeMap<u8, Val>),
    Tuple(Vec<Val>),
    Struct(BTreeMap<u32, Val>),
    Variant(u32, Box<Val>),
}

impl Member {
    pub fn when_missing(&self) -> Option<Val> {
        (self.default.clone()).or(matches!(self.ty, Type::Option(_)).then_some(Val::Option(None)))
    }
}

thread_local!(static TYPES: RefCell<[Type; 2]> = const { RefCell::new([Type::Text, Type::Text]) });

/// Sets what [`Old`] and [`New`] are on this thread.
pub fn define(old: &Type, new: &Type) {
    TYPES.set([old.clone(), new.clone()]);
}

#[derive(Clone, Debug, PartialEq)]
pub struct Dynamic<const SLOT: usize>(pub Val);

pub type Old = Dynamic<0>;
pub type New = Dynamic<1>;

impl<const SLOT: usize> Serialize for Dynamic<SLOT> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        TYPES.with_borrow(|types| Typed(&types[SLOT], &self.0).serialize(serializer))
    }
}

impl<'de, const SLOT: usize> Deserialize<'de> for Dynamic<SLOT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        TYPES.with_borrow(|types| types[SLOT].deserialize(deserializer).map(Self))
    }
}

macro_rules! with_int {
    ($signed:expr, $bits:expr, $alias:ident => $body:expr) => {
        with_int!(@ $signed, $bits, $alias => $body; u8, u16, u32, u64, i8, i16, i32, i64)
    };
    (@ $signed:expr, $bits:expr, $alias:ident => $body:expr; $($type:ty),+) => {
        $(if ($signed, $bits) == (<$type>::MIN != 0, <$type>::BITS) {
            type $alias = $type;
            $body
        } else)+ {
            unreachable!()
        }
    };
}

struct Typed<'a>(&'a Type, &'a Val);

impl Serialize for Typed<'_> {
    fn serialize<S: Serializer>(&self, s: S) -> Result<S::Ok, S::Error> {
        match (self.0, self.1) {
            (&Type::Int { signed, bits }, &Val::Int(n)) => {
                with_int!(signed, bits, T => T::try_from(n).unwrap().serialize(s))
            }
            (Type::Text, Val::Text(text)) => text.serialize(s),
            (Type::Option(ty), Val::Option(val)) => {
                val.as_ref().map(|val| Typed(ty, val)).serialize(s)
            }
            (Type::List(ty), Val::List(items)) => {
                s.collect_seq(items.iter().map(|val| Typed(ty, val)))
            }
            (Type::Map(ty), Val::Map(map)) => {
                s.collect_map(map.iter().map(|(key, val)| (key, Typed(ty, val))))
            }
            (Type::Newtype(ty), val) => s.serialize_newtype_struct("Newtype", &Typed(ty, val)),
            (Type::Tuple(types), Val::Tuple(vals)) => {
                let mut tuple = s.serialize_tuple(types.len())?;
                for (ty, val) in types.iter().zip(vals) {
                    tuple.serialize_element(&Typed(ty, val))?;
                }
                tuple.end()
            }
            (Type::Struct(name, fields), Val::Struct(vals)) => {
                let mut record = s.serialize_struct(name, fields.len())?;
                for field in fields {
                    record.serialize_field(field.names[0], &Typed(&field.ty, &vals[&field.id]))?;
                }
                record.end()
            }
            (Type::Enum(name, variants), Val::Variant(id, val)) => {
                let (index, variant) = (0..).zip(variants).find(|found| found.1.id == *id).unwrap();
                let label = variant.names[0];
                match (&variant.ty, &**val) {
                    (Type::Struct(_, fields), _) if fields.is_empty() => {
                        s.serialize_unit_variant(name, index, label)
                    }
                    (Type::Struct(_, fields), Val::Struct(vals)) => {
                        let mut record =
                            s.serialize_struct_variant(name, index, label, fields.len())?;
                        for field in fields {
                            record.serialize_field(
                                field.names[0],
                                &Typed(&field.ty, &vals[&field.id]),
                            )?;
                        }
                        record.end()
                    }
                    (ty, val) => s.serialize_newtype_variant(name, index, label, &Typed(ty, val)),
                }
            }
            (ty, val) => panic!("{val:?} is not a {ty:?}"),
        }
    }
}

thread_local!(static LISTS: RefCell<BTreeMap<Vec<Name>, &'static [Name]>> = const { RefCell::new(BTreeMap::new()) });

/// What derived code passes as `FIELDS` or `VARIANTS`.
fn listed(members: &[Member]) -> &'static [Name] {
    let sorted = |member: &Member| std::collections::BTreeSet::from_iter(member.names.clone());
    let names: Vec<_> = members.iter().flat_map(sorted).collect();
    LISTS.with_borrow_mut(|lists| {
        *lists
            .entry(names)
            .or_insert_with_key(|names| names.clone().leak())
    })
}

impl<'de> DeserializeSeed<'de> for &Type {
    type Value = Val;

    fn deserialize<D: Deserializer<'de>>(self, d: D) -> Result<Val, D::Error> {
        match self {
            &Type::Int { signed, bits } => {
                with_int!(signed, bits, T => T::deserialize(d).map(|n| Val::Int(n.into())))
            }
            Type::Text => String::deserialize(d).map(Val::Text),
            Type::Option(_) => d.deserialize_option(self),
            Type::List(_) => d.deserialize_seq(self),
            Type::Map(_) => d.deserialize_map(self),
            Type::Newtype(_) => d.deserialize_newtype_struct("Newtype", self),
            Type::Tuple(types) => d.deserialize_tuple(types.len(), self),
            Type::Struct(name, fields) => d.deserialize_struct(name, listed(fields), self),
            Type::Enum(name, variants) => d.deserialize_enum(name, listed(variants), self),
        }
    }
}

impl Type {
    fn inner(&self) -> &Type {
        match self {
            Type::Option(ty) | Type::List(ty) | Type::Map(ty) | Type::Newtype(ty) => ty,
            other => panic!("{other:?} was visited as a container"),
        }
    }
}

impl<'de> Visitor<'de> for &Type {
    type Value = Val;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }

    fn visit_none<E>(self) -> Result<Val, E> {
        Ok(Val::Option(None))
    }

    fn visit_some<D: Deserializer<'de>>(self, d: D) -> Result<Val, D::Error> {
        Ok(Val::Option(Some(Box::new(self.inner().deserialize(d)?))))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, d: D) -> Result<Val, D::Error> {
        self.inner().deserialize(d)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut seq: A) -> Result<Val, A::Error> {
        let mut next = |ty: &Type, default: Option<Val>| {
            (seq.next_element_seed(ty)?.or(default)).ok_or(A::Error::custom("too short"))
        };
        match self {
            Type::Tuple(types) => types
                .iter()
                .map(|ty| next(ty, None))
                .collect::<Result<_, _>>()
                .map(Val::Tuple),
            Type::Struct(_, fields) => {
                let field =
                    |field: &Member| Ok((field.id, next(&field.ty, field.default.clone())?));
                fields
                    .iter()
                    .map(field)
                    .collect::<Result<_, _>>()
                    .map(Val::Struct)
            }
            _ => std::iter::from_fn(|| seq.next_element_seed(self.inner()).transpose())
                .collect::<Result<_, _>>()
                .map(Val::List),
        }
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Val, A::Error> {
        let Type::Struct(_, fields) = self else {
            let entry = || {
                map.next_entry_seed(std::marker::PhantomData, self.inner())
                    .transpose()
            };
            return std::iter::from_fn(entry)
                .collect::<Result<_, _>>()
                .map(Val::Map);
        };
        let mut vals = BTreeMap::new();
        while let Some(label) = map.next_key_seed(Labels(fields))? {
            let field = fields
                .get(label as usize)
                .ok_or(A::Error::custom("no such field"))?;
            if vals
                .insert(field.id, map.next_value_seed(&field.ty)?)
                .is_some()
            {
                return Err(A::Error::duplicate_field(field.names[0]));
            }
        }
        for field in fields {
            let val = vals.remove(&field.id).or(field.when_missing());
            vals.insert(
                field.id,
                val.ok_or(A::Error::missing_field(field.names[0]))?,
            );
        }
        Ok(Val::Struct(vals))
    }

    fn visit_enum<A: de::EnumAccess<'de>>(self, data: A) -> Result<Val, A::Error> {
        use de::VariantAccess;
        let Type::Enum(_, variants) = self else {
            panic!("{self:?} was visited as an enum")
        };
        let (label, contents) = data.variant_seed(Labels(variants))?;
        let variant = variants
            .get(label as usize)
            .ok_or(A::Error::custom("no such variant"))?;
        let val = match &variant.ty {
            Type::Struct(_, fields) if fields.is_empty() => contents
                .unit_variant()
                .map(|()| Val::Struct(BTreeMap::new())),
            ty @ Type::Struct(_, fields) => contents.struct_variant(listed(fields), ty),
            ty => contents.newtype_variant_seed(ty),
        };
        Ok(Val::Variant(variant.id, Box::new(val?)))
    }
}

/// Derived code has such an enum for the members of each type.
#[derive(Clone, Copy)]
enum Label {
    A,
    B,
    C,
    D,
    E,
    F,
    G,
    H,
    Other,
}

struct Labels<'a>(&'a [Member]);

impl<'de> DeserializeSeed<'de> for Labels<'_> {
    type Value = Label;

    fn deserialize<D: Deserializer<'de>>(self, d: D) -> Result<Label, D::Error> {
        d.deserialize_identifier(self)
    }
}

impl Visitor<'_> for Labels<'_> {
    type Value = Label;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a label")
    }

    fn visit_u64<E>(self, index: u64) -> Result<Label, E> {
        use Label::*;
        Ok(*[A, B, C, D, Label::E, F, G, H][..self.0.len()]
            .get(index as usize)
            .unwrap_or(&Other))
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Label, E> {
        let index = self
            .0
            .iter()
            .position(|member| member.names.contains(&name));
        self.visit_u64(index.map_or(u64::MAX, |index| index as u64))
    }
}
