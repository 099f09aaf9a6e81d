//! The handles through which a running update reads, writes and ends.

use std::cell::Cell;
use std::time::SystemTime;

use htr_stm_core::{
    Ending, Ends, ExclusiveMut, Read, ReadResult, RunId, Source, TxMut, Var, Write,
};

use crate::api::random::Random;
use crate::api::timers::{UnixMicros, system_time};

/// What the body of an update returns. `?` on a read passes a conflict up to the replica, and `?`
/// on a `Result` with the transaction's own error rolls it back.
pub type TxResult<T, E = crate::api::error::Never> = Result<T, Abort<E>>;

/// Ends a run early. It comes from `?`, [`Tx::rollback`] or [`Tx::retry`]: return it.
#[derive(Debug)]
#[must_use = "the run ends only if this is returned"]
pub struct Abort<E>(pub(crate) Reason<E>);

#[derive(Debug)]
pub(crate) enum Reason<E> {
    Conflict,
    Retry,
    Rollback(E),
}

/// From a [`Conflict`](crate::Conflict), or from an `E` that is `Serialize`.
#[diagnostic::do_not_recommend]
impl<E, T: Ending + Ends<E>> From<T> for Abort<E> {
    #[inline]
    fn from(ending: T) -> Self {
        Abort(
            ending
                .into_own_error()
                .map_or(Reason::Conflict, Reason::Rollback),
        )
    }
}

/// The inputs of a run beside its arguments and the store. An SM run takes them from the log.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inputs {
    pub(crate) run: RunId,
    pub(crate) unix_micros: UnixMicros,
    /// The latest time that a commit has seen, if the service keeps time.
    pub(crate) time: Option<Var<UnixMicros>>,
}

/// One run of an update. Pass it to the collections to read and write.
#[derive(Debug)]
pub struct Tx<'a> {
    run: TxMut<'a>,
    inputs: Inputs,
    random: Cell<Random>,
}

impl<'a> Tx<'a> {
    #[inline]
    pub(crate) fn new(run: TxMut<'a>, inputs: Inputs) -> Self {
        let random = Cell::new(Random::from_wide(inputs.run.0));
        Tx {
            run,
            inputs,
            random,
        }
    }

    pub(crate) fn unix_micros(&self) -> UnixMicros {
        self.inputs.unix_micros
    }

    /// Discards the updates and gives `error` to the caller. Return its result.
    pub fn rollback<T, E>(&self, error: E) -> TxResult<T, E> {
        Err(Abort(Reason::Rollback(error)))
    }

    /// Discards the updates and suspends the request until something that this run has read
    /// changes. Return its result.
    pub fn retry<T, E>(&self) -> TxResult<T, E> {
        Err(Abort(Reason::Retry))
    }
}

/// One run of an [`Irrevocable`](crate::Irrevocable). Its reads cannot fail.
#[derive(Debug)]
pub struct IrrevocableTx<'a> {
    run: ExclusiveMut<'a>,
    inputs: Inputs,
    random: Cell<Random>,
    replayed: bool,
}

impl<'a> IrrevocableTx<'a> {
    pub(crate) fn new(run: ExclusiveMut<'a>, inputs: Inputs, replayed: bool) -> Self {
        let random = Cell::new(Random::from_wide(inputs.run.0));
        IrrevocableTx {
            run,
            inputs,
            random,
            replayed,
        }
    }

    /// Names this transaction. It is the same on every replica and in every replay.
    pub fn id(&self) -> RunId {
        self.inputs.run
    }

    /// Whether this replica may have run it before a restart. If false, it certainly has not.
    /// This differs between replicas, so the updates and the output must not depend on it.
    pub fn replayed(&self) -> bool {
        self.replayed
    }
}

macro_rules! run_handle {
    ($handle:ident, $run:ident) => {
        impl $handle<'_> {
            /// The wall-clock time at which this run began on the replica that took the request.
            /// It is the same on every replica and in every replay. Replicas' clocks differ, so
            /// a later transaction may see an earlier time.
            ///
            /// In a service that [keeps time](crate::Service::cluster_time), a clock that differs
            /// from the majority's is corrected first.
            pub fn now(&self) -> SystemTime {
                system_time(self.inputs.unix_micros)
            }

            /// The replicated clock: [`now`](Self::now), but never less than what an earlier commit
            /// has got from this call. It reads and writes one object, so in DU mode it conflicts
            /// with every other run that calls it, and with timers that fire.
            ///
            /// # Panics
            ///
            /// If the service does not [keep time](crate::Service::cluster_time).
            pub fn cluster_time(&mut self) -> ReadResult<Self, SystemTime> {
                let Inputs {
                    unix_micros, time, ..
                } = self.inputs;
                let time = time.expect("the service keeps no time; add `Service::cluster_time`");
                let latest = self.check(time.get(self)).map(|it| it.max(unix_micros));
                // Even an equal time is written, since a run that only reads may be stale.
                let latest = latest.inspect(|&it| time.set(self, it));
                $run::finish_read(latest.map(system_time))
            }

            /// The next of this run's random numbers, which are the same on every replica and in
            /// every replay. They are not fit for secrets.
            // It takes `&self`, so that it can stand among the arguments of a write.
            pub fn random(&self) -> u64 {
                let mut random = self.random.get();
                let number = random.next();
                self.random.set(random);
                number
            }
        }

        impl<'a> Read for $handle<'a> {
            type Source = $run<'a>;

            #[inline(always)]
            fn source(&self) -> &Self::Source {
                &self.run
            }
        }

        impl Write for $handle<'_> {
            #[inline(always)]
            fn source_mut(&mut self) -> &mut Self::Source {
                &mut self.run
            }
        }
    };
}

run_handle!(Tx, TxMut);
run_handle!(IrrevocableTx, ExclusiveMut);
