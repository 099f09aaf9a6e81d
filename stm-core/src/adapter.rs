//! Lets a new program act as a replica of the old program's layout, until the switch.
//!
//! Its descriptors, checkpoints and digest are then those of the old layout. The store itself holds
//! the new program's types or, while it awaits a migration, the encoded bytes.

use std::fmt;

use crate::engine::collection::Collection;
use crate::id::SchemaId;
use crate::layout::{CollectionLayout, Layout};
use crate::shape::plan::Plan;
use crate::shape::{Projection, Rules, Shape, ValueError};
use crate::value::codec::{Codec, Owned};
use crate::value::encoding::Unstorable;
use crate::value::raw;
use crate::wire::Input;

pub(crate) const UNDECODABLE: &str = "a value does not decode as its type";

/// Translates between a program's types and the layout that its store follows.
pub struct Adapter {
    pub(crate) schema: SchemaId,
    pub(crate) layout: Layout,
    /// One for each collection of the schema, in its order.
    pub(crate) forms: Vec<Form>,
}

/// How one collection appears in the followed layout.
pub(crate) enum Form {
    /// Just as the program has it.
    Own,
    /// Not at all.
    New,
    /// As it is held, as bytes of this shape.
    Raw(Shape),
    Older(Box<Older>),
}

/// An older type for a collection's words.
pub(crate) struct Older {
    shape: Shape,
    /// If the older type is stored in the word.
    inline: Option<&'static dyn Codec>,
    /// The same for the key, which may be narrower.
    key: Option<&'static dyn Codec>,
    plan: Plan,
    projection: Projection,
}

impl Adapter {
    /// The layout that is followed.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline]
    pub(crate) fn form(adapter: Option<&Self>, index: u32) -> &Form {
        adapter.map_or(&Form::Own, |adapter| &adapter.forms[index as usize])
    }
}

impl fmt::Debug for Adapter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Adapter").field(&self.layout).finish()
    }
}

impl Form {
    /// `None` if values cannot be taken both ways. The object keys must be the same in both.
    pub(crate) fn older(stored: &CollectionLayout, own: &CollectionLayout) -> Option<Self> {
        let (word, own_word) = (stored.word(), own.word());
        let plan = Plan::new(&word.shape, &own_word.shape, Rules::Stored, "value").ok()?;
        let is_known = |layout: &CollectionLayout| layout.is_regular() && layout.is_walkable();
        if !is_known(stored) || !is_known(own) || plan.may_reorder() {
            return None;
        }
        Some(Self::Older(Box::new(Older {
            projection: Projection::new(&own_word.shape, &word.shape).ok()?,
            plan,
            inline: word.inline_codec(),
            key: stored.key.inline_codec(),
            shape: word.shape,
        })))
    }

    #[inline]
    pub(crate) fn is_listed(&self) -> bool {
        !matches!(self, Self::New)
    }

    /// An error is the reason to give.
    #[inline]
    pub(crate) fn decode(
        &self,
        collection: &Collection,
        input: &mut Input<'_>,
    ) -> Result<Owned, &'static str> {
        let codec = collection.declared.codec;
        if let Self::Own = self {
            return codec.decode(input).ok_or(UNDECODABLE);
        }
        let decoded = self.decode_foreign(codec, input).ok_or(UNDECODABLE)?;
        decoded.map_err(|error| error.as_limit().unwrap_or(UNDECODABLE))
    }

    #[cold]
    fn decode_foreign(
        &self,
        codec: &'static dyn Codec,
        input: &mut Input<'_>,
    ) -> Option<Result<Owned, ValueError>> {
        match self {
            Self::Own | Self::New => None,
            Self::Raw(shape) => Some(shape.split(&mut input.0).map(raw::owned)),
            Self::Older(older) => Some(codec.resolve(&older.plan, input)),
        }
    }

    /// Rewrites the value that `out` holds from `start` on, in the collection's own encoding.
    /// What the layout has no room for is dropped.
    #[inline]
    pub(crate) fn project(&self, out: &mut Vec<u8>, start: usize) -> Result<(), Unstorable> {
        match self {
            Self::Older(older) => older.project(out, start),
            _ => Ok(()),
        }
    }

    /// Fails if the layout has a narrower type of key, which lacks this one.
    #[inline]
    pub(crate) fn check_key(&self, key: u64) -> Result<(), Unstorable> {
        match self {
            Self::Older(older) => older.check_key(key),
            _ => Ok(()),
        }
    }

    /// What a program of the followed layout adds to its digest for this value.
    ///
    /// # Safety
    /// `word` is a live value of `collection`.
    #[inline]
    pub(crate) unsafe fn digest(
        &self,
        collection: &Collection,
        word: u64,
    ) -> Result<u64, Unstorable> {
        let codec = collection.declared.codec;
        // SAFETY: the same contract.
        unsafe {
            match self {
                Self::Own | Self::New => Ok(codec.digest(word)),
                Self::Raw(shape) => {
                    digest_encoded(self, codec, word, |bytes| shape.fingerprint(bytes))
                }
                Self::Older(older) => {
                    digest_encoded(self, codec, word, |bytes| older.digest(bytes))
                }
            }
        }
    }
}

/// # Safety
/// `word` is a live value of the codec's type.
#[cold]
unsafe fn digest_encoded(
    form: &Form,
    codec: &dyn Codec,
    word: u64,
    digest: impl FnOnce(&[u8]) -> Result<u64, ValueError>,
) -> Result<u64, Unstorable> {
    let mut bytes = Vec::new();
    // SAFETY: the same contract.
    unsafe { codec.encode(word, &mut bytes) }?;
    form.project(&mut bytes, 0)?;
    digest(&bytes).map_err(Unstorable::NeedsSwitch)
}

impl Older {
    fn project(&self, out: &mut Vec<u8>, start: usize) -> Result<(), Unstorable> {
        let own = out.split_off(start);
        self.projection
            .rewrite(&own, out)
            .map_err(Unstorable::NeedsSwitch)
    }

    #[cold]
    fn check_key(&self, key: u64) -> Result<(), Unstorable> {
        let Some(codec) = self.key else { return Ok(()) };
        let mut bytes = Vec::new();
        // SAFETY: a type that is stored in the word has a value for every word.
        unsafe { codec.encode(key, &mut bytes) }?;
        match codec.decode(&mut Input(&bytes)) {
            Some(narrowed) if narrowed.word() == key => Ok(()),
            _ => Err(Unstorable::needs_switch("its key is too wide")),
        }
    }

    fn digest(&self, bytes: &[u8]) -> Result<u64, ValueError> {
        match self
            .inline
            .and_then(|codec| codec.decode(&mut Input(bytes)))
        {
            Some(value) => Ok(value.word()),
            None => self.shape.fingerprint(bytes),
        }
    }
}
