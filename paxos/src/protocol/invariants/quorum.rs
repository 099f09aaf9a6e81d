//! Who holds a ballot, and who makes a majority.

use crate::protocol::membership::{MemberIncarnation, Membership};
use crate::types::Ballot;

pub(super) fn holder(ballot: Ballot) -> MemberIncarnation {
    MemberIncarnation {
        id: ballot.leader,
        incarnation: ballot.incarnation,
    }
}

pub(super) fn is_majority(
    membership: &Membership,
    agrees: impl Fn(MemberIncarnation) -> bool,
) -> bool {
    let (ayes, noes) =
        membership
            .voters()
            .fold((0, 0), |(ayes, noes), voter| match agrees(voter) {
                true => (ayes + 1, noes),
                false => (ayes, noes + 1),
            });
    ayes > noes
}
