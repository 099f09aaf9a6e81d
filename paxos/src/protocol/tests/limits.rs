//! The log, the clock and the journal, and the bounds on what a frame may hold.

use super::*;
use crate::ChangeRefusal;
use crate::protocol::membership::MEMBERS_MAX;
use crate::protocol::message::{
    Chunk, Envelope, Hello, Promise, REPORT_SLOTS_MAX, Resume, SLOT_MAX,
};
use crate::protocol::record::Origin;

#[test]
fn a_snapshot_replaces_the_log_up_to_its_slot_and_nothing_after_it() {
    for slot in 3..=10 {
        let mut log = log(6, 2);
        log.put(Slot(8), entry(ballot(1, 1)));
        log.put(Slot(9), entry(ballot(1, 1)));
        log.skip_to(Slot(slot), ballot(2, 2));
        log.check_invariants().unwrap();
        assert_eq!((log.trimmed(), log.delivered()), (Slot(slot), Slot(slot)));
        assert_eq!(
            (log.decided(), log.decided_ballot()),
            (Slot(slot.max(6)), ballot(2, 2))
        );
        for at in 1..=10 {
            assert_eq!(
                log.get(Slot(at)).is_some(),
                at > slot && at != 7 && at != 10
            );
        }
    }
}

#[test]
fn a_page_takes_what_fits_and_at_least_one_entry() {
    let log = log(3, 0);
    for (bytes_max, count) in [(0, 1), (199, 1), (200, 2), (299, 2), (300, 3)] {
        let page = message::pack(log.closed_after(Slot(0)), bytes_max);
        assert_eq!((page.entries.len(), page.more), (count, count < 3));
    }
}

#[test]
fn a_chunk_lies_within_its_snapshot() {
    let end = |slot, offset, body: &[u8]| {
        let at = Resume { edition: 0, offset };
        Chunk {
            request: 0,
            slot,
            len_bytes: 5,
            at,
        }
        .end(body)
        .ok()
    };
    assert_eq!(end(SLOT_MAX, 3, b"ab"), Some(5));
    assert_eq!(end(Slot(1), 0, b"ab"), Some(2));
    assert_eq!(end(Slot(1), 4, b"ab"), None);
    assert_eq!(end(Slot(1), 0, b""), None);
    assert_eq!(end(SLOT_MAX.next(), 0, b"ab"), None);
}

#[test]
fn a_promise_reports_no_slot_far_past_the_decided_one() {
    for (ahead, is_sound) in [(REPORT_SLOTS_MAX, true), (REPORT_SLOTS_MAX + 1, false)] {
        let (ballot, decided) = (ballot(1, 1), Slot(5));
        let page = message::pack([(Slot(5 + ahead), &entry(ballot))].into_iter(), 0);
        let promise = Promise {
            ballot,
            after: decided,
            decided,
            entries: page.entries,
            more: false,
        };
        assert_eq!(promise.unpack(page.body).is_ok(), is_sound);
    }
}

#[test]
fn a_frame_that_contradicts_itself_is_refused() {
    let decodes = |cluster: Option<u64>, message: Message| {
        let envelope = Envelope {
            cluster: cluster.map(ClusterId),
            incarnation: Incarnation(1),
        };
        message::decode(postcard::to_stdvec(&(envelope, message)).unwrap().into()).is_ok()
    };
    let hello = Hello {
        members_checksum: 0,
        initial_snapshot: None,
        nonce: 0,
        attempt: None,
    };
    assert!(decodes(None, Message::Hello(hello)) && !decodes(Some(1), Message::Hello(hello)));
    assert!(!decodes(None, Message::Answered { request: 1 }));
    let kind = Some(Kind::Membership);
    assert!(!decodes(
        Some(1),
        Message::Accept(Accept {
            kind,
            ..heartbeat(ballot(1, 1), 1)
        })
    ));

    let mut doubled = voters(3);
    doubled.members[2].id = ReplicaId(1);
    let most = MEMBERS_MAX as u64;
    assert!(decodes(Some(1), Message::ConfirmRemoval(voters(most))));
    assert!(!decodes(Some(2), Message::ConfirmRemoval(voters(3))));
    for membership in [voters(0), voters(most + 1), doubled] {
        assert!(!Origin::Log(membership.clone()).belongs_to(&voters(3)));
        assert!(!decodes(
            Some(1),
            Message::Welcome {
                nonce: 0,
                membership
            }
        ));
    }
}

#[test]
fn a_snapshot_of_another_cluster_does_not_belong() {
    let ours = Membership {
        initial_snapshot: Some(7),
        ..voters(3)
    };
    assert!(Origin::Log(voters(2)).belongs_to(&ours) && Origin::Initial(7).belongs_to(&ours));
    assert!(
        !Origin::Log(Membership {
            cluster: ClusterId(2),
            ..voters(3)
        })
        .belongs_to(&ours)
    );
    assert!(!Origin::Initial(8).belongs_to(&ours));
}

#[test]
fn an_addition_keeps_to_the_limits_on_members_and_addresses() {
    let add = |count, address_bytes| {
        let member = crate::Member::new(ReplicaId(99), "a".repeat(address_bytes));
        joined(voters(count)).addition(&member).err()
    };
    assert_eq!(add(63, 259), None);
    assert_eq!(add(64, 1), Some(ChangeRefusal::TooManyMembers(64)));
    assert_eq!(add(3, 260), Some(ChangeRefusal::BadAddress));
    assert_eq!(add(3, 0), Some(ChangeRefusal::BadAddress));
}

#[test]
fn a_disk_is_hung_once_its_oldest_write_has_waited_for_the_timeout() {
    let mut cx = context(Durability::Disk, |_| {});
    wait(&mut cx, 5);
    let waited = ticks_until(&mut cx, |cx| {
        cx.journal.append(Slot(1), &entry(ballot(1, 1)), Slot(0));
        cx.journal.append(Slot(2), &entry(ballot(1, 1)), Slot(0));
        cx.journal.end_group(cx.clock.tick());
        cx.is_disk_hung()
    });
    assert_eq!((waited, cx.journal.unsynced_bytes()), (60, 61 * 200));
    sync(&mut cx);
    assert_eq!((cx.is_disk_hung(), cx.journal.unsynced_bytes()), (false, 0));
}

/// A leader of the first release may leave such an entry behind undecided slots.
#[test]
fn a_revived_change_does_not_undo_a_later_one() {
    let change = || joined(voters(3)).removal(ReplicaId(2), |_| true).unwrap();
    let later = Membership {
        slot: Slot(4),
        ..voters(4)
    };
    assert!(joined(voters(3)).outcome(Slot(5), change()).is_some());
    assert!(joined(later).outcome(Slot(5), change()).is_none());
}
