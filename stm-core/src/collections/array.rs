//! Arrays.

use crate::error::Conflict;
use crate::layout::CollectionKind;
use crate::run::gather::Gather;
use crate::run::source::{Read, ReadResult, Sink, Source, Write, finish_read};
use crate::schema::{Elements, Handle, Schema};
use crate::value::encoding::Value;
use crate::value::reference::Ref;

/// A fixed number of values, each an object of its own.
///
/// Every method that takes an index panics if it is out of range.
pub struct Array<T> {
    pub(super) handle: Handle<T, Elements>,
    pub(super) len: usize,
}

handle_traits!(Array<T>);

impl Schema {
    /// Declares an array whose element `i` begins as `initial(i)`.
    pub fn array<T: Value>(
        &mut self,
        name: &str,
        len: usize,
        initial: impl Fn(usize) -> T + Send + 'static,
    ) -> Array<T> {
        Array {
            handle: self.declare_elements(
                name,
                CollectionKind::Array { len: len as u64 },
                move |index| Ok(initial(index)),
            ),
            len,
        }
    }
}

impl<T: Value> Array<T> {
    /// The number of elements. It never changes, so asking is not a read.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no elements.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Reads a copy of an element.
    #[inline(always)]
    #[track_caller]
    pub fn get<R: Read>(&self, run: &R, index: usize) -> ReadResult<R, T>
    where
        T: Clone,
    {
        finish_read::<R, _>(self.read(run, index).map(Ref::cloned))
    }

    /// Reads an element without copying it.
    #[inline]
    #[track_caller]
    pub fn get_ref<'r, R: Read>(&self, run: &'r R, index: usize) -> ReadResult<R, Ref<'r, T>> {
        finish_read::<R, _>(self.read(run, index))
    }

    /// Reads the elements at `indexes` in turn. It takes indexes well before their turn and has
    /// the processor fetch them, which makes it several times faster than `get` on a large array.
    #[inline(always)]
    pub fn get_many<'r, R: Read, I: IntoIterator<Item = usize>>(
        &self,
        run: &'r R,
        indexes: I,
    ) -> impl Iterator<Item = ReadResult<R, T>> + use<'r, R, T, I>
    where
        T: Clone,
    {
        let reader = run.source().reading().open(self.handle);
        Gather::new(reader, indexes.into_iter())
            .map(|element| finish_read::<R, _>(element.map(Ref::cloned)))
    }

    /// Reads copies of the elements in order. Those that it does not reach are not read.
    #[inline]
    pub fn iter<'r, R: Read>(
        &self,
        run: &'r R,
    ) -> impl ExactSizeIterator<Item = ReadResult<R, T>> + use<'r, R, T>
    where
        T: Clone,
    {
        let reader = run.source().reading().open(self.handle);
        reader
            .elements()
            .map(|element| finish_read::<R, _>(element.map(Ref::cloned)))
    }

    /// Writes an element without reading it.
    #[inline]
    #[track_caller]
    pub fn set<W: Write>(&self, run: &mut W, index: usize, value: T) {
        run.source_mut()
            .writing()
            .open(self.handle)
            .set(index, value);
    }

    /// Reads an element and writes what `change` makes of it.
    #[inline]
    #[track_caller]
    pub fn update<W: Write>(
        &self,
        run: &mut W,
        index: usize,
        change: impl FnOnce(T) -> T,
    ) -> ReadResult<W, ()>
    where
        T: Clone,
    {
        let old = self.read(run, index).map(Ref::cloned);
        finish_read::<W, _>(old.map(|old| self.set(run, index, change(old))))
    }

    #[inline(always)]
    #[track_caller]
    fn read<'r, R: Read>(&self, run: &'r R, index: usize) -> Result<Ref<'r, T>, Conflict> {
        run.source().reading().open(self.handle).element(index)
    }
}
