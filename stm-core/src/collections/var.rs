//! Variables.

use super::array::Array;
use crate::layout::CollectionKind;
use crate::run::source::{Read, ReadResult, Write};
use crate::schema::Schema;
use crate::value::encoding::{Value, round_trip};
use crate::value::reference::Ref;

/// One value.
pub struct Var<T>(Array<T>);

handle_traits!(Var<T>);

impl Schema {
    /// Declares a variable.
    pub fn var<T: Value>(&mut self, name: &str, initial: T) -> Var<T> {
        let handle =
            self.declare_elements(name, CollectionKind::Var, move |_| round_trip(&initial));
        Var(Array { handle, len: 1 })
    }
}

impl<T: Value> Var<T> {
    /// Reads a copy of the value.
    #[inline]
    #[track_caller]
    pub fn get<R: Read>(&self, run: &R) -> ReadResult<R, T>
    where
        T: Clone,
    {
        self.0.get(run, 0)
    }

    /// Reads the value without copying it.
    #[inline]
    #[track_caller]
    pub fn get_ref<'r, R: Read>(&self, run: &'r R) -> ReadResult<R, Ref<'r, T>> {
        self.0.get_ref(run, 0)
    }

    /// Writes the value without reading it.
    #[inline]
    #[track_caller]
    pub fn set<W: Write>(&self, run: &mut W, value: T) {
        self.0.set(run, 0, value);
    }

    /// Reads the value and writes what `change` makes of it.
    #[inline]
    #[track_caller]
    pub fn update<W: Write>(&self, run: &mut W, change: impl FnOnce(T) -> T) -> ReadResult<W, ()>
    where
        T: Clone,
    {
        self.0.update(run, 0, change)
    }
}
