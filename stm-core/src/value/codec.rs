//! Handling a collection's words without knowing their type.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::sync::LazyLock;

use super::cells::{Cells, cell_of};
use super::encoding::{self, Unstorable, Value};
use super::inline::{is_inline, pack, with_inline_types};
use super::reference::{Boxed, POOLED, Ref};
use crate::pool::Pool;
use crate::shape::depth::Depth;
use crate::shape::fingerprint::fingerprint_owned;
use crate::shape::plan::Plan;
use crate::shape::tape::Tape;
use crate::shape::{Shape, TooDeep, ValueError, check_depth};
use crate::wire::Input;

/// No address of a boxed value has this bit. It marks a raw value that is short enough for the word.
pub(super) const IN_WORD: u64 = 1;

/// The operations on the words of one value type.
///
/// The unsafe ones need a word that stands for a live value of that type. Those that take `cells`
/// are for the writer: the cells must be those of a collection of that type, and only the writer
/// may drop the result.
pub(crate) trait Codec: Send + Sync {
    fn is_boxed(&self) -> bool;
    fn decode(&self, input: &mut Input<'_>) -> Option<Owned>;
    /// The layout of its values, if they belong in a pool.
    fn cell(&self) -> Option<Layout> {
        None
    }
    /// Decodes a value that is to be stored.
    unsafe fn decode_into(&self, _cells: &Cells, _input: &mut Input<'_>) -> Option<Stored> {
        None
    }
    /// Gives what [`Codec::encode_checked`] and then [`Codec::decode_into`] would, with less work.
    /// It appends the encoding, or nothing if the value fits the tape.
    unsafe fn copy_into(
        &self,
        _cells: &Cells,
        _word: u64,
        _depth: Depth,
        _tape: &mut Tape,
        _out: &mut Vec<u8>,
    ) -> Result<Stored, Unstorable> {
        Err(Unstorable::Decode)
    }
    /// Moves a value that the caller owns, if it belongs in the pool, and returns its word.
    unsafe fn move_into(&self, _cells: &Cells, word: u64) -> u64 {
        word
    }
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

/// A value that has come out of the decoder, and what it adds to the store's digest.
pub(crate) struct Stored {
    pub(crate) value: Owned,
    pub(crate) digest: u64,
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

    fn cell(&self) -> Option<Layout> {
        cell_of::<T, T>().filter(|_| self.is_boxed())
    }

    unsafe fn decode_into(&self, cells: &Cells, input: &mut Input<'_>) -> Option<Stored> {
        let before = input.0.len();
        let value = encoding::decode::<T>(input)?;
        let digest = digest_of(&value);
        // SAFETY: the same contract.
        let value = unsafe { Owned::in_cell(cells, value, before - input.0.len()) };
        Some(Stored { value, digest })
    }

    unsafe fn copy_into(
        &self,
        cells: &Cells,
        word: u64,
        depth: Depth,
        tape: &mut Tape,
        out: &mut Vec<u8>,
    ) -> Result<Stored, Unstorable> {
        // SAFETY: the same contract.
        unsafe {
            let (value, start) = (Ref::<T>::from_word(word), out.len());
            if encoding::always_round_trips::<T>() {
                encoding::encode::<T>(&value, out)?;
                let stored = self.decode_into(cells, &mut Input(&out[start..]));
                return stored.ok_or(Unstorable::Decode);
            }
            let taped = tape.record::<T>(&value, depth).then(|| tape.replay::<T>());
            let ((value, digest), len) = match taped.flatten().filter(|copy| tape.matches(copy)) {
                Some(copy) => ((copy, tape.fingerprint()), tape.len()),
                None => (
                    encoding::encode_hashed::<T>(&value, depth, out)?,
                    out.len() - start,
                ),
            };
            let value = Owned::in_cell(cells, value, len);
            Ok(Stored { value, digest })
        }
    }

    unsafe fn move_into(&self, cells: &Cells, word: u64) -> u64 {
        // SAFETY: the same contract. A word that is neither in place nor pooled is a box.
        unsafe {
            let is_box = self.is_boxed() && word & POOLED == 0;
            match is_box.then(|| cells.take()).flatten() {
                Some(cell) => pooled(cell, unbox::<T>(word).value),
                None => word,
            }
        }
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
        (unsafe { Ref::<T>::from_word(word) }.into_borrowed()).map_or(word, fingerprint_owned)
    }

    unsafe fn free(&self, word: u64) {
        if is_inline::<T>() {
            return;
        }
        // When a value is freed depends on local readers, so its destructor must decide nothing.
        // The panic hook has reported it.
        // SAFETY: the caller gives the word up, and a pooled one is freed by the writer.
        unsafe {
            if word & POOLED == 0 {
                let boxed = unbox::<T>(word);
                let _ = catch_unwind(AssertUnwindSafe(|| drop(boxed)));
            } else {
                let cell = cell_at(word);
                let _ = catch_unwind(AssertUnwindSafe(|| cell.cast::<T>().drop_in_place()));
                Pool::give_back(cell);
            }
        }
    }
}

#[inline]
fn digest_of<T: Value>(value: &T) -> u64 {
    pack(value).unwrap_or_else(|| fingerprint_owned(value))
}

/// # Safety
/// [`Owned::sized`] made the word from a box, and the caller gives it up.
#[inline]
unsafe fn unbox<T>(word: u64) -> Box<Boxed<T>> {
    // SAFETY: the same contract.
    unsafe { Box::from_raw(ptr::with_exposed_provenance_mut(word as usize)) }
}

/// # Safety
/// The cell has just been taken from a pool of `T`s.
#[inline]
unsafe fn pooled<T>(cell: *mut u8, value: T) -> u64 {
    // SAFETY: so it has aligned room for one.
    unsafe { cell.cast::<T>().write(value) };
    cell.expose_provenance() as u64 | POOLED
}

#[inline]
fn cell_at(word: u64) -> *mut u8 {
    ptr::with_exposed_provenance_mut((word - POOLED) as usize)
}

/// About how much memory a value that is not stored in place holds.
///
/// # Safety
/// `word` stands for a live value of a boxed type. If it is pooled, the caller is the writer.
#[inline]
pub(crate) unsafe fn boxed_size_bytes(word: u64) -> u64 {
    // SAFETY: the same contract. Every `Boxed<T>` and every raw allocation begins with its size.
    unsafe {
        match word & (IN_WORD | POOLED) {
            0 => *ptr::with_exposed_provenance::<usize>(word as usize) as u64,
            POOLED => Pool::cell_bytes(cell_at(word)) as u64,
            _ => 0,
        }
    }
}

/// A value that no collection holds, as a word that frees it when dropped.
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
    /// The caller is the writer, and drops the result itself. The cells are for `T`s.
    #[inline]
    unsafe fn in_cell<T: Value>(cells: &Cells, value: T, encoded_bytes: usize) -> Self {
        // SAFETY: the same contract.
        unsafe {
            match (!is_inline::<T>()).then(|| cells.take()).flatten() {
                Some(cell) => Self::from_word(pooled(cell, value), codec_of::<T>()),
                None => Self::sized(value, encoded_bytes),
            }
        }
    }

    /// # Safety
    /// The word is a live value of the codec's type, which nobody else will free. If it is pooled,
    /// the writer drops the result.
    #[inline]
    pub(crate) unsafe fn from_word(word: u64, codec: &'static dyn Codec) -> Self {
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
