use super::*;
use crate::protocol::bootstrap::Bootstrap;
use crate::protocol::message::Hello;

struct Empty {
    cx: Context,
    peers: Peers,
    bootstrap: Bootstrap,
}

impl Empty {
    /// One of three first members.
    fn new(id: u64) -> Empty {
        let mut cx = Context::new(
            Time::ZERO,
            ReplicaId(id),
            Settings::default(),
            Durability::Memory,
            id,
        );
        let mut peers = Peers::new();
        peers.add_members(&cx, &voters(3));
        let bootstrap = Bootstrap::new(&mut cx, &[0, 1, 2].map(member), None, false).unwrap();
        Empty {
            cx,
            peers,
            bootstrap,
        }
    }

    fn hello(&mut self) -> Hello {
        self.bootstrap.say_hello(&mut self.cx, ReplicaId(9));
        match sent(&mut self.cx).pop() {
            Some((_, Message::Hello(hello))) => hello,
            other => panic!("{other:?}"),
        }
    }

    fn hear(&mut self, from: MemberIncarnation, hello: Hello) -> String {
        self.bootstrap
            .on_hello(&mut self.cx, &mut self.peers, from, hello);
        names(sent(&mut self.cx))
    }

    fn creates(&mut self) -> bool {
        self.bootstrap
            .flush(&mut self.cx, &mut self.peers, &voters(3))
            .is_some()
    }
}

#[test]
fn a_member_repeats_each_attempt_of_the_coordinator_once_and_with_a_new_nonce() {
    let (mut empty, theirs) = (Empty::new(1), Empty::new(0).hello());
    let before = empty.hello();
    assert_eq!(empty.hear(who(2), theirs), "");
    assert_eq!(empty.hear(who(0), theirs), "Hello>0");
    let after = empty.hello();
    assert_eq!(empty.hear(who(0), theirs), "");
    assert_eq!(after.attempt, theirs.attempt);
    assert!(
        empty.bootstrap.accepts_welcome(after.nonce)
            && !empty.bootstrap.accepts_welcome(before.nonce)
    );
}

#[test]
fn the_coordinator_starts_a_new_attempt_for_each_new_incarnation() {
    let mut empty = Empty::new(0);
    let repeat = |empty: &mut Empty, all: [MemberIncarnation; 2]| {
        let hello = empty.hello();
        all.into_iter().for_each(|from| _ = empty.hear(from, hello));
        empty.creates()
    };
    let wiped = MemberIncarnation {
        incarnation: Incarnation(9),
        ..who(2)
    };
    assert!(!repeat(&mut empty, [who(1), who(2)]));
    assert!(!repeat(&mut empty, [who(1), wiped]));
    assert!(repeat(&mut empty, [who(1), wiped]));

    let hello = empty.hello();
    empty.hear(who(7), hello);
    assert!(empty.creates(), "a stranger changes nothing");
    empty.hear(
        who(1),
        Hello {
            members_checksum: !hello.members_checksum,
            ..hello
        },
    );
    assert!(!empty.creates());
}
