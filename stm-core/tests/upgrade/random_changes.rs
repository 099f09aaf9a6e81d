//! Random changes to random types: each is refused, or gives exactly the expected value.

use fastrand::Rng;
use htr_stm_core::shape::{Resolver, Rules, project};
use htr_stm_core::{Fit, Shape, Writer};
use proptest::prelude::*;

use crate::build;
use crate::dynamic::{Dynamic, Member, Name, New, Old, Type, Val, define};
use crate::support::{checkpoint, commit, deliver, describe};

struct Generator {
    rng: Rng,
    ids: u32,
}

fn range(signed: bool, bits: u32) -> std::ops::RangeInclusive<i128> {
    match signed {
        true => -(1 << (bits - 1))..=(1 << (bits - 1)) - 1,
        false => 0..=(1 << bits) - 1,
    }
}

impl Generator {
    /// Unique, and in no order.
    fn name(&mut self) -> Name {
        self.ids += 1;
        format!("{}{}", self.rng.lowercase(), self.ids).leak()
    }

    fn ty(&mut self, depth: u32) -> Type {
        let inner = |this: &mut Self| Box::new(this.ty(depth - 1));
        match self.rng.u8(if depth == 0 { 0..3 } else { 1..14 }) {
            0 | 1 => Type::Int {
                signed: self.rng.bool(),
                bits: 8 << self.rng.u32(..4),
            },
            2 => Type::Text,
            3 => Type::Option(inner(self)),
            4 => Type::List(inner(self)),
            5 => Type::Map(inner(self)),
            6 => Type::Newtype(inner(self)),
            7 => Type::Tuple((0..self.rng.u8(1..4)).map(|_| *inner(self)).collect()),
            8..12 => Type::Struct(
                self.name(),
                (0..self.rng.u8(..4))
                    .map(|_| self.member(depth - 1))
                    .collect(),
            ),
            _ => Type::Enum(
                self.name(),
                (0..self.rng.u8(1..4))
                    .map(|_| self.member(depth - 1))
                    .collect(),
            ),
        }
    }

    fn member(&mut self, depth: u32) -> Member {
        Member {
            names: vec![self.name()],
            id: self.ids,
            default: None,
            ty: self.ty(depth),
        }
    }

    fn val(&mut self, ty: &Type) -> Val {
        let len = self.rng.u8(..3);
        match ty {
            &Type::Int { signed, bits } => {
                let range = range(signed, bits);
                Val::Int(
                    [*range.start(), *range.end(), self.rng.i128(range), 1][self.rng.usize(..4)],
                )
            }
            Type::Text => Val::Text("é".repeat(len.into())),
            Type::Option(ty) => Val::Option((len > 0).then(|| Box::new(self.val(ty)))),
            Type::List(ty) => Val::List((0..len).map(|_| self.val(ty)).collect()),
            Type::Map(ty) => Val::Map((0..len).map(|key| (key, self.val(ty))).collect()),
            Type::Newtype(ty) => self.val(ty),
            Type::Tuple(types) => Val::Tuple(types.iter().map(|ty| self.val(ty)).collect()),
            Type::Struct(_, fields) => Val::Struct(
                fields
                    .iter()
                    .map(|field| (field.id, self.val(&field.ty)))
                    .collect(),
            ),
            Type::Enum(_, variants) => {
                let variant = &variants[self.rng.usize(..variants.len())];
                Val::Variant(variant.id, Box::new(self.val(&variant.ty)))
            }
        }
    }

    /// Makes one change somewhere in `ty`, and says whether it is an everyday one for certain.
    fn change(&mut self, ty: &mut Type) -> bool {
        let descends = self.rng.u8(..3) > 0;
        match ty {
            Type::Option(ty) | Type::List(ty) | Type::Map(ty) | Type::Newtype(ty) if descends => {
                self.change(ty)
            }
            Type::Tuple(types) if descends => {
                let position = self.rng.usize(..types.len());
                self.change(&mut types[position])
            }
            Type::Struct(_, members) | Type::Enum(_, members)
                if descends && !members.is_empty() =>
            {
                let position = self.rng.usize(..members.len());
                let member = &mut members[position];
                let had_default = member.when_missing().is_some();
                let is_everyday = self.change(&mut member.ty);
                member.default = had_default.then(|| self.val(&member.ty));
                is_everyday
            }
            _ if self.rng.u8(..10) == 0 => {
                *ty = self.ty(1);
                false
            }
            Type::Int { signed, bits } => {
                let old = range(*signed, *bits);
                (*signed, *bits) = (self.rng.bool(), 8 << self.rng.u32(..4));
                [old.start(), old.end()]
                    .iter()
                    .all(|end| range(*signed, *bits).contains(end))
            }
            Type::Struct(_, fields) => self.change_members(fields, true),
            Type::Enum(_, variants) => self.change_members(variants, false),
            _ => {
                *ty = Type::Newtype(Box::new(ty.clone()));
                true
            }
        }
    }

    fn change_members(&mut self, members: &mut Vec<Member>, are_fields: bool) -> bool {
        let position = self.rng.usize(..members.len().max(1));
        match self.rng.u8(..if members.is_empty() { 2 } else { 8 }) {
            0 | 1 => {
                let mut member = self.member(1);
                member.default = (self.rng.u8(..4) > 0).then(|| self.val(&member.ty));
                let is_everyday = !are_fields || member.when_missing().is_some();
                members.insert(position, member);
                return is_everyday;
            }
            2 | 3 => self.rng.shuffle(members),
            4 | 5 => members[position].names.insert(0, self.name()),
            6 if members.len() > 1 => {
                members.remove(position);
                return false;
            }
            // Without an alias, a renamed member is another member.
            _ => {
                (members[position].names, members[position].id) = (vec![self.name()], self.ids);
                return false;
            }
        }
        true
    }
}

/// What `val` is as a value of `ty`, if it is one.
fn expected(val: &Val, ty: &Type) -> Option<Val> {
    Some(match (val, ty) {
        (_, Type::Newtype(ty)) => expected(val, ty)?,
        (Val::Int(n), &Type::Int { signed, bits }) if range(signed, bits).contains(n) => {
            val.clone()
        }
        (Val::Text(_), Type::Text) | (Val::Option(None), Type::Option(_)) => val.clone(),
        (Val::Option(Some(val)), Type::Option(ty)) => {
            Val::Option(Some(Box::new(expected(val, ty)?)))
        }
        (Val::List(vals), Type::List(ty)) => Val::List(
            vals.iter()
                .map(|val| expected(val, ty))
                .collect::<Option<_>>()?,
        ),
        (Val::Map(vals), Type::Map(ty)) => Val::Map(
            vals.iter()
                .map(|(key, val)| Some((*key, expected(val, ty)?)))
                .collect::<Option<_>>()?,
        ),
        (Val::Tuple(vals), Type::Tuple(types)) if vals.len() == types.len() => Val::Tuple(
            vals.iter()
                .zip(types)
                .map(|(val, ty)| expected(val, ty))
                .collect::<Option<_>>()?,
        ),
        (Val::Struct(vals), Type::Struct(_, fields)) => {
            let field = |field: &Member| match vals.get(&field.id) {
                Some(val) => Some((field.id, expected(val, &field.ty)?)),
                None => Some((field.id, field.when_missing()?)),
            };
            Val::Struct(fields.iter().map(field).collect::<Option<_>>()?)
        }
        (Val::Variant(id, val), Type::Enum(_, variants)) => {
            let variant = variants.iter().find(|variant| variant.id == *id)?;
            Val::Variant(*id, Box::new(expected(val, &variant.ty)?))
        }
        _ => return None,
    })
}

struct Case {
    new: Type,
    is_everyday: bool,
    vals: Vec<Val>,
}

fn case(seed: u64) -> Case {
    let mut generator = Generator {
        rng: Rng::with_seed(seed),
        ids: 0,
    };
    let old = generator.ty(3);
    let (mut new, mut is_everyday) = (old.clone(), true);
    for _ in 0..generator.rng.u8(1..5) {
        is_everyday &= generator.change(&mut new);
    }
    define(&old, &new);
    let vals = (0..6).map(|_| generator.val(&old)).collect();
    Case {
        new,
        is_everyday,
        vals,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn nothing_is_misread(seeds: [u64; 8]) {
        seeds.into_iter().for_each(resolve_and_project);
    }

    #[test]
    fn stores_of_both_types_and_of_none_agree(seed: u64) {
        replicate(seed);
    }
}

fn resolve_and_project(seed: u64) {
    let case = case(seed);
    let (old_shape, new_shape) = (Shape::of::<Old>(), Shape::of::<New>());
    let context = format!("seed {seed}, from {old_shape} to {new_shape}");
    assert!(
        !old_shape.is_opaque() && !new_shape.is_opaque(),
        "{context}"
    );
    for rules in [Rules::Stored, Rules::Arguments, Rules::Results] {
        let Ok(resolver) = Resolver::<New>::new(&old_shape, &new_shape, rules) else {
            assert!(!case.is_everyday, "{context}");
            continue;
        };
        for val in &case.vals {
            let bytes = postcard::to_stdvec(&Dynamic::<0>(val.clone())).unwrap();
            let read = resolver.decode(&bytes).ok();
            assert_eq!(read, expected(val, &case.new).map(Dynamic), "{context}");
            if rules == Rules::Stored {
                let mut projected = Vec::new();
                project(
                    &read.expect(&context),
                    &new_shape,
                    &old_shape,
                    &mut projected,
                )
                .expect(&context);
                assert_eq!(projected, bytes, "{context}");
            }
        }
    }
}

fn replicate(seed: u64) {
    let case = case(seed);
    let (mut old, old_map) = build(|schema| schema.map::<String, Old>("map"));
    let (mut new, new_map) = build(|schema| schema.map::<String, New>("map"));
    let stored = old.layout().clone();
    let Ok(fit) = new.compare(&stored) else {
        return assert!(!case.is_everyday);
    };
    assert_ne!(fit, Fit::Migration);
    new.follow(&stored).unwrap();
    let mut untyped = Writer::untyped(&stored);
    untyped.restore(&mut &checkpoint(&old)[..]).unwrap();
    for (number, val) in case.vals.iter().enumerate() {
        let (key, wanted) = (
            (number / 2).to_string(),
            expected(val, &case.new).map(Dynamic),
        );
        let descriptor = describe(&old, |tx| {
            old_map.insert(tx, key.clone(), Dynamic(val.clone()))
        });
        deliver(&mut old, &descriptor).unwrap();
        deliver(&mut untyped, &descriptor).unwrap();
        if number % 2 == 0 {
            deliver(&mut new, &descriptor).unwrap();
        } else {
            commit(&mut new, |run| {
                new_map.insert(run, key.clone(), wanted.clone().unwrap())
            });
        }
        assert_eq!(new_map.get(&new.store().view(), &key), wanted);
    }
    // A checkpoint holds the digest too.
    assert_eq!(checkpoint(&new), checkpoint(&old));
    assert_eq!(checkpoint(&untyped), checkpoint(&old));
}
