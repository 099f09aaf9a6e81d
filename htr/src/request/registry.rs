//! The transactions that a replica can run by name.

use std::any::Any;

use htr_stm_core::shape::{Projection, Resolver, Rules, Shape};
use htr_stm_core::{Schema, Value};

use super::Label;
use super::body::{Body, Caller, Remote};
use super::end::{End, Sink, discard};
use super::firing::TimerQueue;
use super::live_query::LiveQuery;
use crate::api::error::{Cause, StartError};
use crate::api::oracle::Class;
use crate::api::timers::Timers;
use crate::api::transaction::{Access, Kind, Portable, Probe, Transaction, Update, marker};
use crate::format::arguments::{self, Encoded, Unreadable};
use crate::format::catalogue::{Signature, TransactionKind};
use crate::format::codec::decode;
use crate::panic::catch_panic;

/// The class of all closures, which comes last.
const CLOSURE_CLASS: &str = "closure";

/// Decodes the arguments of a request in the log, and runs its code.
pub(crate) type Execute<S> = dyn Fn(&S, &[u8], Access<'_, '_>, Sink<'_>) -> End + Send + Sync;

/// Gives the subclass of a transaction, or `None` if it is of another type.
type Classifier = Box<dyn Fn(&dyn Any) -> Option<usize> + Send + Sync>;
type Receive<S> = fn(&Entry<S>, Encoded, usize, Box<dyn Caller>) -> Received<S>;
type Received<S> = Option<(Label, Box<dyn Body<S>>)>;
type Adapt<S> = fn(&Signature, &Signature) -> Result<Box<Execute<S>>, String>;

/// What a client and a replica compare: shapes as traced without the programmer's samples.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct CallShapes {
    pub(crate) arguments: Shape,
    pub(crate) result: Shape,
}

impl CallShapes {
    pub(crate) fn of<S, K, T: Portable<S, K>>() -> Self {
        CallShapes {
            arguments: Shape::of::<T>(),
            result: Shape::of::<Result<T::Output, T::Error>>(),
        }
    }
}

pub(crate) struct Entry<S> {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    pub(crate) signature: Signature,
    pub(crate) call_shapes: CallShapes,
    classes: Vec<String>,
    first_class: usize,
    classify: Classifier,
    pub(crate) execute: Box<Execute<S>>,
    pub(crate) timers: Option<Box<dyn TimerQueue>>,
    adapt: Adapt<S>,
    /// Makes the body of a remote request, or answers its caller with the reason why not.
    pub(crate) receive: Receive<S>,
    /// For a query, takes the arguments of a client's subscription.
    pub(crate) subscribe: fn(&[u8]) -> Result<LiveQuery<S>, Cause>,
    /// Makes what turns a client's arguments of another shape into this program's.
    pub(crate) converter: arguments::MakeConverter,
}

impl<S: 'static> Entry<S> {
    pub(crate) fn new<T: Portable<S, K>, K: 'static>(
        schema: &Schema,
        classes: Vec<String>,
        classify: impl Fn(&T) -> usize + Send + Sync + 'static,
    ) -> Self {
        let signature = Signature {
            kind: match T::KIND {
                Kind::Query => TransactionKind::Query,
                Kind::Irrevocable => TransactionKind::Irrevocable,
                _ => TransactionKind::Update,
            },
            version: T::WIRE_VERSION,
            arguments: schema.shape_of::<T>(),
            result: schema.shape_of::<Result<T::Output, T::Error>>(),
        };
        Entry {
            name: T::WIRE_NAME,
            kind: T::KIND,
            signature,
            call_shapes: CallShapes::of::<S, K, T>(),
            classes,
            first_class: 0,
            classify: Box::new(move |any| any.downcast_ref().map(&classify)),
            execute: Box::new(execute::<S, K, T>),
            timers: None,
            adapt: adapt::<S, K, T>,
            receive: receive::<S, K, T>,
            subscribe: LiveQuery::new::<K, T>,
            converter: arguments::converter::<T>,
        }
    }

    /// The request that fires one of `timers`. Like a [`Probe`], it has no arguments and no result.
    pub(crate) fn firing<K: Value + Ord + Clone, T: Update<S> + Value + Clone>(
        schema: &Schema,
        timers: Timers<K, T>,
    ) -> Self {
        let probe = Entry::new::<Probe, marker::Query>(schema, vec![timers.name.into()], |_| 0);
        Entry {
            name: timers.name,
            kind: Kind::Timers,
            signature: Signature {
                kind: TransactionKind::Timers,
                version: T::VERSION,
                ..probe.signature
            },
            execute: Box::new(move |state, _, access, _| match access {
                Access::Update(tx) => Sink::Nobody.take(timers.fire(state, tx), None),
                _ => unreachable!("the handle suits the kind"),
            }),
            timers: Some(Box::new(timers)),
            ..probe
        }
    }
}

impl<S> Entry<S> {
    pub(crate) fn class(&self, subclass: usize) -> Class {
        Class::new(self.first_class + subclass.min(self.classes.len().saturating_sub(1)))
    }

    /// The code for requests that were written with the signature `old`.
    pub(crate) fn adapt_to(&self, old: &Signature) -> Result<Box<Execute<S>>, String> {
        if old.kind != self.signature.kind {
            let (old, own) = (old.kind, self.signature.kind);
            return Err(format!("it was of kind {old:?} and is of kind {own:?}"));
        }
        (self.adapt)(&self.signature, old)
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

pub(super) fn execute<S, K, T: Portable<S, K>>(
    state: &S,
    arguments: &[u8],
    access: Access<'_, '_>,
    sink: Sink<'_>,
) -> End {
    let decoded = Unreadable::catch(|| Ok(decode::<T>(arguments)?));
    run(decoded, state, access, sink, None)
}

#[inline]
fn run<S, K, T: Portable<S, K>>(
    decoded: Result<T, Unreadable>,
    state: &S,
    access: Access<'_, '_>,
    sink: Sink<'_>,
    projection: Option<&Projection>,
) -> End {
    match decoded {
        Ok(transaction) => {
            let end = sink.take(transaction.run_with(state, access), projection);
            discard(transaction);
            end
        }
        Err(unreadable) => End::Unreadable(unreadable),
    }
}

fn adapt<S, K, T: Portable<S, K>>(
    own: &Signature,
    old: &Signature,
) -> Result<Box<Execute<S>>, String> {
    let resolver = Resolver::<T>::new(&old.arguments, &own.arguments, Rules::Stored);
    let resolver = resolver.map_err(|it| format!("in its arguments, {it}"))?;
    let projection = (own.result != old.result).then(|| Projection::new(&own.result, &old.result));
    let projection = (projection.transpose()).map_err(|it| format!("in its result, {it}"))?;
    Ok(Box::new(move |state, arguments, access, sink| {
        let decoded = Unreadable::catch(|| resolver.decode(arguments).map_err(Unreadable::new));
        run(decoded, state, access, sink, projection.as_ref())
    }))
}

fn receive<S: 'static, K: 'static, T: Portable<S, K>>(
    entry: &Entry<S>,
    arguments: Encoded,
    result_bytes_max: usize,
    caller: Box<dyn Caller>,
) -> Received<S> {
    match arguments::receive::<T>(&arguments).and_then(|it| Ok((entry.label(&it)?, it))) {
        Ok((label, transaction)) => {
            let body = Remote::<K, T>::new(transaction, arguments, result_bytes_max, caller);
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

    pub(crate) fn entries(&self) -> &[Entry<S>] {
        &self.entries
    }

    /// The place of a transaction among the [`entries`](Self::entries).
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.entries.binary_search_by(|it| it.name.cmp(name)).ok()
    }

    /// The transaction that a caller can ask for by this name.
    pub(crate) fn find(&self, name: &str) -> Option<&Entry<S>> {
        let entry = &self.entries[self.position(name)?];
        (entry.kind != Kind::Timers).then_some(entry)
    }

    /// Each collection of timers, with its name.
    pub(crate) fn timers(&self) -> impl Iterator<Item = (&'static str, &dyn TimerQueue)> {
        (self.entries.iter()).filter_map(|it| Some((it.name, it.timers.as_deref()?)))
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
            Kind::Update | Kind::Irrevocable | Kind::Timers => {
                let entry = self.find(T::WIRE_NAME).filter(|it| it.kind == T::KIND);
                let entry = entry.ok_or_else(|| Cause::Unregistered(T::WIRE_NAME.to_owned()))?;
                entry.label(transaction)
            }
        }
    }
}
