//! How much of a read set its certification looks at, which is what it is charged for.
//!
//! The store stops at the first conflict and does not say where. So the keys are walked here once
//! more, against the clock of each key's last write. Verdicts are the store's alone.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};

use bench_hashtable::{Request, Scenario};
use htr::Clock;

/// A run of an update, and the clock of its snapshot.
#[derive(Clone, Copy)]
pub struct Run {
    pub request: Request,
    pub start: Clock,
}

struct Descriptor {
    run: Run,
    /// Found when the first replica comes to it, by the clock then: equal messages may be sent.
    lookups: Vec<(Clock, usize)>,
    deliveries_left: usize,
}

/// One for the whole cluster. It follows the replica that is furthest along.
pub struct Lookups {
    scenario: Scenario,
    replicas: usize,
    clock: Clock,
    written: Vec<u64>,
    /// The DU run that has just ended. If it is broadcast, that happens before any time passes.
    ended: Option<Run>,
    /// By the hash of the message.
    sent: HashMap<u64, Descriptor>,
}

fn hash(message: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    // The head has the clock, and the tail the updates. A checksum is quick for the rest.
    let end_bytes = message.len().min(16);
    hasher.write(&message[..end_bytes]);
    hasher.write(&message[message.len() - end_bytes..]);
    hasher.write_u32(crc32fast::hash(message));
    hasher.finish()
}

impl Lookups {
    pub fn new(scenario: &Scenario, replicas: usize) -> Self {
        Lookups {
            scenario: scenario.clone(),
            replicas,
            clock: Clock::default(),
            written: vec![0; scenario.size],
            ended: None,
            sent: HashMap::new(),
        }
    }

    pub fn ran_deferred(&mut self, run: Run) {
        self.ended = Some(run);
    }

    pub fn sent(&mut self, message: &[u8]) {
        if let Some(run) = self.ended.take() {
            let descriptor = self.sent.entry(hash(message)).or_insert(Descriptor {
                run,
                lookups: Vec::new(),
                deliveries_left: 0,
            });
            descriptor.deliveries_left += self.replicas;
        }
    }

    /// Notes the writes of a commit that follows `clock`, unless another replica has made it before.
    pub fn commit(&mut self, request: Request, clock: Clock) {
        if clock >= self.clock {
            self.clock = Clock(clock.0 + 1);
            let class = request.class(&self.scenario);
            for key in request.updates(class) {
                self.written[key] = self.clock.0;
            }
        }
    }

    /// The entries that a replica at `clock` looks up to certify this message.
    pub fn certify(&mut self, message: &[u8], clock: Clock) -> usize {
        let id = hash(message);
        let mut descriptor = self.sent.remove(&id).expect("a run sent it");
        let known = descriptor.lookups.iter().find(|(at, _)| *at == clock);
        let lookups = known.map(|(_, lookups)| *lookups).unwrap_or_else(|| {
            let lookups = self.walk(descriptor.run, clock);
            descriptor.lookups.push((clock, lookups));
            lookups
        });
        descriptor.deliveries_left -= 1;
        if descriptor.deliveries_left > 0 {
            self.sent.insert(id, descriptor);
        }
        lookups
    }

    fn walk(&mut self, Run { request, start }: Run, clock: Clock) -> usize {
        let class = request.class(&self.scenario);
        let mut keys = request.reads(class).chain(request.updates(class));
        let conflict = keys.position(|key| self.written[key] > start.0);
        let lookups = conflict.map_or(class.reads + class.updates, |before| before + 1);
        if conflict.is_none() {
            self.commit(request, clock);
        }
        lookups
    }
}
