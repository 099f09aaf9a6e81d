//! The keys of a read set: a base, and offsets from it that all have the same width in bytes.
//!
//! Unlike varints or sorted deltas, this needs no sorting to write and no branch to read.

use crate::engine::stripes::Stripes;
use crate::error::Malformed;
use crate::id::Clock;
use crate::wire::{Input, put_varint};

/// The width of keys that simply count up from the base.
const CONSECUTIVE: u8 = 0;
const FEW_KEYS_MAX: u64 = 16;

macro_rules! by_width {
    ($width:expr, $function:ident $arguments:tt) => {
        match $width {
            1 => $function::<1> $arguments,
            2 => $function::<2> $arguments,
            3 => $function::<3> $arguments,
            4 => $function::<4> $arguments,
            5 => $function::<5> $arguments,
            6 => $function::<6> $arguments,
            7 => $function::<7> $arguments,
            _ => $function::<8> $arguments,
        }
    };
}

/// Consecutive keys take no room, so the reader bounds them: they must be below `dense_len`.
#[inline]
pub(super) fn put_keys(out: &mut Vec<u8>, keys: &[u64], dense_len: u64) {
    put_varint(out, keys.len() as u64);
    let Some(&first) = keys.first() else { return };
    if keys
        .iter()
        .enumerate()
        .all(|(n, &key)| key < dense_len && key == first + n as u64)
    {
        put_varint(out, first);
        return out.push(CONSECUTIVE);
    }
    let (base, last) = keys.iter().fold((first, first), |(min, max), &key| {
        (min.min(key), max.max(key))
    });
    let width = ((last - base) | 1).ilog2() as u8 / 8 + 1;
    put_varint(out, base);
    out.push(width);
    by_width!(width, put_offsets(out, keys, base));
}

fn put_offsets<const WIDTH: usize>(out: &mut Vec<u8>, keys: &[u64], base: u64) {
    let start = out.len();
    out.resize(start + keys.len() * WIDTH, 0);
    for (place, key) in out[start..].as_chunks_mut::<WIDTH>().0.iter_mut().zip(keys) {
        place.copy_from_slice(&(key - base).to_le_bytes()[..WIDTH]);
    }
}

#[derive(Default)]
pub(super) struct Keys<'a> {
    count: u64,
    base: u64,
    width: u8,
    offsets: &'a [u8],
}

impl<'a> Keys<'a> {
    #[inline]
    pub(super) fn take(input: &mut Input<'a>, dense_len: u64) -> Result<Self, Malformed> {
        let count = input.varint()?;
        if count == 0 {
            return Ok(Self::default());
        }
        let (base, width) = (input.varint()?, input.byte()?);
        if width > 8 {
            return Err(Malformed("a key is wider than 8 bytes"));
        }
        if width == CONSECUTIVE && base.saturating_add(count) > dense_len {
            return Err(Malformed("a range of reads runs past its array"));
        }
        let offsets = input.bytes(count.saturating_mul(width.into()))?;
        Ok(Self {
            count,
            base,
            width,
            offsets,
        })
    }

    /// Visits the keys, unless they are so many that their cache misses overlap anyway.
    #[inline]
    pub(super) fn for_few(&self, mut visit: impl FnMut(u64)) {
        if self.count > FEW_KEYS_MAX {
            return;
        }
        let width = usize::from(self.width);
        for number in 0..self.count {
            let offset = match self.width {
                CONSECUTIVE => number,
                _ => (self.offsets[number as usize * width..][..width]
                    .iter()
                    .rev())
                .fold(0, |offset, &byte| offset << 8 | u64::from(byte)),
            };
            visit(self.base.wrapping_add(offset));
        }
    }

    /// # Safety
    /// `start` is protected.
    #[inline]
    pub(super) unsafe fn any_changed(&self, stripes: &Stripes, start: Clock) -> bool {
        // SAFETY: the same contract.
        unsafe {
            if self.width == CONSECUTIVE {
                let keys = (0..self.count as usize).map(|offset| self.base + offset as u64);
                return self.count > 0 && stripes.any_changed(keys, start);
            }
            by_width!(self.width, any_offset_changed(self, stripes, start))
        }
    }
}

/// # Safety
/// `start` is protected.
unsafe fn any_offset_changed<const WIDTH: usize>(
    keys: &Keys<'_>,
    stripes: &Stripes,
    start: Clock,
) -> bool {
    let base = keys.base;
    let keys = keys.offsets.as_chunks::<WIDTH>().0.iter().map(|offset| {
        let mut bytes = [0; 8];
        bytes[..WIDTH].copy_from_slice(offset);
        base.wrapping_add(u64::from_le_bytes(bytes))
    });
    // SAFETY: the same contract.
    unsafe { stripes.any_changed(keys, start) }
}
