//! Overruns and misses: counting them, naming their cause, and going on without a late job.

use rtsched_core::model::{Body, OnOverrun};
use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MissCause;

use super::{Executive, Halt};
use crate::rt::body::Stepped;
use crate::rt::record::Fact;

/// The most releases that `catch-up` runs after one overrun.
const MAX_CATCH_UP: u64 = 8;

/// A job that was cut off. Its worker goes on as an ordinary thread, outside the schedule.
#[derive(Clone, Copy, Debug)]
pub(super) struct Late {
    /// The job that the worker is in: the one that was cut off, or one that it is catching up on.
    job: Job,
    /// The number of the one that was cut off.
    first: u64,
    /// The number of the last that is owed.
    owed_through: u64,
    miss_counted: bool,
}

impl Executive {
    /// Takes the current job of `set` out of the schedule. Its consumers see stale input.
    pub(super) fn cut_job(&mut self, set: usize) {
        let job = self.scheduler.job(set);
        let seat = self.seat_of[job.rank];
        self.seats[seat].set_demoted(true);
        self.late[seat] =
            Some(Late { job, first: job.number, owed_through: job.number, miss_counted: false });
        self.retire(set);
        self.count_overrun(&job, self.seats[seat].spent(), true);
    }

    /// Books the release of `job`, whose worker is still late.
    pub(super) fn pass_over(&mut self, seat: usize, job: &Job) {
        let Some(mut late) = self.late[seat] else { return };
        if !late.miss_counted && late.job.deadline <= self.now() {
            late.miss_counted = true;
            self.count_miss(&late.job, MissCause::Overrun);
        }
        let catches_up = self.board.plan.tasks()[job.rank].task.on_overrun == OnOverrun::CatchUp;
        let is_next = job.rank == late.job.rank && job.number == late.owed_through + 1;
        if catches_up && is_next && job.number <= late.first + MAX_CATCH_UP {
            late.owed_through = job.number;
        } else {
            self.count_skips(job.rank, job.number, 1);
        }
        self.late[seat] = Some(late);
    }

    /// The next job that a late worker must catch up on. With none left it rejoins the schedule.
    pub(super) fn owed_job(&mut self, seat: usize) -> Option<Job> {
        let late = self.late[seat].as_mut()?;
        let Job { rank, number, release, deadline } = late.job;
        if number == late.owed_through {
            self.late[seat] = None;
            self.seats[seat].set_demoted(false);
            return None;
        }
        let period = deadline - release;
        late.job = Job { rank, number: number + 1, release: deadline, deadline: deadline + period };
        late.miss_counted = false;
        Some(late.job)
    }

    /// Counts the overrun and the miss, if any, of a job that has ended.
    pub(super) fn judge_job(&mut self, job: &Job, stepped: Stepped, execution: Nanos) {
        let task = &self.board.plan.tasks()[job.rank].task;
        let late = self.late[self.seat_of[job.rank]];
        let was_cut = late.is_some_and(|late| late.first == job.number);
        // A job that a timer woke, and that was then interrupted, is measured with its wake-up. A
        // host that stops the machine can have the time booked to whatever was running.
        let plan = &self.board.plan;
        let padded = plan.has_timer(job.rank) && execution < stepped.end - stepped.start;
        let padding = (plan.machine().job_overhead + plan.machine().wake_ahead) * padded.into();
        let overran = execution > task.wcet + padding
            && task.body != Body::Burn
            && !self.stalled_since(stepped.start);
        if overran && !was_cut {
            self.count_overrun(job, execution, false);
        }
        if stepped.end > job.deadline && late.is_none_or(|late| !late.miss_counted) {
            let is_troubled = |&rank: &usize| self.troubled_at[rank] >= Some(job.release);
            let cause = if overran || late.is_some() {
                MissCause::Overrun
            } else if !self.stalled_since(job.release) && task.inputs.iter().any(is_troubled) {
                MissCause::LateProducer
            } else {
                MissCause::LateWakeup
            };
            self.count_miss(job, cause);
        }
    }

    /// Stops at once for a job that is past its budget and has the policy `stop`, rather than
    /// when it ends or the slack runs out.
    pub(super) fn enforce_stop_policy(&mut self) {
        for set in 0..self.begun.len() {
            let job = self.scheduler.job(set);
            let planned = &self.board.plan.tasks()[job.rank];
            let spent = self.seats[self.seat_of[job.rank]].spent();
            if self.begun[set]
                && planned.task.on_overrun == OnOverrun::Stop
                && planned.task.body != Body::Burn
                && spent > planned.budget
                && !self.stalled_since(job.release)
            {
                return self.count_overrun(&job, spent, false);
            }
        }
    }

    fn stalled_since(&self, instant: Instant) -> bool {
        self.stalled_at >= Some(instant)
    }

    fn count_overrun(&mut self, job: &Job, execution: Nanos, cut: bool) {
        let rank = job.rank;
        self.board.counters.tasks[rank].overruns.add(1);
        self.troubled_at[rank] = Some(self.now());
        self.record(Fact::Overrun { rank, job: job.number, execution, cut });
        if self.board.plan.tasks()[rank].task.on_overrun == OnOverrun::Stop {
            self.stop(Halt::Overrun(rank));
        }
    }

    fn count_miss(&mut self, job: &Job, cause: MissCause) {
        let counters = &self.board.counters.tasks[job.rank];
        match cause {
            MissCause::Overrun => counters.missed_by_overrun.add(1),
            MissCause::LateProducer => counters.missed_by_producer.add(1),
            MissCause::LateWakeup => counters.missed_by_wakeup.add(1),
        }
        if cause != MissCause::LateWakeup {
            self.troubled_at[job.rank] = Some(self.now());
        }
        self.record(Fact::Miss { rank: job.rank, job: job.number, cause });
    }
}
