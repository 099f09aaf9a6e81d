//! The traits for the kinds of transaction, and the common form in which the replica runs them.

use std::marker::PhantomData;

use htr_stm_core::{Clock, View};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tx::{IrrevocableTx, Tx, TxResult};
use crate::api::error::{Cause, Never};
use crate::format::arguments;

/// A value that can travel between replicas and clients. Every owned serde type is one.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent between replicas",
    note = "add `#[derive(serde::Serialize, serde::Deserialize)]` to `{Self}`",
    note = "it must also be `Send`, and borrow nothing"
)]
pub trait Data: Serialize + DeserializeOwned + Send + 'static {}

#[diagnostic::do_not_recommend]
impl<T: Serialize + DeserializeOwned + Send + 'static> Data for T {}

/// A deterministic update of the state `S`. The oracle picks the mode of each run.
///
/// `run` may be called many times, on any replica, and must act on nothing but `self`, the
/// collections, [`Tx::now`] and [`Tx::random`]. A panic rolls the transaction back.
pub trait Update<S>: Data {
    /// Names the transaction in the log, so it must never change. It is also its oracle class.
    const NAME: &'static str;
    /// Raise it when `run` changes what it does, or when the arguments or the result change in a
    /// way that cannot be read by name. A replica never runs a request of another version.
    const VERSION: u32 = 1;
    /// What a commit returns.
    type Output: Data;
    /// What a rollback returns; [`Never`] if there is none.
    type Error: Data;

    /// The transaction's code.
    fn run(&self, state: &S, tx: &mut Tx<'_>) -> TxResult<Self::Output, Self::Error>;
}

/// A declared read-only transaction that remote clients can name. It runs on a snapshot of one
/// replica and never aborts. Within a process, [`read`](crate::Replica::read) takes a closure.
///
/// It cannot write:
///
/// ```compile_fail,E0277
/// fn run(count: &htr::Var<u64>, view: &mut htr::View<'_>) {
///     count.set(view, 1);
/// }
/// ```
pub trait Query<S>: Data {
    /// Names the query to clients.
    const NAME: &'static str;
    /// What it returns.
    type Output: Data;

    /// The transaction's code.
    fn run(&self, state: &S, view: &mut View<'_>) -> Self::Output;
}

/// A deterministic transaction that may have side effects. It always runs in SM mode, on every
/// replica, and is never aborted.
///
/// A replica that replays its log after a restart runs it again, with the same
/// [`id`](IrrevocableTx::id) and with [`replayed`](IrrevocableTx::replayed) set. A replica that
/// catches up by snapshot receives its updates and never runs it. A panic discards its updates,
/// but cannot undo its effects.
///
/// It can neither roll back nor retry:
///
/// ```compile_fail,E0599
/// fn run(tx: &mut htr::IrrevocableTx<'_>) -> htr::TxResult<(), ()> {
///     tx.rollback(())
/// }
/// ```
///
/// ```compile_fail,E0599
/// fn run(tx: &mut htr::IrrevocableTx<'_>) -> htr::TxResult<(), ()> {
///     tx.retry()
/// }
/// ```
pub trait Irrevocable<S>: Data {
    /// Names the transaction in the log, so it must never change.
    const NAME: &'static str;
    /// See [`Update::VERSION`].
    const VERSION: u32 = 1;
    /// What it returns.
    type Output: Data;

    /// The transaction's code.
    fn run(&self, state: &S, tx: &mut IrrevocableTx<'_>) -> Self::Output;
}

/// Which modes a request can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Query,
    Update,
    /// A non-deterministic update: DU alone.
    Closure,
    Irrevocable,
    /// No transaction, but a message about a session.
    Session,
    /// The request that fires a timer. No caller makes it.
    Timers,
}

/// The handle of one run. Its variant always suits the transaction's [`Kind`].
pub enum Access<'r, 'a> {
    Read(&'r mut View<'a>),
    Update(&'r mut Tx<'a>),
    Irrevocable(&'r mut IrrevocableTx<'a>),
}

/// Markers that keep the blanket implementations apart. The compiler infers them.
pub mod marker {
    pub enum Query {}
    pub enum Update {}
    pub enum Closure {}
    pub enum Irrevocable {}
}

/// Anything that a replica can execute: every [`Update`], [`Query`] and [`Irrevocable`].
/// Implement one of those. `K` tells which, and is inferred.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a transaction of the service `{S}`",
    note = "implement `Update<{S}>`, `Query<{S}>` or `Irrevocable<{S}>` for it"
)]
pub trait Transaction<S, K>: Send + 'static {
    /// What a commit returns.
    type Output: Send + 'static;
    /// What a rollback returns.
    type Error: Send + 'static;

    #[doc(hidden)]
    const KIND: Kind;
    #[doc(hidden)]
    const WIRE_NAME: &'static str;
    #[doc(hidden)]
    const WIRE_VERSION: u32 = 1;
    #[doc(hidden)]
    fn run_with(&self, state: &S, access: Access<'_, '_>) -> TxResult<Self::Output, Self::Error>;
    /// The transaction as every replica will see it, and its bytes for the log.
    #[doc(hidden)]
    fn replicable(self) -> Result<(Self, arguments::Encoded), Cause>
    where
        Self: Sized,
    {
        Ok((self, arguments::Encoded::new()))
    }
}

/// A [`Transaction`] that can be sent to another process.
pub trait Portable<S, K>: Transaction<S, K, Output: Data, Error: Data> + Data {}

impl<S, K, T: Transaction<S, K, Output: Data, Error: Data> + Data> Portable<S, K> for T {}

macro_rules! named_transaction {
    ($kind:ident, $access:ident, $error:ty, $wrap:expr, $version:expr) => {
        impl<S, T: $kind<S>> Transaction<S, marker::$kind> for T {
            type Output = T::Output;
            type Error = $error;
            const KIND: Kind = Kind::$kind;
            const WIRE_NAME: &'static str = T::NAME;
            const WIRE_VERSION: u32 = $version;

            #[inline]
            fn run_with(&self, state: &S, access: Access<'_, '_>) -> TxResult<T::Output, $error> {
                let Access::$access(handle) = access else {
                    unreachable!("the handle suits the kind")
                };
                $wrap(self.run(state, handle))
            }

            #[inline]
            fn replicable(self) -> Result<(Self, arguments::Encoded), Cause> {
                match Kind::$kind {
                    Kind::Query => Ok((self, arguments::Encoded::new())),
                    _ => arguments::round_trip(self),
                }
            }
        }
    };
}

named_transaction!(
    Update,
    Update,
    T::Error,
    std::convert::identity,
    <T as Update<S>>::VERSION
);
named_transaction!(Query, Read, Never, Ok, 1);
named_transaction!(
    Irrevocable,
    Irrevocable,
    Never,
    Ok,
    <T as Irrevocable<S>>::VERSION
);

/// A closure as a non-deterministic update.
pub(crate) struct Closure<F, O, E>(pub(crate) F, pub(crate) PhantomData<fn() -> (O, E)>);

impl<S, F, O, E> Transaction<S, marker::Closure> for Closure<F, O, E>
where
    F: Fn(&S, &mut Tx<'_>) -> TxResult<O, E> + Send + 'static,
    O: Send + 'static,
    E: Send + 'static,
{
    type Output = O;
    type Error = E;
    const KIND: Kind = Kind::Closure;
    const WIRE_NAME: &'static str = "";

    fn run_with(&self, state: &S, access: Access<'_, '_>) -> TxResult<O, E> {
        let Access::Update(tx) = access else {
            unreachable!("the handle suits the kind")
        };
        (self.0)(state, tx)
    }
}

/// Reads nothing. Made linearizable, it shows that its replica has caught up with a majority.
#[derive(Serialize, serde::Deserialize)]
pub(crate) struct Probe;

impl<S> Query<S> for Probe {
    const NAME: &'static str = "";
    type Output = ();

    fn run(&self, _: &S, _: &mut View<'_>) {}
}

/// A [`Probe`] that gives the clock at which it ran.
#[derive(Serialize, serde::Deserialize)]
pub(crate) struct ReadClock;

impl<S> Query<S> for ReadClock {
    const NAME: &'static str = "";
    type Output = Clock;

    fn run(&self, _: &S, view: &mut View<'_>) -> Clock {
        view.clock()
    }
}
