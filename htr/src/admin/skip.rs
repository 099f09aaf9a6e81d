//! Skipping a request that hangs or crashes on every replica.

use std::time::{Duration, Instant};

use htr_tob::Slot;

use super::error::AdminError;
use super::operator::Admin;
use super::wire::Call;
use crate::format::upgrade::{Fate, Position, SkipStep};

/// Members notice a hang at slightly different times, so one that has not yet is given this long.
const CATCH_UP_MAX: Duration = Duration::from_secs(5);
const ASK_GAP: Duration = Duration::from_millis(100);

/// Takes the rounds of a skip. `step` asks one of so many `members`. Returns the member that
/// forbids the skip, if any, with its answer.
pub fn skip_on_all<E>(
    members: usize,
    mut step: impl FnMut(usize, SkipStep) -> Result<Fate, E>,
) -> Result<Option<(usize, Fate)>, E> {
    let mut round = |it| Result::<Vec<_>, _>::from_iter((0..members).map(|id| step(id, it)));
    let mut fates = round(SkipStep::Ask)?;
    if fates.iter().all(|it| *it == Fate::Unfinished) {
        fates = round(SkipStep::Hold)?;
    }
    // A skip anywhere shows that all members once held the request back.
    if !fates.contains(&Fate::Skipped)
        && let Some(member) = fates.iter().position(|it| *it != Fate::Unfinished)
    {
        round(SkipStep::Release)?;
        return Ok(Some((member, fates[member])));
    }
    round(SkipStep::Skip).map(|_| None)
}

impl Admin {
    /// Gives up the request that hangs, or is held back, in `slot`, and returns the name of its
    /// transaction. Every other commit stays, and its caller is told that it was cancelled.
    ///
    /// Every member must answer, since one that is away might have finished the request. If the
    /// call fails half way, make it again.
    pub fn skip(&self, slot: Slot) -> Result<String, AdminError> {
        let members = self.members()?;
        let mut stalled = Vec::new();
        for member in &members {
            stalled.extend(self.ask::<Option<(Position, String)>>(member, &Call::Stalled)?);
        }
        let Some((position, name)) = stalled.iter().filter(|it| it.0.slot == slot).min() else {
            let hint =
                (stalled.first()).map_or("".into(), |it| format!("; one is in slot {}", it.0.slot));
            let reason = format!("no request hangs or is held back in slot {slot}{hint}");
            return Err(AdminError::Refused(reason));
        };
        let began = Instant::now();
        let refusal = skip_on_all(members.len(), |member, step| {
            loop {
                let fate = self.ask(&members[member], &Call::Skip(*position, step))?;
                if fate != Fate::Unreached || began.elapsed() > CATCH_UP_MAX {
                    return Ok::<_, AdminError>(fate);
                }
                std::thread::sleep(ASK_GAP);
            }
        })?;
        let Some((member, fate)) = refusal else {
            return Ok(name.clone());
        };
        let reason = match fate {
            Fate::Unreached => {
                "has not run the request, so it is not known whether it can finish it. Try again \
                 once `status` names the request for that replica too. If it has a new program, \
                 give it the previous one. If it cannot catch up, restart it with an empty folder: \
                 the replica that names the request holds all the data"
            }
            Fate::Finished => {
                "has finished the request, so it may have been acknowledged. That replica holds \
                 the data: restart those that cannot finish it with empty folders, one at a time"
            }
            _ => {
                "has finished the request, so it may have been acknowledged. Wait for it, or \
                 start the program that finished it before the restart"
            }
        };
        let id = members[member].id;
        Err(AdminError::Refused(format!("replica {id} {reason}")))
    }
}
