//! Delivers a subscription's results to a mailbox, which holds only the latest until it is read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};
use std::time::Instant;

use htr_stm_core::Clock;
use parking_lot::{Condvar, Mutex};

use crate::api::error::{Cause, Error};

/// A query's encoded result, and the clock of the state that it was computed on.
#[derive(Clone, Debug)]
pub(crate) struct Sample {
    pub(crate) clock: Clock,
    pub(crate) bytes: Arc<[u8]>,
}

impl Sample {
    pub(crate) fn has_same_result(&self, other: &Sample) -> bool {
        Arc::ptr_eq(&self.bytes, &other.bytes) || self.bytes == other.bytes
    }
}

/// A result, or the error that ends the subscription.
pub(crate) type News = Result<Sample, Error>;

/// Takes the results of one subscription. They may repeat, and may come out of order.
pub(crate) trait Subscriber: Send + Sync {
    fn offer(&self, news: News);

    /// Whether nobody reads them any more.
    fn is_gone(&self) -> bool;
}

/// The newest of the results that were offered, which is all that a slow reader gets.
#[derive(Default)]
pub(crate) struct Latest {
    sample: Option<Sample>,
    is_unread: bool,
    end: Option<Error>,
}

impl Latest {
    /// Says whether the offer has given the reader something to take.
    pub(crate) fn offer(&mut self, news: News) -> bool {
        match (news, &self.sample) {
            _ if self.end.is_some() => return false,
            (Err(error), _) => self.end = Some(error),
            (Ok(new), Some(old)) if new.clock < old.clock => return false,
            (Ok(new), old) => {
                self.is_unread |= old.as_ref().is_none_or(|it| !it.has_same_result(&new));
                // Even an equal result raises the clock, which shuts out a late and older one.
                self.sample = Some(new);
            }
        }
        self.has_news()
    }

    pub(crate) fn has_news(&self) -> bool {
        self.is_unread || self.end.is_some()
    }

    /// An unread result comes first. After it, the end is given as often as it is asked for.
    pub(crate) fn take(&mut self) -> Option<News> {
        match std::mem::take(&mut self.is_unread) {
            true => self.sample.clone().map(Ok),
            false => self.end.clone().map(Err),
        }
    }
}

/// A [`Latest`] that a thread or a task can wait for.
#[derive(Default)]
pub(crate) struct Mailbox {
    state: Mutex<(Latest, Option<Waker>)>,
    filled: Condvar,
    is_closed: AtomicBool,
}

impl Mailbox {
    /// If there is no news, `waker` is woken once there is.
    pub(crate) fn poll(&self, waker: Option<&Waker>) -> Poll<News> {
        let (latest, waiting) = &mut *self.state.lock();
        latest.take().map(Poll::Ready).unwrap_or_else(|| {
            *waiting = waker.cloned();
            Poll::Pending
        })
    }

    /// Blocks until there is news. False if the deadline came first.
    pub(crate) fn wait(&self, deadline: Option<Instant>) -> bool {
        let mut state = self.state.lock();
        let is_empty = |state: &mut (Latest, _)| !state.0.has_news();
        match deadline {
            Some(deadline) => drop(self.filled.wait_while_until(&mut state, is_empty, deadline)),
            None => self.filled.wait_while(&mut state, is_empty),
        }
        state.0.has_news()
    }

    pub(crate) fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
    }
}

/// The end of a [`Mailbox`] that a replica or a client's thread holds.
pub(crate) struct Publisher(pub(crate) Arc<Mailbox>);

impl Subscriber for Publisher {
    fn offer(&self, news: News) {
        let mut state = self.0.state.lock();
        if state.0.offer(news) {
            let waker = state.1.take();
            drop(state);
            self.0.filled.notify_one();
            waker.into_iter().for_each(Waker::wake);
        }
    }

    fn is_gone(&self) -> bool {
        self.0.is_closed.load(Ordering::SeqCst)
    }
}

/// A thread that unwinds drops what it holds; the reader must not wait for ever.
impl Drop for Publisher {
    fn drop(&mut self) {
        let reason = "the thread that held the subscription has stopped";
        self.offer(Err(Error::NotApplied(Cause::Stopped(reason.to_owned()))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(clock: u64, byte: u8) -> News {
        let (clock, bytes) = (Clock(clock), Arc::from([byte]));
        Ok(Sample { clock, bytes })
    }

    #[test]
    fn an_older_result_is_shut_out_even_by_a_repeated_one() {
        let mut latest = Latest::default();
        assert!(latest.offer(sample(1, b'a')));
        assert_eq!(*latest.take().unwrap().unwrap().bytes, *b"a");
        assert!(!latest.offer(sample(3, b'a')));
        assert!(!latest.offer(sample(2, b'b')));
        assert!(latest.take().is_none());
    }

    #[test]
    fn the_first_end_stands_and_follows_the_unread_result() {
        let (mut latest, end) = (Latest::default(), Error::NotApplied(Cause::TimedOut));
        latest.offer(sample(1, b'a'));
        latest.offer(Err(end.clone()));
        latest.offer(Err(Error::NotApplied(Cause::Cancelled)));
        latest.offer(sample(2, b'b'));
        assert_eq!(latest.take().unwrap().unwrap().clock, Clock(1));
        assert_eq!(latest.take().unwrap().unwrap_err(), end);
    }
}
