//! Bad bytes and misuse, and what the API promises about writes.

use std::time::{Duration, Instant};

use htr_paxos::sans_io::{
    DecodeError, Event, Output, Replica, Setup, SnapshotRequest, StartError, Write,
};
use htr_paxos::{Bytes, Durability, Fatal, Member, ProposeError, ReplicaId, Slot};

use crate::world::{World, member};

const ONE: ReplicaId = ReplicaId(1);
const TWO: ReplicaId = ReplicaId(2);

fn setup(id: ReplicaId, size: u64) -> Setup {
    Setup::new("test", id, (1..=size).map(ReplicaId).map(member))
}

fn start(setup: Setup, log: &[Vec<u8>]) -> Result<Replica, StartError> {
    Replica::start(setup, log, Instant::now())
}

/// A replica that nobody answers.
struct Lone {
    replica: Replica,
    log: Vec<Vec<u8>>,
    sent: Vec<Bytes>,
}

impl Lone {
    fn new(setup: Setup, log: Vec<Vec<u8>>) -> Lone {
        let (replica, sent) = (start(setup, &log).unwrap(), Vec::new());
        Lone { replica, log, sent }
    }

    /// The leader of a cluster of one.
    fn leader() -> Lone {
        let mut lone = Lone::new(setup(ONE, 1), Vec::new());
        lone.settle();
        lone
    }

    /// Runs until the replica asks for a write, or for 100 deadlines.
    fn next_write(&mut self) -> Option<Write> {
        for _ in 0..100 {
            let now = self.replica.deadline();
            while let Some(output) = self.replica.poll_output(now) {
                match output {
                    Output::Write(write) => return Some(write),
                    Output::Send { message, .. } => self.sent.push(message),
                    Output::Peers(_) => {}
                }
            }
        }
        None
    }

    fn persist(&mut self, write: Write) {
        self.log.push(write.to_bytes());
        self.replica.persisted(write).unwrap();
    }

    fn settle(&mut self) -> Vec<Event> {
        while let Some(write) = self.next_write() {
            self.persist(write);
        }
        std::iter::from_fn(|| self.replica.poll_event()).collect()
    }
}

/// It has decided the value "before", which the snapshot is to cover.
fn leader_asked_for_a_snapshot() -> (Lone, SnapshotRequest) {
    let mut leader = Lone::leader();
    leader.replica.propose("before").unwrap();
    leader.settle();
    leader.replica.request_snapshot();
    let Some(Event::TakeSnapshot(request)) = leader.settle().pop() else {
        panic!("no request");
    };
    (leader, request)
}

/// The bytes with one of them changed, under a right checksum.
fn resealed(bytes: &[u8], at: usize, byte: u8) -> Vec<u8> {
    let mut bytes = bytes[..bytes.len() - 4].to_vec();
    bytes[at] = byte;
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

#[test]
fn nothing_is_sent_or_decided_before_its_write_is_persisted() {
    let mut first = Lone::new(setup(ONE, 2), Vec::new());
    let write = first.next_write().unwrap();
    assert!(first.next_write().is_none() && first.sent.is_empty());
    first.persist(write);
    first.settle();
    assert!(!first.sent.is_empty());

    let mut leader = Lone::leader();
    leader.replica.propose("value").unwrap();
    let write = leader.next_write().unwrap();
    assert!(leader.settle().is_empty());
    leader.persist(write);
    assert!(matches!(leader.settle()[..], [Event::Decided { .. }]));
}

#[test]
fn a_dropped_write_stops_the_replica() {
    let mut leader = Lone::leader();
    leader.replica.propose("lost").unwrap();
    let write = leader.next_write();
    leader.replica.propose("behind it").unwrap();
    drop(write);
    assert!(leader.next_write().is_none());
    let events = Vec::from_iter((0..2).flat_map(|_| leader.settle()));
    assert!(matches!(events[..], [Event::Stopped(Fatal::Disk { .. })]));
    let refusal = leader.replica.propose("late");
    assert_eq!(refusal, Err(ProposeError::NotLeader { leader: None }));
}

#[test]
fn a_write_or_a_request_from_before_a_restart_is_refused() {
    let jobs = |lone: &mut Lone| {
        lone.replica.request_snapshot();
        let Some(Event::TakeSnapshot(request)) = lone.settle().pop() else {
            panic!("no request");
        };
        lone.replica.propose("value").unwrap();
        (lone.next_write().unwrap(), request)
    };
    let mut before = Lone::leader();
    let (old_write, old_request) = jobs(&mut before);
    let mut after = Lone::new(setup(ONE, 1), before.log);
    let (write, request) = jobs(&mut after);
    assert!(after.replica.persisted(old_write).is_err());
    assert!(after.replica.save_snapshot(old_request, "").is_err());
    assert!(after.settle().is_empty());
    after.persist(write);
    after.replica.save_snapshot(request, "").unwrap();
}

#[test]
fn a_checkpoint_alone_holds_the_snapshot_and_all_that_came_after_it() {
    let (mut leader, request) = leader_asked_for_a_snapshot();
    leader.replica.propose("after").unwrap();
    leader.settle();
    leader.replica.save_snapshot(request, "state").unwrap();
    let write = leader.next_write().unwrap();
    assert!(write.is_checkpoint());

    let events = Lone::new(setup(ONE, 1), vec![write.to_bytes()]).settle();
    assert!(matches!(
        &events[..],
        [Event::Restore { slot: Slot(1), state, .. }, Event::Decided { value, replayed: true, .. }]
            if state == "state" && value == "after"
    ));
}

/// The records of format 1 are never written again: every later version must start from them.
const FORMAT_1: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sans_io/format-1.bin");

#[test]
fn a_log_of_format_1_gives_its_snapshot_and_what_came_after_it() {
    let log = postcard::from_bytes(&std::fs::read(FORMAT_1).unwrap()).unwrap();
    let events = Lone::new(setup(ONE, 1), log).settle();
    assert!(matches!(
        &events[..],
        [Event::Restore { slot: Slot(1), state, .. }, Event::Decided { value, .. }]
            if state == "state" && value == "after"
    ));
}

#[test]
#[ignore = "it writes into the source tree"]
fn write_the_fixtures_of_the_sans_io_log() {
    let (mut leader, request) = leader_asked_for_a_snapshot();
    leader.replica.save_snapshot(request, "state").unwrap();
    leader.settle();
    leader.replica.propose("after").unwrap();
    leader.settle();
    let file = std::fs::File::create_new(FORMAT_1).expect("this format has no fixture yet");
    postcard::to_io(&leader.log, file).unwrap();
}

#[test]
fn damaged_and_stray_messages_are_refused_with_their_cause() {
    let mut sender = Lone::new(setup(ONE, 2), Vec::new());
    sender.settle();
    let message = sender.sent[0].to_vec();
    let receive = |setup, bytes: &[u8]| {
        let mut replica = start(setup, &[]).unwrap();
        replica.receive(Instant::now(), bytes.to_vec())
    };
    let refusal = |bytes: &[u8]| receive(setup(TWO, 2), bytes).unwrap_err();
    assert_eq!(receive(setup(TWO, 2), &message), Ok(()));
    for at in 0..message.len() {
        let mut changed = message.clone();
        changed[at] ^= 0x10;
        assert_eq!(refusal(&changed), DecodeError::Damaged);
        assert_eq!(refusal(&message[..at]), DecodeError::Damaged);
    }
    assert_eq!(
        refusal(&resealed(&message, 0, 2)),
        DecodeError::NewerFormat(2)
    );
    for malformed in [&resealed(&message, 22, 9), &sender.log[0]] {
        assert!(matches!(refusal(malformed), DecodeError::Malformed(_)));
    }
    let misdirected = receive(setup(ONE, 2), &message);
    assert_eq!(misdirected, Err(DecodeError::OtherReplica(TWO)));
    let stranger = Setup::new("other", TWO, [member(TWO)]);
    assert_eq!(receive(stranger, &message), Err(DecodeError::OtherCluster));
}

#[test]
fn a_log_that_is_damaged_incomplete_or_foreign_is_refused() {
    let mut leader = Lone::leader();
    leader.replica.propose("value").unwrap();
    leader.settle();
    let refusal = |edit: fn(&mut Vec<Vec<u8>>)| {
        let mut log = leader.log.clone();
        edit(&mut log);
        start(setup(ONE, 1), &log).unwrap_err().to_string()
    };
    assert!(
        refusal(|log| log[1][20] ^= 1).starts_with("record 1 of the log is refused: the checksum")
    );
    assert!(refusal(|log| log[1] = resealed(&log[1], 15, 9)).contains("does not decode"));
    assert!(refusal(|log| _ = log.remove(0)).starts_with("record 0 of the log is out of sequence"));
    assert!(refusal(|log| _ = log.remove(1)).starts_with("record 1 of the log is out of sequence"));
    assert!(refusal(|log| log.swap(1, 2)).contains("out of sequence"));
    assert!(refusal(|log| log.insert(1, log[1].clone())).starts_with("record 2 of"));
    let foreign = start(setup(TWO, 2), &leader.log).unwrap_err();
    assert!(foreign.to_string().ends_with("meant for replica 1"));
    let forgetful = start(setup(ONE, 1).durability(Durability::Memory), &leader.log);
    assert!(matches!(forgetful, Err(StartError::LogInMemoryMode)));
}

#[test]
fn a_log_that_was_put_back_stops_its_replica_and_is_not_used_again() {
    let mut world = World::new(0, 3, Durability::Disk);
    let run = |world: &mut World| {
        for _ in 0..200 {
            world.propose();
            world.step();
        }
        world.machines[&TWO].log.clone()
    };
    let old_copy = run(&mut world);
    run(&mut world);
    world.crash(TWO);
    let mut lone = Lone::new(setup(TWO, 3), old_copy);
    lone.settle();
    let now = world.now + Duration::from_millis(200);
    world.call(ONE, |witness| {
        while let Some(output) = witness.poll_output(now) {
            if let Output::Send { to: TWO, message } = output {
                lone.replica.receive(now, message).unwrap();
            }
        }
    });
    let write = lone.next_write().unwrap();
    assert!(lone.replica.poll_event().is_none());
    lone.persist(write);
    let events = lone.settle();
    assert!(matches!(
        events[..],
        [Event::Stopped(Fatal::RolledBack { .. })]
    ));
    let again = start(setup(TWO, 3), &lone.log);
    assert!(matches!(again, Err(StartError::Condemned(_))));
}

#[test]
fn impossible_members_are_refused() {
    let refusal = |setup| start(setup, &[]).unwrap_err();
    let of = |members: &[Member]| Setup::new("test", ONE, members.to_vec());
    assert!(matches!(refusal(setup(TWO, 1)), StartError::NotMember(TWO)));
    assert!(matches!(refusal(setup(ONE, 1).join()), StartError::NoVoter));
    assert!(matches!(
        refusal(setup(ONE, 65)),
        StartError::TooManyMembers(64)
    ));
    assert!(matches!(
        refusal(of(&[Member::learner(ONE, "a")])),
        StartError::NoVoter
    ));
    let twice = of(&[member(ONE), member(ONE)]);
    assert!(matches!(refusal(twice), StartError::DuplicateMember(ONE)));
}
