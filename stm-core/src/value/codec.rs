//! Handling a collection's words without knowing their type.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::LazyLock;

use super::encoding::{self, Unstorable, Value};
use super::inline::{is_inline, pack, with_inline_types};
use super::reference::{Boxed, Ref};
use crate::shape::depth::Depth;
use crate::shape::fingerprint::fingerprint_owned;
use crate::shape::plan::Plan;
use crate::shape::{Shape, TooDeep, ValueError, check_depth};
use crate::wire::Input;

/// No address of a boxed value has this bit. It marks a raw value that is short enough for the word.
pub(super) const IN_WORD: u64 = 1;

/// The operations on the words of one value type.
///
/// The unsafe ones need a word that stands for a live value of that type.
pub(crate) trait Codec: Send + Sync {
    fn is_boxed(&self) -> bool;
    fn decode(&self, input: &mut Input<'_>) -> Option<Owned>;
    /// Decodes a value that was written in another shape.
    fn resolve(&self, plan: &Plan, input: &mut Input<'_>) -> Result<Owned, ValueError>;
    unsafe fn encode(&self, word: u64, out: &mut Vec<u8>) -> Result<(), Unstorable>;
    /// Also checks that the value is within `depth`, and comes back from the encoding.
    unsafe fn encode_checked(
        &self,
        word: u64,
        depth: Depth,
        out: &mut Vec<u8>,
    ) -> Result<(), Unstorable>;
    unsafe fn check_depth(&self, word: u64) -> Result<(), TooDeep>;
    unsafe fn digest(&self, word: u64) -> u64;
    /// The word must not be used again.
    unsafe fn free(&self, word: u64);
}

pub(crate) fn codec_of<T: Value>() -> &'static dyn Codec {
    &Typed::<T>(PhantomData)
}

/// The codec of the type that has this shape and is stored in the word.
pub(crate) fn inline_codec(shape: &Shape) -> Option<&'static dyn Codec> {
    macro_rules! traced {
        ($($type:ty),+) => { vec![$((Shape::of::<$type>(), codec_of::<$type>())),+] };
    }
    static INLINE: LazyLock<Vec<(Shape, &dyn Codec)>> =
        LazyLock::new(|| with_inline_types!(traced!()));
    INLINE
        .iter()
        .find(|(it, _)| it == shape)
        .map(|&(_, codec)| codec)
}

struct Typed<T>(PhantomData<fn() -> T>);

impl<T: Value> Codec for Typed<T> {
    fn is_boxed(&self) -> bool {
        !is_inline::<T>()
    }

    fn decode(&self, input: &mut Input<'_>) -> Option<Owned> {
        let before = input.0.len();
        let value = encoding::decode::<T>(input)?;
        Some(Owned::sized(value, before - input.0.len()))
    }

    fn resolve(&self, plan: &Plan, input: &mut Input<'_>) -> Result<Owned, ValueError> {
        let before = input.0.len();
        let value = plan.take::<T>(&mut input.0)?;
        Ok(Owned::sized(value, before - input.0.len()))
    }

    unsafe fn encode(&self, word: u64, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        // SAFETY: the caller vouches for the word.
        encoding::encode::<T>(&*unsafe { Ref::from_word(word) }, out)
    }

    unsafe fn encode_checked(
        &self,
        word: u64,
        depth: Depth,
        out: &mut Vec<u8>,
    ) -> Result<(), Unstorable> {
        // SAFETY: the caller vouches for the word.
        let value = unsafe { Ref::<T>::from_word(word) };
        if encoding::always_round_trips::<T>() {
            return encoding::encode::<T>(&value, out);
        }
        encoding::encode_checked::<T>(&value, depth, out).map(drop)
    }

    unsafe fn check_depth(&self, word: u64) -> Result<(), TooDeep> {
        // SAFETY: the caller vouches for the word.
        check_depth::<T>(&*unsafe { Ref::from_word(word) })
    }

    unsafe fn digest(&self, word: u64) -> u64 {
        // SAFETY: the caller vouches for the word.
        unsafe { Ref::<T>::from_word(word) }
            .into_borrowed()
            .map_or(word, fingerprint_owned)
    }

    unsafe fn free(&self, word: u64) {
        if !is_inline::<T>() {
            let boxed = ptr::with_exposed_provenance_mut::<Boxed<T>>(word as usize);
            // SAFETY: `Owned::sized` made the word from such a box, and the caller gives it up.
            let boxed = unsafe { Box::from_raw(boxed) };
            // When a value is freed depends on local readers, so its destructor must decide
            // nothing. The panic hook has reported it.
            let _ = catch_unwind(AssertUnwindSafe(|| drop(boxed)));
        }
    }
}

/// About how much memory a boxed value holds.
///
/// # Safety
/// `word` stands for a live value of a boxed type.
pub(crate) unsafe fn boxed_size_bytes(word: u64) -> u64 {
    if word & IN_WORD != 0 {
        return 0;
    }
    // SAFETY: every `Boxed<T>` and every raw allocation begins with its size.
    unsafe { *ptr::with_exposed_provenance::<usize>(word as usize) as u64 }
}

/// A value that is not in the store yet, as a word that frees it when dropped.
pub(crate) struct Owned {
    word: u64,
    codec: &'static dyn Codec,
}

impl Owned {
    #[inline]
    pub(crate) fn new<T: Value>(value: T) -> Self {
        Self::sized(value, 0)
    }

    /// The length of its encoding is the best guess there is at what a value owns on the heap.
    #[inline]
    fn sized<T: Value>(value: T, encoded_bytes: usize) -> Self {
        let word = pack(&value).unwrap_or_else(|| {
            let size_bytes = size_of::<Boxed<T>>() + encoded_bytes;
            Box::into_raw(Box::new(Boxed { size_bytes, value })).expose_provenance() as u64
        });
        Self {
            word,
            codec: codec_of::<T>(),
        }
    }

    /// # Safety
    /// The word is a live value of the codec's type, which nobody else will free.
    pub(super) unsafe fn from_word(word: u64, codec: &'static dyn Codec) -> Self {
        Self { word, codec }
    }

    #[inline]
    pub(crate) fn word(&self) -> u64 {
        self.word
    }

    /// The caller takes over the duty to free the word.
    #[inline]
    pub(crate) fn into_word(self) -> u64 {
        ManuallyDrop::new(self).word
    }

    #[inline]
    pub(crate) fn encode_checked(&self, depth: Depth, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        // SAFETY: we own the word, and this is its codec.
        unsafe { self.codec.encode_checked(self.word, depth, out) }
    }

    pub(crate) fn check_depth(&self) -> Result<(), TooDeep> {
        // SAFETY: we own the word, and this is its codec.
        unsafe { self.codec.check_depth(self.word) }
    }

    #[inline]
    pub(crate) fn digest(&self) -> u64 {
        // SAFETY: we own the word, and this is its codec.
        unsafe { self.codec.digest(self.word) }
    }
}

impl Drop for Owned {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the word, and this is its codec.
        unsafe { self.codec.free(self.word) }
    }
}
