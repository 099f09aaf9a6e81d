//! Reading a value without copying it.

use std::fmt;
use std::mem::MaybeUninit;
use std::ops::Deref;

use super::inline::unpack;

/// Marks the address of a bare value in a pool. Any other address is that of a [`Boxed`].
pub(super) const POOLED: u64 = 2;

/// What a word points to when its value does not fit in it.
#[repr(C)]
pub(super) struct Boxed<T> {
    /// About how much memory the value holds. It comes first, to be read without knowing `T`.
    pub(super) size_bytes: usize,
    pub(super) value: T,
}

/// A value in the store, borrowed from the run that read it. It dereferences to `T`.
///
/// Any number can be alive at once, until the run writes or ends.
pub struct Ref<'r, T> {
    borrowed: Option<&'r T>,
    /// Holds the `T` when nothing is borrowed: a value stored in place has no lasting address.
    copy: MaybeUninit<u64>,
}

impl<'r, T: 'static> Ref<'r, T> {
    #[inline]
    pub(crate) fn borrowed(value: &'r T) -> Self {
        Self {
            borrowed: Some(value),
            copy: MaybeUninit::uninit(),
        }
    }

    /// The value in `word`, if its type is stored in place.
    #[inline]
    pub(crate) fn inline(word: u64) -> Option<Self> {
        let value = unpack::<T>(word)?;
        let mut copy = MaybeUninit::<u64>::uninit();
        // SAFETY: every type that unpacks has at most the size and alignment of a `u64`.
        unsafe { copy.as_mut_ptr().cast::<T>().write(value) };
        Some(Self {
            borrowed: None,
            copy,
        })
    }

    /// # Safety
    /// `word` stands for a `T` that is not freed during `'r`.
    #[inline]
    pub(crate) unsafe fn from_word(word: u64) -> Self {
        Self::inline(word).unwrap_or_else(|| {
            let address = match word & POOLED {
                0 => word as usize + std::mem::offset_of!(Boxed<T>, value),
                _ => (word - POOLED) as usize,
            };
            // SAFETY: a `T` that is not stored in place is there, and the caller keeps it alive.
            Self::borrowed(unsafe { &*std::ptr::with_exposed_provenance(address) })
        })
    }

    /// `None` for a value that is stored in place.
    #[inline]
    pub(crate) fn into_borrowed(self) -> Option<&'r T> {
        self.borrowed
    }

    #[inline]
    pub(crate) fn cloned(self) -> T
    where
        T: Clone,
    {
        T::clone(&self)
    }
}

impl<T> Deref for Ref<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self.borrowed {
            Some(value) => value,
            // SAFETY: only `inline` leaves `borrowed` empty, and it writes a `T` into `copy`.
            None => unsafe { &*self.copy.as_ptr().cast::<T>() },
        }
    }
}

impl<T: fmt::Debug> fmt::Debug for Ref<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: fmt::Display> fmt::Display for Ref<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
