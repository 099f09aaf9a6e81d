//! Who has subscribed to what, and which queries must run again.
//!
//! Subscriptions with the same type and arguments form a group, which has one read set and one run
//! at a time. A group cycles through three states. It is *watching* until a commit changes its read
//! set, *due* until its next run begins, and *running* until that run ends.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use htr_stm_core::{Clock, ReadSet, Watches, WriteSet};
use htr_tob::Time;

use crate::api::error::Cause;
use crate::api::limits::Limits;
use crate::api::mailbox::{Sample, Subscriber};
use crate::request::live_query::{LiveQuery, QueryKey};

/// At most so many runs are in the run queue or on a worker, so that a commit which touches every
/// subscription holds up no other request for long.
const RUNNING_MAX: usize = 16;

/// Waking the readers costs far more than a shared run, so a group rests one gap for so many members.
const MEMBERS_PER_GAP: usize = 10;
const GAPS_MAX: usize = 10;

/// Names a subscription within its replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MemberId(pub(super) u64);

/// Is taken from the member that began the group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupId(MemberId);

pub(super) type Audience = Vec<Arc<dyn Subscriber>>;

/// What one run of a query gave.
pub(super) struct Evaluation {
    pub(super) sample: Sample,
    pub(super) read_set: Arc<ReadSet>,
}

struct Member {
    subscriber: Arc<dyn Subscriber>,
    /// The clock of its first run, which met its options. A shared run may have begun before that.
    floor: Clock,
}

struct Group<S> {
    query: LiveQuery<S>,
    members: BTreeMap<MemberId, Member>,
    last: Evaluation,
    /// It does not run again before this.
    rests_until: Time,
}

impl<S> Group<S> {
    fn size_bytes(&self) -> usize {
        size_bytes(&self.query, &self.last)
    }
}

fn size_bytes<S>(query: &LiveQuery<S>, last: &Evaluation) -> usize {
    query.key.arguments.len() + last.sample.bytes.len() + last.read_set.size_bytes()
}

/// What a new member has found.
pub(super) enum Joined {
    New(GroupId),
    /// An equal subscription, with its last result.
    Existing(Sample),
}

pub(super) struct Table<S> {
    limits: Limits,
    groups: BTreeMap<GroupId, Group<S>>,
    by_query: BTreeMap<QueryKey, GroupId>,
    members: BTreeMap<MemberId, GroupId>,
    size_bytes: usize,
    watches: Watches<GroupId>,
    due: BTreeSet<(Time, GroupId)>,
    /// A group that has ended stays here until its run does.
    running: BTreeSet<GroupId>,
}

impl<S> Table<S> {
    pub(super) fn new(limits: Limits) -> Self {
        Table {
            limits,
            groups: BTreeMap::new(),
            by_query: BTreeMap::new(),
            members: BTreeMap::new(),
            size_bytes: 0,
            watches: Watches::default(),
            due: BTreeSet::new(),
            running: BTreeSet::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.members.len()
    }

    /// Adds a member, whose query has had a first run of its own.
    pub(super) fn join(
        &mut self,
        (id, subscriber): (MemberId, &Arc<dyn Subscriber>),
        query: LiveQuery<S>,
        first: Evaluation,
    ) -> Result<Joined, Cause> {
        let subscriptions_max = self.limits.subscriptions_max;
        if self.members.len() >= subscriptions_max {
            return Err(Cause::TooManySubscriptions { subscriptions_max });
        }
        let (subscriber, floor) = (Arc::clone(subscriber), first.sample.clock);
        let member = Member { subscriber, floor };
        if let Some(&existing) = self.by_query.get(&query.key)
            && let Some(group) = self.groups.get_mut(&existing)
        {
            group.members.insert(id, member);
            self.members.insert(id, existing);
            return Ok(Joined::Existing(group.last.sample.clone()));
        }
        self.resize(0, size_bytes(&query, &first))?;
        let new = GroupId(id);
        self.members.insert(id, new);
        self.by_query.insert(query.key.clone(), new);
        self.watches.insert(new, &first.read_set);
        let group = Group {
            query,
            members: [(id, member)].into(),
            last: first,
            rests_until: Time::ZERO,
        };
        self.groups.insert(new, group);
        Ok(Joined::New(new))
    }

    /// Takes out a member, if it is one.
    pub(super) fn leave(&mut self, id: MemberId) -> Option<Arc<dyn Subscriber>> {
        let group = self.members.remove(&id)?;
        let members = &mut self.groups.get_mut(&group)?.members;
        let subscriber = members.remove(&id).map(|it| it.subscriber);
        if members.is_empty() {
            self.end(group);
        }
        subscriber
    }

    /// Makes the groups due that read one of `updates`. False if there was none.
    pub(super) fn mark_readers_of(&mut self, updates: &WriteSet) -> bool {
        let touched = self.watches.take_touched(updates);
        touched.iter().for_each(|&id| self.mark(id));
        !touched.is_empty()
    }

    pub(super) fn mark_all(&mut self) {
        Vec::from_iter(self.groups.keys().copied())
            .into_iter()
            .for_each(|id| self.mark(id));
    }

    /// A running group is left alone: the end of its run checks for what it has missed.
    pub(super) fn mark(&mut self, id: GroupId) {
        if let Some(group) = self.groups.get(&id).filter(|_| !self.running.contains(&id)) {
            self.due.insert((group.rests_until, id));
        }
    }

    /// When [`begin_run`](Self::begin_run) next has a group, unless a run ends first.
    pub(super) fn next_due(&self) -> Time {
        let first = self
            .due
            .first()
            .filter(|_| self.running.len() < RUNNING_MAX);
        first.map_or(Time::NEVER, |&(due, _)| due)
    }

    pub(super) fn begin_run(&mut self, now: Time) -> Option<(GroupId, LiveQuery<S>)> {
        if self.next_due() > now {
            return None;
        }
        let (_, id) = self.due.pop_first()?;
        self.running.insert(id);
        Some((id, self.groups[&id].query.clone()))
    }

    /// Keeps what a run gave, and says who must hear of it.
    pub(super) fn end_run(
        &mut self,
        id: GroupId,
        new: Evaluation,
        now: Time,
    ) -> Result<Audience, Cause> {
        let Some(mut group) = self.groups.remove(&id) else {
            self.running.remove(&id);
            return Ok(Vec::new());
        };
        let resized = self.resize(group.size_bytes(), size_bytes(&group.query, &new));
        if resized.is_ok() {
            self.watches.remove(id, &group.last.read_set);
            self.watches.insert(id, &new.read_set);
            self.running.remove(&id);
            let gaps = (group.members.len() / MEMBERS_PER_GAP).clamp(1, GAPS_MAX);
            let rest = self.limits.subscription_gap.saturating_mul(gaps as u32);
            (group.last, group.rests_until) = (new, now + rest);
        }
        let members = (group.members.values()).filter(|it| it.floor <= group.last.sample.clock);
        let audience = resized.map(|()| members.map(|it| Arc::clone(&it.subscriber)).collect());
        self.groups.insert(id, group);
        audience
    }

    /// Ends a group whose run has failed, and says who must hear of it.
    pub(super) fn fail_run(&mut self, id: GroupId) -> Audience {
        self.running.remove(&id);
        self.end(id)
    }

    pub(super) fn end_all(&mut self) -> Audience {
        let ids = Vec::from_iter(self.groups.keys().copied());
        ids.into_iter().flat_map(|id| self.end(id)).collect()
    }

    fn end(&mut self, id: GroupId) -> Audience {
        let Some(group) = self.groups.remove(&id) else {
            return Vec::new();
        };
        self.size_bytes -= group.size_bytes();
        self.by_query.remove(&group.query.key);
        self.watches.remove(id, &group.last.read_set);
        self.due.remove(&(group.rests_until, id));
        for member in group.members.keys() {
            self.members.remove(member);
        }
        group
            .members
            .into_values()
            .map(|it| it.subscriber)
            .collect()
    }

    fn resize(&mut self, old_bytes: usize, new_bytes: usize) -> Result<(), Cause> {
        let max_bytes = self.limits.subscription_bytes_max;
        let size_bytes = self.size_bytes - old_bytes + new_bytes;
        if size_bytes > max_bytes {
            return Err(Cause::SubscriptionsTooLarge { max_bytes });
        }
        self.size_bytes = size_bytes;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use htr_stm_core::{Schema, View};

    use super::*;
    use crate::api::mailbox::Publisher;
    use crate::api::transaction::{Query, marker};

    #[derive(serde::Serialize, serde::Deserialize)]
    struct Nothing;

    impl Query<()> for Nothing {
        const NAME: &str = "nothing";
        type Output = ();

        fn run(&self, (): &(), _: &mut View<'_>) {}
    }

    fn evaluation(clock: u64) -> Evaluation {
        let store = Schema::new().build().unwrap().store();
        let read_set = Arc::new(store.view().record(0, |_| ()).1);
        let (clock, bytes) = (Clock(clock), Arc::from([]));
        let sample = Sample { clock, bytes };
        Evaluation { sample, read_set }
    }

    /// It would get that result first if its own worker were slow to offer the newer one.
    #[test]
    fn a_newcomer_is_not_told_of_a_run_that_is_older_than_its_first() {
        let mut table = Table::new(Limits::default());
        let subscriber: Arc<dyn Subscriber> = Arc::new(Publisher(Arc::default()));
        for (member, clock) in [(0, 1), (1, 5)] {
            let query = LiveQuery::new::<marker::Query, Nothing>(&[]).unwrap();
            table
                .join((MemberId(member), &subscriber), query, evaluation(clock))
                .unwrap();
        }
        let mut told = |clock| {
            let audience = table.end_run(GroupId(MemberId(0)), evaluation(clock), Time::ZERO);
            audience.unwrap().len()
        };
        assert_eq!([told(3), told(5)], [1, 2]);
    }
}
