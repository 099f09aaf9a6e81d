//! Subscribers, local and remote, and the check of what they are told.

use htr::sans_io::{Submission, decode_answer};
use htr::{Cause, Clock, Error, Options};

use super::check::{History, Verdict, ensure, violation};
use super::coverage::Path;
use super::event::MachineId;
use super::requests::Caller;
use super::workload::{ReadOp, Version, Watch};
use super::world::World;

/// How many subscriptions one caller holds.
const HELD_MAX: usize = 4;

/// What one subscription reads, and what it has been told.
#[derive(Debug)]
pub struct Subscriber {
    ops: Vec<ReadOp>,
    /// Its next result may come from no older state.
    floor: Version,
    last: Option<Vec<u64>>,
    /// The client's connection that gave the last result.
    serial: u32,
}

impl Subscriber {
    fn told(&mut self, history: &History, clock: Clock, result: Vec<u64>) -> Verdict {
        let version = clock.0 as Version;
        ensure!(
            version >= self.floor,
            Subscription,
            "{self:?} goes back to version {version}"
        );
        let expected = history.read_at(&self.ops, version);
        ensure!(
            expected.as_ref() == Some(&result),
            Subscription,
            "{self:?} gets {result:?} at version {version}, which gives {expected:?}"
        );
        (self.floor, self.last) = (version, Some(result));
        Ok(())
    }

    fn ended(&self, caller: Caller, error: &Error) -> Verdict {
        match (caller, error) {
            (_, Error::NotApplied(_)) if self.last.is_none() => Ok(()),
            (Caller::Local(_), Error::NotApplied(Cause::Stopped(_)))
            | (Caller::Remote(_), Error::NotApplied(Cause::Cancelled)) => Ok(()),
            _ => Err(violation!(Subscription, "{self:?} ends: {error}")),
        }
    }
}

impl World {
    /// Has a caller subscribe, and drop its oldest subscription if it has enough.
    pub fn subscribe(&mut self, caller: Caller) {
        let len = self.rng.u8(1..=2);
        let ops = Vec::from_iter((0..len).map(|_| self.plan.mix.read(&mut self.rng)));
        let (options, floor) = match self.rng.bool() {
            true => (
                Options::new().linearizable(),
                self.observer.history(|it| it.version()),
            ),
            false => (Options::new(), 0),
        };
        self.observer
            .note(format_args!("{caller:?} subscribes to {ops:?}"));
        let watch = Watch::new(&ops);
        let mut subscriber = Subscriber {
            ops,
            floor,
            last: None,
            serial: 0,
        };
        match caller {
            Caller::Local(id) if self.is_paused(id) => {}
            Caller::Local(id) => {
                let Some(process) = &mut self.machines[id].process else {
                    return;
                };
                subscriber.floor = floor.max(process.version_at_start);
                let subscription = process.replica.with(options).subscribe(watch);
                process.subscribers.push((subscription, subscriber));
                if process.subscribers.len() > HELD_MAX {
                    drop(process.subscribers.remove(0));
                }
                self.wake_workers(id);
                self.after_replica(id);
            }
            Caller::Remote(number) => {
                let client = &mut self.clients[number];
                subscriber.floor = floor.max(client.seen);
                let submission = Submission::new(watch, options).expect("reads are plain data");
                let id = client.logic.subscribe(self.queue.now(), submission);
                client.subscribers.insert(id, subscriber);
                if let Some(&oldest) = client.subscribers.keys().nth_back(HELD_MAX) {
                    client.logic.unsubscribe(oldest);
                }
                self.drive_client(number);
            }
        }
    }

    pub fn collect_local_changes(&mut self, id: MachineId) {
        let (process, observer) = (self.machines[id].process.as_mut(), &self.observer);
        let Some(process) = process.filter(|it| !it.application.has_crashed()) else {
            return;
        };
        process
            .subscribers
            .retain_mut(|(subscription, subscriber)| {
                while let Some(news) = subscription.take_ready() {
                    let (clock, is_change) = (subscription.clock(), subscriber.last.is_some());
                    observer.note(format_args!(
                        "r{id}: {subscriber:?} gets {news:?} at {clock}"
                    ));
                    match news {
                        Ok(result) => {
                            observer.reach_if(is_change, Path::SubscriptionChanged);
                            observer
                                .check(observer.history(|it| subscriber.told(it, clock, result)));
                        }
                        Err(error) => {
                            observer.check(subscriber.ended(Caller::Local(id), &error));
                            return false;
                        }
                    }
                }
                true
            });
    }

    pub fn collect_remote_changes(&mut self, number: usize) {
        let (client, observer) = (&mut self.clients[number], &self.observer);
        while let Some((id, clock, answer)) = client.logic.poll_change() {
            let subscriber = client.subscribers.get_mut(&id);
            let subscriber = subscriber.expect("nothing follows a subscription's end");
            let news = decode_answer(answer);
            observer.note(format_args!(
                "c{number}: {subscriber:?} gets {news:?} at {clock}"
            ));
            match news {
                Ok(result) => {
                    let has_moved = subscriber.last.is_some() && subscriber.serial != client.serial;
                    observer.reach_if(has_moved, Path::SubscriptionMoved);
                    observer.check(observer.history(|it| subscriber.told(it, clock, result)));
                    subscriber.serial = client.serial;
                    client.seen = client.seen.max(clock.0 as Version);
                }
                Err(error) => {
                    observer.check(subscriber.ended(Caller::Remote(number), &error));
                    client.subscribers.remove(&id);
                }
            }
        }
    }

    /// A subscriber, of a client or on one of `members`, that lacks the latest result.
    pub fn stale_subscriber(&self, members: &[MachineId]) -> Option<String> {
        let processes = self.processes().filter(|(id, _)| members.contains(id));
        let local = processes.flat_map(|(_, it)| it.subscribers.iter().map(|it| &it.1));
        let mut all = local.chain(self.clients.iter().flat_map(|it| it.subscribers.values()));
        self.observer.history(|history| {
            let stale = all.find(|it| it.last != history.read_at(&it.ops, history.version()))?;
            Some(format!("{stale:?} lacks the latest result"))
        })
    }
}
