//! One client's connection.
//!
//! It has at most one transaction under way, which keeps its commands in order. That transaction
//! holds a *burst*: all the commands that have arrived, up to a bound.

mod backlog;
mod keepalive;
mod link;
mod memory;
mod wait_queues;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use htr::{Cause, Error, Pending};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use crate::backend::{Backend, failure_reply};
use crate::limits::UNAUTHENTICATED_BYTES_MAX;
use crate::resp::{Framer, reply};
use crate::session::{Cost, Job, Password, ServerInfo, Session};
use crate::store::{Command, KeyHash, Replies, Step, Take};
use backlog::Backlog;
pub use keepalive::Keepalive;
use link::{Hangup, Link};
pub use memory::Pool;
use memory::Reservation;
pub use wait_queues::WaitQueues;

/// Once a transaction has taken this long, the input is read on, to learn what waits behind it.
const READ_AHEAD_DELAY: Duration = Duration::from_secs(1);

/// While memory is short, a client that holds some and does nothing for this long is dropped.
const STALL_MAX: Duration = Duration::from_secs(10);

/// What all connections share.
pub struct Context {
    pub backend: Backend,
    pub pool: Arc<Pool>,
    pub wait_queues: WaitQueues,
    pub keepalive: Keepalive,
    pub password: Option<Password>,
    /// Turns true when the server stops.
    pub stopping: watch::Receiver<bool>,
}

impl Context {
    fn server_info(&self) -> ServerInfo {
        ServerInfo {
            status: self.backend.status(),
            blocked_clients: self.wait_queues.clients(),
        }
    }
}

pub struct Connection {
    context: Arc<Context>,
    link: Link,
    /// `None` once no further request will be taken.
    framer: Option<Framer>,
    session: Session,
    backlog: Backlog,
    /// How much of the client's stream had arrived at the last timeout. The commands in it that
    /// need a majority fail at once, or each burst of them would take its own five seconds.
    overdue_bytes: u64,
    /// Up to here each command runs alone, to find the deletions in a burst that found no space.
    singly_bytes: u64,
}

impl Connection {
    pub fn new(context: Arc<Context>, stream: TcpStream, id: u64) -> Connection {
        Connection {
            link: Link::new(stream, Reservation::new(Arc::clone(&context.pool))),
            session: Session::new(id, context.password.clone()),
            context,
            framer: Some(Framer::default()),
            backlog: Backlog::default(),
            overdue_bytes: 0,
            singly_bytes: 0,
        }
    }

    pub async fn serve(mut self) {
        let last_reply = match self.handle_requests().await {
            Ok(()) => Bytes::new(),
            Err(Hangup::Socket(error)) => return tracing::debug!(%error, "a client is gone"),
            Err(cause) => {
                tracing::warn!(%cause, "dropping a client");
                // Otherwise it would pass for the reply to a command that may have run.
                if !self.backlog.is_empty() || !self.link.is_flushed() {
                    return;
                }
                reply::error(format!("OOM not applied: {cause}"))
            }
        };
        drop((self.session, self.backlog));
        self.link.close(&last_reply).await;
    }

    async fn handle_requests(&mut self) -> Result<(), Hangup> {
        self.context.keepalive.enable(self.link.socket())?;
        let mut stopping = self.context.stopping.clone();
        let mut stopped = pin!(stopping.wait_for(|&it| it));
        let mut is_stopped = false;
        loop {
            self.parse();
            (self.link).account(self.backlog.held_bytes() + self.session.held_bytes())?;
            let idle = self.backlog.is_empty();
            if !idle && self.link.has_room_for_replies() {
                self.serve_front().await?;
                self.link.flush_and_yield().await?;
                continue;
            }
            let read = self.framer.is_some() && !self.link.input_ended() && !is_stopped;
            if idle && !read && self.link.is_flushed() {
                return Ok(());
            }
            let holds_memory = !self.link.reservation().is_empty();
            tokio::select! {
                biased;
                pumped = self.link.pump(idle && read) => pumped?,
                _ = &mut stopped, if !is_stopped => is_stopped = true,
                () = async { sleep(STALL_MAX).await }, if holds_memory => {
                    if self.link.reservation().is_tight() {
                        return Err(Hangup::Memory);
                    }
                }
            }
        }
    }

    /// Moves complete requests from the input to the backlog, while it has room.
    fn parse(&mut self) {
        while let Some(framer) = &mut self.framer
            && !self.backlog.is_full()
        {
            let (job, cost) = match framer.next(self.link.input()) {
                Ok(None)
                    if !self.session.is_authenticated()
                        && self.link.input().len() > UNAUTHENTICATED_BYTES_MAX =>
                {
                    let error = "NOAUTH Authentication required before so long a command.";
                    (Job::Close(reply::error(error)), Cost::default())
                }
                Ok(None) => return,
                Ok(Some(request)) => {
                    (self.session).interpret(request, &|| self.context.server_info())
                }
                Err(error) => {
                    let error = reply::error(format!("ERR Protocol error: {error}"));
                    (Job::Close(error), Cost::default())
                }
            };
            if let Job::Close(_) = job {
                self.framer = None;
            }
            (self.backlog).push(job, cost, self.link.taken_bytes(), self.session.protocol());
        }
    }

    /// Brings the first job, at least, nearer to its reply.
    async fn serve_front(&mut self) -> Result<(), Hangup> {
        if self.backlog.begins_by(self.overdue_bytes) {
            let error = failure_reply(&Error::NotApplied(Cause::TimedOut));
            let reads_too = !self.context.backend.reads_locally();
            self.backlog.fail(self.overdue_bytes, reads_too, &error);
        }
        match self.backlog.front() {
            None | Some(Job::Reply(_) | Job::Close(_)) => {}
            Some(Job::Run(_)) => return self.run_burst().await,
            Some(Job::Block(take, wait)) => {
                let reply = self.take(take.clone(), *wait).await?;
                self.backlog.resolve(reply);
            }
            Some(Job::Watch(keys)) => {
                let reply = self.watch(keys.clone()).await?;
                self.backlog.resolve(reply);
            }
        }
        self.answer(&Replies::default());
        Ok(())
    }

    fn answer(&mut self, replies: &Replies) {
        self.backlog.answer(replies, |reply, protocol| {
            self.link.queue_reply(reply, protocol)
        });
    }

    async fn run_burst(&mut self) -> Result<(), Hangup> {
        let border = (self.backlog.front_position()).filter(|it| *it <= self.singly_bytes);
        let (steps, end) = self.backlog.burst(border.unwrap_or(self.overdue_bytes));
        let is_single = steps.len() == 1;
        let read_only = !steps.iter().any(Step::may_write);
        let outcome = match self.context.backend.try_read(&steps) {
            Some(replies) => Ok(replies),
            None => self.finish(self.context.backend.run(steps)).await?,
        };
        match outcome {
            Ok(replies) => self.answer(&replies),
            Err(Error::NotApplied(Cause::NoSpace)) if !is_single => self.singly_bytes = end,
            // The reads among failed writes stay in the backlog: they may need no majority.
            Err(error) => {
                let reply = self.note_failure(&error);
                self.backlog.fail(end, read_only, &reply);
            }
        }
        Ok(())
    }

    fn note_failure(&mut self, error: &Error) -> Bytes {
        if let Error::NotApplied(Cause::TimedOut) | Error::Unknown(Cause::TimedOut) = error {
            self.overdue_bytes = self.link.received_bytes();
        }
        failure_reply(error)
    }

    /// Waits for a transaction, and sends earlier replies meanwhile.
    async fn finish<T>(&mut self, mut pending: Pending<T>) -> Result<Result<T, Error>, Hangup> {
        let mut slow = pin!(sleep(READ_AHEAD_DELAY));
        let mut is_slow = false;
        loop {
            let read = is_slow && self.link.has_room_to_read_ahead();
            tokio::select! {
                biased;
                result = &mut pending => return Ok(result),
                pumped = self.link.pump(read) => pumped?,
                () = &mut slow, if !is_slow => is_slow = true,
            }
        }
    }

    /// Runs a `WATCH`, and gives its reply.
    async fn watch(&mut self, keys: Vec<KeyHash>) -> Result<Bytes, Hangup> {
        Ok(match self.finish(self.context.backend.watch(keys)).await? {
            Ok(marks) => {
                self.session.confirm_watch(marks);
                reply::OK
            }
            Err(error) => self.note_failure(&error),
        })
    }

    /// Runs a blocking command, and gives its reply.
    async fn take(&mut self, take: Take, wait: Duration) -> Result<Bytes, Hangup> {
        let began = Instant::now();
        let attempt = vec![Step::One(Command::Take(take.clone()))];
        let attempt = self.context.backend.run(attempt);
        match self.finish(attempt).await? {
            Err(error) => return Ok(self.note_failure(&error)),
            Ok(replies) => {
                let reply = Bytes::from(replies.into_bytes());
                if reply != reply::NIL_ARRAY && reply != reply::NIL {
                    return Ok(reply);
                }
            }
        }
        let keepalive = self.context.keepalive;
        keepalive.limit_replies(self.link.socket(), true)?;
        let left = || wait.saturating_sub(began.elapsed());
        let reply = self.block(&take, left).await?;
        keepalive.limit_replies(self.link.socket(), false)?;
        Ok(reply)
    }

    /// The part of a blocking command that waits.
    async fn block(&mut self, take: &Take, left: impl Fn() -> Duration) -> Result<Bytes, Hangup> {
        let context = Arc::clone(&self.context);
        let waiter = context.wait_queues.join(&take.keys);
        let Ok(_front) = self
            .while_connected(timeout(left(), waiter.reach_front()))
            .await?
        else {
            return Ok(reply::NIL_ARRAY);
        };
        let mut pending = (context.backend).await_take(take.clone(), left());
        let outcome = self.while_connected(&mut pending).await;
        Ok(match outcome.inspect_err(|_| pending.cancel())? {
            Ok(replies) => replies.into_bytes().into(),
            Err(Error::NotApplied(Cause::StillWaiting)) => reply::NIL_ARRAY,
            Err(error) => self.note_failure(&error),
        })
    }

    /// Waits for `event` only as long as the client is there.
    async fn while_connected<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Hangup> {
        let mut event = pin!(event);
        loop {
            self.link.check_connected()?;
            // The end of the stream shows only after all that precedes it, so reading never pauses.
            tokio::select! {
                biased;
                pumped = self.link.pump(true) => pumped?,
                outcome = &mut event => return Ok(outcome),
            }
        }
    }
}
