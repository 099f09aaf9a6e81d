//! Becoming leader: a timer, a pre-vote that binds nobody, then phase 1 for all open slots at once.

mod candidate;
mod pre_vote;
mod slow_leader;
mod timer;

pub use candidate::Candidate;
pub use pre_vote::PreCandidate;
pub use slow_leader::LeaderWatch;
pub use timer::ElectionTimer;
