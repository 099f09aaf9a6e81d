//! Becoming leader: a timer, a pre-vote that binds nobody, then phase 1 for all open slots at once.

mod candidate;
mod pre_vote;
mod timer;

pub use candidate::Candidate;
pub use pre_vote::PreCandidate;
pub use timer::ElectionTimer;
