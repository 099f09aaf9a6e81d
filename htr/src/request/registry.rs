//! The transactions that a replica can run by name.

use std::any::Any;
use std::fmt::Display;

use super::Label;
use super::body::{Body, Caller, Remote};
use super::end::{End, Sink, discard};
use crate::api::error::{Cause, StartError};
use crate::api::oracle::Class;
use crate::api::transaction::{Access, Kind, Portable, Transaction};
use crate::format::codec::{decode, decode_shallow};
use crate::panic::catch_panic;

/// The class of all closures, which comes last.
const CLOSURE_CLASS: &str = "closure";

/// Gives the subclass of a transaction, or `None` if it is of another type.
type Classifier = Box<dyn Fn(&dyn Any) -> Option<usize> + Send + Sync>;
type Receive<S> = fn(&Entry<S>, &[u8], usize, Box<dyn Caller>) -> Received<S>;
type Received<S> = Option<(Label, Box<dyn Body<S>>)>;

pub(crate) struct Entry<S> {
    name: &'static str,
    pub(crate) kind: Kind,
    classes: Vec<String>,
    first_class: usize,
    classify: Classifier,
    /// Decodes the arguments and runs the code.
    pub(crate) execute: fn(&S, &[u8], Access<'_, '_>, Sink<'_>) -> End,
    /// Makes the body of a remote request, or answers its caller with the reason why not.
    pub(crate) receive: Receive<S>,
}

impl<S: 'static> Entry<S> {
    pub(crate) fn new<T: Portable<S, K>, K: 'static>(
        classes: Vec<String>,
        classify: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        Entry {
            name: T::WIRE_NAME,
            kind: T::KIND,
            classes,
            first_class: 0,
            classify: Box::new(move |any| any.downcast_ref().map(&classify)),
            execute: |state, arguments, access, sink| match decoded(|| decode::<T>(arguments)) {
                Ok(transaction) => {
                    let end = sink.take(transaction.run_with(state, access));
                    discard(transaction);
                    end
                }
                Err(cause) => End::Refused(cause),
            },
            receive: receive::<S, K, T>,
        }
    }
}

impl<S> Entry<S> {
    pub(crate) fn class(&self, subclass: usize) -> Class {
        Class::new(self.first_class + subclass.min(self.classes.len().saturating_sub(1)))
    }

    fn label(&self, transaction: &dyn Any) -> Result<Label, Cause> {
        let subclass = catch_panic(|| (self.classify)(transaction)).map_err(Cause::Panicked)?;
        let subclass = subclass.ok_or_else(|| Cause::Unregistered(self.name.to_owned()))?;
        Ok(Label {
            kind: self.kind,
            name: self.name,
            class: self.class(subclass),
            subclass,
        })
    }
}

fn decoded<T, E: Display>(decode: impl FnOnce() -> Result<T, E>) -> Result<T, Cause> {
    let decoded = catch_panic(decode).map_err(Cause::Panicked)?;
    decoded.map_err(|error| Cause::encoding("cannot decode the arguments", error))
}

fn receive<S: 'static, K: 'static, T: Portable<S, K>>(
    entry: &Entry<S>,
    arguments: &[u8],
    result_bytes_max: usize,
    caller: Box<dyn Caller>,
) -> Received<S> {
    match decoded(|| decode_shallow::<T>(arguments)).and_then(|it| Ok((entry.label(&it)?, it))) {
        Ok((label, transaction)) => {
            let body = Remote::<K, T>::new(transaction, result_bytes_max, caller);
            Some((label, Box::new(body)))
        }
        Err(cause) => {
            caller.refuse(cause);
            None
        }
    }
}

pub(crate) struct Registry<S> {
    /// Sorted by name.
    entries: Vec<Entry<S>>,
    /// In the order of registration.
    pub(crate) classes: Vec<String>,
}

impl<S> Registry<S> {
    pub(crate) fn new(mut entries: Vec<Entry<S>>) -> Result<Self, StartError> {
        let mut classes = Vec::new();
        for entry in &mut entries {
            entry.first_class = classes.len();
            classes.extend(entry.classes.iter().cloned());
        }
        classes.push(CLOSURE_CLASS.to_owned());
        entries.sort_by_key(|entry| entry.name);
        if let Some(pair) = entries.windows(2).find(|pair| pair[0].name == pair[1].name) {
            return Err(StartError::DuplicateTransaction(pair[0].name));
        }
        Ok(Registry { entries, classes })
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Entry<S>> {
        let position = self.entries.binary_search_by(|entry| entry.name.cmp(name));
        position.ok().map(|position| &self.entries[position])
    }

    /// Labels a transaction of a caller in this process.
    #[inline]
    pub(crate) fn label<K, T: Transaction<S, K>>(&self, transaction: &T) -> Result<Label, Cause> {
        match T::KIND {
            Kind::Query | Kind::Session => Ok(Label::unnamed(T::KIND)),
            Kind::Closure => Ok(Label {
                class: Class::new(self.classes.len() - 1),
                ..Label::unnamed(T::KIND)
            }),
            Kind::Update | Kind::Irrevocable => {
                let entry = self
                    .find(T::WIRE_NAME)
                    .filter(|entry| entry.kind == T::KIND);
                let entry = entry.ok_or_else(|| Cause::Unregistered(T::WIRE_NAME.to_owned()))?;
                entry.label(transaction)
            }
        }
    }
}
