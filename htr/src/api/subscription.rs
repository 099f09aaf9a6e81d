//! The reader's end of a subscription.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use futures_core::{FusedStream, Stream};
use htr_stm_core::Clock;

use crate::api::blocking::assert_may_block;
use crate::api::error::{Cause, Error, Never};
use crate::api::mailbox::{Mailbox, Publisher, Sample};
use crate::api::pending::InterestWatcher;
use crate::api::transaction::Data;
use crate::format::codec::decode;
use crate::panic::catch_panic;

/// The results of a [`Query`](crate::Query): the present one, and then each that differs from the
/// one before. It is a [`Stream`], and a `for` loop over it blocks for each result.
///
/// A result never comes from an older state than the one before it. A slow reader skips to the
/// latest result. An error ends the subscription, and so does dropping it.
///
/// ```
/// use htr::{Query, Replica, Service, TxResult, Var, View};
///
/// #[derive(serde::Serialize, serde::Deserialize)]
/// struct Price;
///
/// impl Query<Var<u32>> for Price {
///     const NAME: &str = "price";
///     type Output = u32;
///
///     fn run(&self, price: &Var<u32>, view: &mut View) -> u32 {
///         price.get(view)
///     }
/// }
///
/// let replica = Replica::local(Service::new(|schema| schema.var("price", 5_u32)))?;
/// let mut prices = replica.subscribe(Price);
/// assert_eq!(prices.wait()?, 5);
/// replica.execute_fn(|price, tx| -> TxResult<()> { Ok(price.set(tx, 6)) })?;
/// assert_eq!(prices.wait()?, 6);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
// It is no `Iterator` itself, since `next` would be ambiguous wherever a `StreamExt` is in scope.
#[must_use = "dropping a subscription ends it"]
pub struct Subscription<O> {
    mailbox: Arc<Mailbox>,
    holder: Arc<dyn InterestWatcher>,
    last: Option<Sample>,
    /// The error that the reader has been given.
    end: Option<Error>,
    output: PhantomData<fn() -> O>,
}

/// `holder` is told when the subscription is dropped.
pub(crate) fn channel<O>(holder: Arc<dyn InterestWatcher>) -> (Publisher, Subscription<O>) {
    let mailbox = Arc::<Mailbox>::default();
    let subscription = Subscription {
        mailbox: Arc::clone(&mailbox),
        holder,
        last: None,
        end: None,
        output: PhantomData,
    };
    (Publisher(mailbox), subscription)
}

impl<O> Subscription<O> {
    /// The clock of the state that the last result was computed on. Give it to
    /// [`Options::after`](crate::Options::after) to read nothing older elsewhere.
    pub fn clock(&self) -> Clock {
        self.last.as_ref().map(|it| it.clock).unwrap_or_default()
    }

    fn close(&self) {
        self.mailbox.close();
        self.holder.interest_changed();
    }
}

impl<O: Data> Subscription<O> {
    /// Blocks until there is a new result. Once the subscription has ended, it repeats the error.
    ///
    /// # Panics
    ///
    /// Inside a callback or a transaction on a replica's own threads, where it could deadlock.
    pub fn wait(&mut self) -> Result<O, Error> {
        self.wait_until(None).expect("it has no deadline")
    }

    /// As [`wait`](Self::wait), but gives `None` after `timeout`. The subscription goes on.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Option<Result<O, Error>> {
        self.wait_until(Instant::now().checked_add(timeout))
    }

    /// As [`wait`](Self::wait), under any executor. Dropping the future loses no result.
    pub async fn changed(&mut self) -> Result<O, Error> {
        std::future::poll_fn(|context| self.poll(Some(context.waker()))).await
    }

    /// What [`wait`](Self::wait) would give at once, if anything.
    pub fn take_ready(&mut self) -> Option<Result<O, Error>> {
        match self.poll(None) {
            Poll::Ready(result) => Some(result),
            Poll::Pending => None,
        }
    }

    fn wait_until(&mut self, deadline: Option<Instant>) -> Option<Result<O, Error>> {
        assert_may_block();
        loop {
            let result = self.take_ready();
            if result.is_some() || !self.mailbox.wait(deadline) {
                return result;
            }
        }
    }

    fn poll(&mut self, waker: Option<&Waker>) -> Poll<Result<O, Error>> {
        if let Some(error) = &self.end {
            return Poll::Ready(Err(error.clone()));
        }
        let result = loop {
            match ready!(self.mailbox.poll(waker)) {
                // It has changed and changed back since the reader last looked.
                Ok(new)
                    if self
                        .last
                        .as_ref()
                        .is_some_and(|it| it.has_same_result(&new)) => {}
                Ok(new) => break decode_output(&self.last.insert(new).bytes),
                Err(error) => break Err(error),
            }
        };
        if let Err(error) = &result {
            self.end = Some(error.clone());
            self.close();
        }
        Poll::Ready(result)
    }
}

fn decode_output<O: Data>(bytes: &[u8]) -> Result<O, Error> {
    let decoded = catch_panic(|| decode::<Result<O, Never>>(bytes).map_err(|it| it.to_string()));
    let lost = |error| Error::ResultLost(Cause::encoding("cannot decode the result", error));
    decoded.flatten().map_err(lost)?.map_err(Error::RolledBack)
}

impl<O: Data> Stream for Subscription<O> {
    type Item = Result<O, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.end {
            Some(_) => Poll::Ready(None),
            None => self.poll(Some(context.waker())).map(Some),
        }
    }
}

impl<O: Data> FusedStream for Subscription<O> {
    fn is_terminated(&self) -> bool {
        self.end.is_some()
    }
}

impl<O> Drop for Subscription<O> {
    fn drop(&mut self) {
        self.close();
    }
}

impl<O> fmt::Debug for Subscription<O> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut out = f.debug_struct("Subscription");
        out.field("clock", &self.clock()).finish_non_exhaustive()
    }
}

/// A [`Subscription`] as an iterator that blocks for each result, and ends after an error.
#[derive(Debug)]
#[must_use = "dropping a subscription ends it"]
pub struct Results<O>(Subscription<O>);

impl<O: Data> IntoIterator for Subscription<O> {
    type Item = Result<O, Error>;
    type IntoIter = Results<O>;

    fn into_iter(self) -> Results<O> {
        Results(self)
    }
}

impl<O: Data> Iterator for Results<O> {
    type Item = Result<O, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.end.is_none().then(|| self.0.wait())
    }
}
