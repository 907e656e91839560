//! Carrying out the scheduler's sentences on jobs and alarms that hold the core too long.

use rtsched_core::scheduler::{Holder, Sentence};

use super::Executive;
use crate::rt::record::Runner;

/// A step that the witness has been called about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Suspect {
    holder: Holder,
    seat: usize,
    /// Its job's number or its alarm's id.
    number: u64,
}

impl Executive {
    pub(super) fn police(&mut self) {
        match self.scheduler.police() {
            Some(Sentence::Cut(holder)) => self.cut(holder),
            Some(Sentence::CutIfBlocked(holder)) => {
                self.suspect = self.describe(holder);
                if let Some(suspect) = self.suspect {
                    self.witness.take_priority_of(&self.seats[suspect.seat]);
                    self.board.witness_bell.ring();
                }
            }
            None => self.enforce_stop_policy(),
        }
    }

    /// Called by the witness, which has got to run: a suspect that is still in its step is blocked.
    pub fn testify(&mut self) {
        let is_current = |suspect: &Suspect| self.describe(suspect.holder) == Some(*suspect);
        if let Some(suspect) = self.suspect.filter(is_current).filter(|_| self.halt.is_none()) {
            self.catch_up();
            self.cut(suspect.holder);
            self.board.supervisor_bell.ring();
        }
        self.suspect = None;
    }

    /// The step that `holder` is in. There is none if its thread is woken and has not yet run.
    fn describe(&self, holder: Holder) -> Option<Suspect> {
        let (runner, number) = match holder {
            Holder::Job(set) => {
                let job = Some(self.scheduler.job(set)).filter(|_| self.begun[set])?;
                (Runner::Task(job.rank), job.number)
            }
            Holder::Alarm => {
                let head = self.queue.front().filter(|head| head.begun)?;
                (Runner::Alarm { id: head.id, handler: head.handler }, head.id)
            }
        };
        let seat = self.seat_of_runner(runner);
        // One that has been demoted meanwhile is no longer ahead of the witness.
        (!self.seats[seat].is_demoted()).then_some(Suspect { holder, seat, number })
    }

    fn cut(&mut self, holder: Holder) {
        match holder {
            Holder::Job(set) => self.cut_job(set),
            Holder::Alarm => self.cut_alarm(),
        }
    }
}
