//! One run of a subscribed query, as the body of a request.

use std::sync::{Arc, Weak};

use htr_stm_core::Clock;

use super::Subscriptions;
use super::table::{Evaluation, GroupId, MemberId};
use crate::api::mailbox::{Sample, Subscriber};
use crate::api::pending::Interest;
use crate::api::transaction::Access;
use crate::request::body::Body;
use crate::request::end::{End, RunResult, Sink, Verdict};
use crate::request::live_query::LiveQuery;

/// A query that reads more objects and ranges is taken to read them all. This bounds the time for
/// which a worker keeps the applier out of the table.
const READS_MAX: usize = 4096;

pub(super) enum Purpose {
    /// The first run of a new subscription, under its caller's options.
    Join(MemberId, Arc<dyn Subscriber>),
    /// A later run, which equal subscriptions share.
    Refresh(GroupId),
}

pub(super) struct Run<S> {
    /// Weak, because the subscriptions own the scheduler that holds this request.
    pub(super) subscriptions: Weak<Subscriptions<S>>,
    pub(super) query: LiveQuery<S>,
    pub(super) purpose: Purpose,
    pub(super) result_bytes_max: usize,
    pub(super) evaluation: Option<Evaluation>,
}

impl<S> Body<S> for Run<S> {
    fn run(&mut self, state: &S, access: Access<'_, '_>) -> End {
        let Access::Read(view) = access else {
            unreachable!("the handle suits the kind")
        };
        let mut result = Vec::new();
        let sink = Sink::Encoded {
            buffer: &mut result,
            max_bytes: self.result_bytes_max,
        };
        let (end, read_set) = view.record(READS_MAX, |view| self.query.run(state, view, sink));
        let (clock, bytes) = (view.clock(), result.into());
        let (sample, read_set) = (Sample { clock, bytes }, Arc::new(read_set));
        self.evaluation = Some(Evaluation { sample, read_set });
        end
    }

    fn arguments(&self) -> &[u8] {
        &self.query.key.arguments
    }

    fn keep(&mut self, _: RunResult) {
        unreachable!("a query never reaches the log")
    }

    fn interest(&self) -> Interest {
        match &self.purpose {
            Purpose::Join(_, subscriber) if subscriber.is_gone() => Interest::Cancelled,
            _ => Interest::Waiting,
        }
    }

    fn finish(self: Box<Self>, verdict: Verdict, _: &dyn Fn() -> Clock) {
        let Some(subscriptions) = self.subscriptions.upgrade() else {
            return;
        };
        let (query, evaluation) = (self.query, self.evaluation);
        let outcome = verdict.map(|()| evaluation.expect("a finished run left its result"));
        match self.purpose {
            Purpose::Join(id, subscriber) => {
                let member = (id, &subscriber);
                let joined = outcome.and_then(|first| subscriptions.join(member, query, first));
                if let Err(error) = joined {
                    subscriber.offer(Err(error));
                }
            }
            Purpose::Refresh(id) => subscriptions.refreshed(id, outcome),
        }
        subscriptions.dispatch();
    }
}
