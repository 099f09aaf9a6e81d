//! The records and the messages of the sans-IO Paxos.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use htr_paxos::sans_io::{Event, Output, Replica, Setup};
use htr_paxos::{Bytes, Member, ReplicaId};

use super::Door;
use super::input::{join, sealed, split};

pub const DOORS: &[Door] = &[
    Door {
        name: "records",
        seeds: || vec![join(&STORY.records)],
        check: |input| {
            let records = Vec::from_iter(split(input).into_iter().map(sealed));
            Machine::start(0, records).is_some_and(Machine::goes_on)
        },
    },
    Door {
        name: "messages",
        seeds: || vec![join(&STORY.messages)],
        check: |input| {
            let (mut machine, mut is_taken) = (Machine::start(1, Vec::new()).unwrap(), true);
            for message in split(input) {
                is_taken &= machine
                    .replica
                    .receive(machine.now, sealed(message))
                    .is_ok();
                machine.work();
            }
            is_taken && machine.goes_on()
        },
    },
];

const STEP: Duration = Duration::from_millis(40);
const CHECKSUM_BYTES: usize = 4;

/// The log of one member and the messages to the other, each without its checksum.
struct Story {
    records: Vec<Vec<u8>>,
    messages: Vec<Vec<u8>>,
}

static STORY: LazyLock<Story> = LazyLock::new(|| {
    let mut machines = [0, 1].map(|id| Machine::start(id, Vec::new()).unwrap());
    let (unsealed, mut messages) = (|it: &[u8]| it[..it.len() - CHECKSUM_BYTES].to_vec(), vec![]);
    for step in 0..30 {
        for (from, to) in [(0, 1), (1, 0)] {
            let _ = machines[from].replica.propose("value");
            if step == 20 {
                machines[from].replica.request_snapshot();
            }
            machines[from].work();
            while let Some(message) = machines[from].sent.pop_front() {
                messages.extend((to == 1).then(|| unsealed(&message)));
                machines[to]
                    .replica
                    .receive(machines[to].now, message)
                    .unwrap();
            }
        }
    }
    assert!(machines[0].replica.status().snapshot.is_some());
    let records = machines[0].log.iter().map(|it| unsealed(it)).collect();
    Story { records, messages }
});

struct Machine {
    id: u64,
    replica: Replica,
    now: Instant,
    log: Vec<Vec<u8>>,
    sent: VecDeque<Bytes>,
    has_stopped: bool,
}

impl Machine {
    fn start(id: u64, log: Vec<Vec<u8>>) -> Option<Machine> {
        let members = [0, 1].map(|id| Member::new(ReplicaId(id), format!("node-{id}")));
        let (setup, now) = (Setup::new("test", ReplicaId(id), members), Instant::now());
        Some(Machine {
            id,
            replica: Replica::start(setup.seed(id), &log, now).ok()?,
            now,
            log,
            sent: VecDeque::new(),
            has_stopped: false,
        })
    }

    fn work(&mut self) {
        self.now += STEP;
        while let Some(output) = self.replica.poll_output(self.now) {
            match output {
                Output::Send { message, .. } => self.sent.push_back(message),
                Output::Write(write) => {
                    self.log.push(write.to_bytes());
                    self.replica.persisted(write).unwrap();
                }
                Output::Peers(_) => {}
            }
        }
        while let Some(event) = self.replica.poll_event() {
            match event {
                Event::TakeSnapshot(it) => self.replica.save_snapshot(it, "state").unwrap(),
                Event::Stopped(_) => self.has_stopped = true,
                _ => {}
            }
        }
    }

    /// Whether it runs past an election timeout, and then starts again from its log.
    fn goes_on(mut self) -> bool {
        (0..25).for_each(|_| self.work());
        !self.has_stopped && Machine::start(self.id, self.log).is_some()
    }
}
