//! Beginning and ending jobs, and waking the thread whose turn it is.

use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};

use super::Executive;
use crate::rt::body::{Body, Ending, Stepped};
use crate::rt::record::Fact;

/// What a worker does next.
#[must_use]
pub enum Turn {
    Run(Job),
    /// Sleep on its own timer, until this release.
    Sleep(Instant),
    /// Wait for its bell.
    Wait,
}

/// Why a worker asks for its next turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Woken {
    /// It has just ended a job, or its timer has reached a release.
    Otherwise,
    /// Its timer is ahead of this release, whose job it may begin at once.
    Ahead(Instant),
    ByBell,
}

impl Executive {
    /// The next turn of the worker in `seat`, whose tasks have `bodies`.
    #[inline]
    pub fn next_turn(
        &mut self,
        seat: usize,
        bodies: &mut [Body],
        now: Instant,
        woken: Woken,
    ) -> Turn {
        self.scheduler.advance(now);
        let first = bodies[0].id;
        let turn = match self.halt {
            Some(_) => Turn::Wait,
            None => self.owed_job(seat).map_or_else(|| self.turn_of(seat, first, woken), Turn::Run),
        };
        match &turn {
            Turn::Run(job) => {
                // The wake-up is not the job's time. After a timer, latency matters more.
                if woken == Woken::ByBell {
                    self.seats[seat].own_lap(now);
                }
                let body = &mut bodies[job.rank - first];
                self.edges.collect(job, &mut body.ports);
                self.seats[seat].enter(body.id, body.guest());
            }
            Turn::Sleep(_) | Turn::Wait => self.dispatch(),
        }
        self.note_runner();
        turn
    }

    fn turn_of(&mut self, seat: usize, first_rank: usize, woken: Woken) -> Turn {
        let plan = &self.board.plan;
        let index = plan.tasks()[first_rank].set;
        let job = self.live_job(index);
        let is_mine = self.seat_of[job.rank] == seat;
        let is_due =
            is_mine && (woken == Woken::Ahead(job.release) || self.scheduler.may_start(index));
        if is_due && job.release < self.end {
            self.begun[index] = true;
            return Turn::Run(job);
        }
        // One timer serves all sets that are released together, so that the first task does not
        // start behind the wake-ups of all the others.
        let release = if is_mine { job.release } else { job.deadline };
        let has_timer = plan.has_timer(first_rank);
        if has_timer && release > self.now() && release < self.end {
            Turn::Sleep(release)
        } else {
            Turn::Wait
        }
    }

    pub fn end_job(&mut self, job: &Job, body: &Body, stepped: Stepped) {
        let (seat, set) = (self.seat_of[job.rank], self.board.plan.tasks()[job.rank].set);
        self.scheduler.advance(stepped.end);
        let used = self.seats[seat].own_lap(stepped.end);
        // Each is at least the body's own CPU time: one has the wake-up in it, one any preemption.
        let execution = (self.seats[seat].spent() - stepped.spun).min(stepped.end - stepped.start);
        self.seats[seat].leave();
        if self.halt.is_some() {
            return;
        }
        if stepped.ending == Ending::Returned(0) {
            self.edges.deliver(job, &body.ports);
        }
        self.count_job(job, stepped, execution);
        self.last_job_end = stepped.end;
        if self.late[seat].is_none() {
            self.scheduler.charge_job(set, used);
            self.retire(set);
            self.reconsider_alarm();
        }
    }

    fn count_job(&mut self, job: &Job, stepped: Stepped, execution: Nanos) {
        if stepped.ending == Ending::Absent {
            return self.count_skips(job.rank, job.number, 1);
        }
        let (counters, latency) =
            (&self.board.counters.tasks[job.rank], stepped.start - job.release);
        counters.jobs.add(1);
        counters.failures.add((stepped.ending != Ending::Returned(0)).into());
        counters.last_execution.set(execution.0);
        counters.max_execution.raise_to(execution.0);
        counters.max_latency.raise_to(latency.0);
        self.record(Fact::Latency { rank: job.rank, latency });
        self.judge_job(job, stepped, execution);
    }

    pub(super) fn retire(&mut self, set: usize) {
        self.begun[set] = false;
        self.scheduler.finish_job(set);
    }

    /// Wakes the thread of every job that may start.
    pub(super) fn dispatch(&mut self) {
        for set in 0..self.begun.len() {
            while !self.begun[set] && self.halt.is_none() {
                let job = self.live_job(set);
                if job.release > self.now()
                    || job.release >= self.end
                    || !self.scheduler.may_start(set)
                {
                    break;
                }
                let seat = self.seat_of[job.rank];
                if self.late[seat].is_none() {
                    self.board.bells[seat].ring();
                    break;
                }
                self.pass_over(seat, &job);
                self.retire(set);
            }
        }
    }

    /// The current job of `set`, which has not begun, once any lost releases have been skipped.
    fn live_job(&mut self, set: usize) -> Job {
        let job = self.scheduler.job(set);
        if self.now() < job.deadline {
            return job;
        }
        if let Some(lost) = self.scheduler.skip_lost(set) {
            for rank in self.board.plan.sets()[set].ranks.clone() {
                self.count_skips(rank, lost.start, lost.end - lost.start);
            }
        }
        self.scheduler.job(set)
    }

    pub(super) fn count_skips(&mut self, rank: usize, job: u64, count: u64) {
        self.board.counters.tasks[rank].skipped.add(count);
        self.record(Fact::Skip { rank, job, count });
    }

    pub(super) fn charge_jobs(&mut self) {
        for set in (0..self.begun.len()).filter(|&set| self.begun[set]) {
            let seat = self.seat_of[self.scheduler.job(set).rank];
            self.scheduler.charge_job(set, self.seats[seat].lap());
        }
    }
}
