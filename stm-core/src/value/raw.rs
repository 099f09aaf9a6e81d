//! Values of unknown type, held as their encoding.
//!
//! Up to seven bytes are in the word, above a low byte that holds their number and [`IN_WORD`].
//! More are in one allocation that begins with its size, as a boxed value does.

use std::alloc::{self, Layout};
use std::{ptr, slice};

use super::codec::{Codec, IN_WORD, Owned, boxed_size_bytes};
use super::encoding::Unstorable;
use crate::shape::depth::Depth;
use crate::shape::fingerprint::fingerprint;
use crate::shape::plan::Plan;
use crate::shape::{TooDeep, ValueError};
use crate::wire::Input;

const HEADER_BYTES: usize = size_of::<usize>();

pub(crate) struct Raw;

pub(crate) fn owned(bytes: &[u8]) -> Owned {
    let mut word = [0; 8];
    let word = if let Some(room) = word[1..].get_mut(..bytes.len()) {
        room.copy_from_slice(bytes);
        u64::from_le_bytes(word) | (bytes.len() as u64) << 1 | IN_WORD
    } else {
        let layout = layout(HEADER_BYTES + bytes.len());
        // SAFETY: the layout is not empty, and has aligned room for the size and then the bytes.
        unsafe {
            let start = alloc::alloc(layout);
            if start.is_null() {
                alloc::handle_alloc_error(layout);
            }
            start.cast::<usize>().write(layout.size());
            start
                .add(HEADER_BYTES)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            start.expose_provenance() as u64
        }
    };
    // SAFETY: the word is a new one of this codec.
    unsafe { Owned::from_word(word, &Raw) }
}

fn layout(size_bytes: usize) -> Layout {
    Layout::from_size_align(size_bytes, align_of::<usize>()).expect("the bytes are in memory")
}

/// # Safety
/// `word` came from [`owned`] and has not been freed.
pub(crate) unsafe fn with_bytes<T>(word: u64, read: impl FnOnce(&[u8]) -> T) -> T {
    if word & IN_WORD != 0 {
        let bytes = word.to_le_bytes();
        return read(&bytes[1..][..usize::from(bytes[0] >> 1)]);
    }
    let start = ptr::with_exposed_provenance::<u8>(word as usize);
    // SAFETY: the allocation is alive, and was filled up to the size that it begins with.
    let whole = unsafe { slice::from_raw_parts(start, boxed_size_bytes(word) as usize) };
    read(&whole[HEADER_BYTES..])
}

/// Only a shape can tell where a value ends, so this codec does not decode.
impl Codec for Raw {
    fn is_boxed(&self) -> bool {
        true
    }

    fn decode(&self, _: &mut Input<'_>) -> Option<Owned> {
        None
    }

    fn resolve(&self, _: &Plan, _: &mut Input<'_>) -> Result<Owned, ValueError> {
        Err(ValueError::new("the store has no program"))
    }

    unsafe fn encode(&self, word: u64, out: &mut Vec<u8>) -> Result<(), Unstorable> {
        // SAFETY: the caller vouches for the word.
        unsafe { with_bytes(word, |bytes| out.extend(bytes)) };
        Ok(())
    }

    unsafe fn encode_checked(
        &self,
        word: u64,
        _: Depth,
        out: &mut Vec<u8>,
    ) -> Result<(), Unstorable> {
        // SAFETY: the caller vouches for the word.
        unsafe { self.encode(word, out) }
    }

    unsafe fn check_depth(&self, _: u64) -> Result<(), TooDeep> {
        Ok(())
    }

    unsafe fn digest(&self, word: u64) -> u64 {
        // SAFETY: the caller vouches for the word.
        unsafe { with_bytes(word, fingerprint) }
    }

    unsafe fn free(&self, word: u64) {
        if word & IN_WORD == 0 {
            let start = ptr::with_exposed_provenance_mut(word as usize);
            // SAFETY: `owned` allocated it with this layout, and the caller gives it up.
            unsafe { alloc::dealloc(start, layout(boxed_size_bytes(word) as usize)) };
        }
    }
}
