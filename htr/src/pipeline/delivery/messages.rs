//! Dispatches each delivered message to the part that handles it.

use htr_tob::Batch;

use super::Delivery;
use super::completions::Next;
use super::stopwatch::Stopwatch;
use super::transactions::Call;
use crate::api::error::{Error, Failure};
use crate::api::oracle::Note;
use crate::format::catalogue::Edition;
use crate::format::codec::to_bytes;
use crate::format::message::{ANNOUNCEMENT_ROUND, Header};
use crate::format::upgrade::Announcement;
use crate::request::compatibility::Change;

impl<S> Delivery<S> {
    /// Applies the message at `self.position`. An SM request comes back, to be run.
    #[inline]
    pub(super) fn deliver_message<'m>(
        &mut self,
        batch: &Batch,
        message: &'m [u8],
        stopwatch: &mut Stopwatch,
    ) -> Result<Option<Call<'m, S>>, Failure> {
        let (edition, header, rest) = Header::decode(message).or(Err(Failure::UnknownMessage))?;
        let announcement = match header {
            Header::Report { round, .. } if round == ANNOUNCEMENT_ROUND && !rest.is_empty() => {
                Some(postcard::from_bytes(rest).or(Err(Failure::UnknownMessage))?)
            }
            _ => None,
        };
        if self.machine.in_force().is_none()
            && !matches!(announcement, Some(Announcement::Start(_)))
        {
            self.machine.assume_first_release()?;
            self.publish();
        }
        let ticket = match &header {
            Header::Descriptor(session) => session.map(|(ticket, _)| ticket),
            Header::Request(invocation) => invocation.session.map(|(ticket, _)| ticket),
            _ => {
                stopwatch.last = None;
                let delivered = self.deliver_other(batch, announcement, (header, rest));
                return delivered.map(|()| None);
            }
        };
        if !self.takes_effect(edition)? {
            return Ok(None);
        }
        if let Some(Err(answer)) = ticket.map(|ticket| self.machine.sessions.admit(ticket)) {
            self.completions.answer(self.position.index, answer);
            return Ok(None);
        }
        match header {
            Header::Request(invocation) => {
                self.begin_request(invocation, (message, rest), stopwatch)
            }
            Header::Descriptor(session) => self
                .certify((message, rest), session, stopwatch)
                .map(|()| None),
            _ => Ok(None),
        }
    }

    /// Whether a message that would change the state is applied here. One that was made for an
    /// earlier catalogue, or that falls into a hand-over, is void everywhere and runs again.
    #[inline]
    fn takes_effect(&mut self, edition: Edition) -> Result<bool, Failure> {
        if edition > self.machine.edition() {
            return Err(Failure::UnknownMessage);
        } else if edition < self.machine.edition() || self.upgrade.is_frozen() {
            (self.completions).complete(self.position.index, Next::RunAgain);
            return Ok(false);
        } else if self.machine.stuck.is_some() {
            self.pass_over();
            return Ok(false);
        }
        if self.progress.stopped_after().is_some() && self.machine.change() <= Change::Everyday {
            let failed =
                |error| Failure::Snapshot(format!("cannot write the data folder: {error}"));
            self.progress.resume_service().map_err(failed)?;
        }
        self.has_unsaved_commits = true;
        Ok(true)
    }

    fn deliver_announcement(&mut self, batch: &Batch, news: Announcement) -> Result<(), Failure> {
        match news {
            Announcement::AskTime(question) => self.hear_time(batch, question, None),
            Announcement::TellTime(question, wall) => self.hear_time(batch, question, Some(wall)),
            Announcement::Start(_) => {
                (self.pipeline.timekeeper.iter()).for_each(|it| it.survey.member_started());
            }
            Announcement::Poll(_) | Announcement::Answer(_) => {}
        }
        self.step_upgrade(|upgrade, machine, progress| {
            upgrade.on_announcement((machine, progress), batch, news)
        })
    }

    #[cold]
    fn deliver_other(
        &mut self,
        batch: &Batch,
        announcement: Option<Announcement>,
        (header, rest): (Header<'_>, &[u8]),
    ) -> Result<(), Failure> {
        if let Some(announcement) = announcement {
            return self.deliver_announcement(batch, announcement);
        }
        match header {
            Header::Switch(message) => self.step_upgrade(|upgrade, machine, _| {
                upgrade.on_message(machine, batch, (message, rest))
            })?,
            Header::Session(message) => {
                if self.takes_effect(self.machine.edition())? {
                    let sessions = &mut self.machine.sessions;
                    let answer = sessions.apply(message).map(|it| to_bytes(&it).into());
                    self.pipeline.applier_stats.lock().sessions = sessions.len();
                    let answer = answer.map_err(|cause| Box::new(Error::NotApplied(cause)));
                    self.completions.answer(self.position.index, answer);
                }
            }
            Header::Note(_) if batch.replayed() => {}
            Header::Note(bits) => {
                let own = batch.own().is_some();
                self.pipeline.consult(|oracle| oracle.hear(Note(bits), own));
            }
            Header::Compare { .. } if self.upgrade.is_frozen() || self.machine.stuck.is_some() => {}
            Header::Compare { round, voters } => {
                let writer = self.machine.writer();
                let (clock, digest) = (writer.clock(), writer.digest());
                if self.machine.comparisons.begin(round, voters, clock, digest) {
                    self.cancel_comparison();
                    if !batch.replayed() {
                        self.machine.comparisons.reported = Some(clock);
                    }
                    if !batch.replayed() && self.machine.is_exact() {
                        let report = (Header::Report { round, digest }, batch.slot());
                        (self.pipeline.outbox).send_notice_bytes(to_bytes(&report));
                    }
                } else {
                    self.machine.comparisons.pass_over(batch.slot(), round);
                }
            }
            Header::Report { .. } if !self.machine.is_exact() => {}
            Header::Report { round, digest } => {
                let comparisons = &mut self.machine.comparisons;
                let verdict = comparisons.report(round, batch.sender(), digest);
                if !batch.replayed() && batch.own().is_none() {
                    let begun = postcard::from_bytes(rest).ok();
                    comparisons.note_sender(batch.sender(), round, digest, begun);
                }
                let mut stats = self.pipeline.applier_stats.lock();
                stats.dispute = comparisons.dispute;
                stats.differing.clone_from(&comparisons.differing);
                drop(stats);
                verdict.map_err(|failure| self.blame(failure, batch))?;
            }
            Header::Descriptor(_) | Header::Request(_) | Header::Edition(_) => {
                return Err(Failure::UnknownMessage);
            }
        }
        Ok(())
    }

    /// Digests from an earlier run of the log say nothing of who holds the data today.
    fn blame(&mut self, failure: Failure, batch: &Batch) -> Failure {
        match failure {
            Failure::Diverged { after, through } if batch.replayed() => {
                Failure::ProgramChanged { after, through }
            }
            Failure::Diverged { .. } | Failure::Split { .. } if !batch.replayed() => {
                self.progress.forget_mark();
                failure
            }
            failure => failure,
        }
    }
}
