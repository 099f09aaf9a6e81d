//! Giving up a request that no replica can finish.

use htr_tob::{Member, Slot};

use super::error::AdminError;
use super::operator::Admin;
use super::wire::Call;
use crate::format::upgrade::{Fate, Position, SkipStep};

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
        let step = |member: &Member, step| self.ask::<Fate>(member, &Call::Skip(*position, step));
        let round = |it| Result::<Vec<_>, _>::from_iter(members.iter().map(|m| step(m, it)));

        let mut fates = round(SkipStep::Ask)?;
        if fates.iter().all(|it| *it == Fate::Unfinished) {
            fates = round(SkipStep::Hold)?;
        }
        // A skip anywhere shows that all members once held the request back.
        if !fates.contains(&Fate::Skipped)
            && let Some(member) = fates.iter().position(|it| *it != Fate::Unfinished)
        {
            round(SkipStep::Release)?;
            let advice = match fates[member] {
                Fate::Finished => {
                    "That replica holds the data: restart those that cannot finish it with empty \
                     folders, one at a time"
                }
                _ => "Wait for it, or start the program that finished it before the restart",
            };
            return Err(AdminError::Refused(format!(
                "replica {} has finished the request, so it may have been acknowledged. {advice}",
                members[member].id
            )));
        }
        round(SkipStep::Skip).map(|_| name.clone())
    }
}
