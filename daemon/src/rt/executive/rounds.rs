//! One round of the supervisor.

use std::sync::atomic::Ordering::Relaxed;

use rtsched_core::{Instant, Nanos};

use super::{Executive, Halt};
use crate::rt::record::Fact;

/// The longest between rounds, and so the longest stall that can go unseen.
const LONGEST_PAUSE: Nanos = Nanos::millis(10);
/// The shortest, so that the threads below always get something done in between.
const SHORTEST_PAUSE: Nanos = Nanos::micros(20);
/// No smaller delay counts as a stall, however small the margin.
const SHORTEST_STALL: Nanos = Nanos::micros(100);

impl Executive {
    /// Does whatever is due, and returns when to come back; `None` once the executive has stopped.
    pub fn round(&mut self) -> Option<Instant> {
        if self.halt.is_none() {
            self.take_stock();
            self.police();
            self.dispatch();
        }
        if self.now() >= self.end {
            self.stop(Halt::Asked);
        }
        if self.halt.is_some() {
            return None;
        }
        let placement = self.place_alarm();
        self.note_runner();
        self.restore_intake();
        self.feel_pulse();
        Some(self.plan_round(placement.expiry()))
    }

    /// Fixes the next round, at `latest`. The first needs none before it, and so the supervisor is
    /// not in the way of the first release.
    pub fn plan_round(&mut self, latest: Instant) -> Instant {
        let due = [latest, self.scheduler.next_inspection(), self.orphaned_release()];
        let due = due.into_iter().fold(self.end.min(self.intake_returns), Instant::min);
        self.next_round = due.clamp(self.now() + SHORTEST_PAUSE, self.now() + LONGEST_PAUSE);
        self.next_round
    }

    /// Catches up, and takes note if the kernel or the host kept the supervisor waiting.
    fn take_stock(&mut self) {
        let now = self.board.clock.now();
        let delay = now - self.next_round;
        self.catch_up_excusing(now, delay);
        if delay > self.board.plan.machine().margin.max(SHORTEST_STALL) {
            self.stalled_at = Some(now);
            self.scheduler.pardon();
            self.board.counters.stalls.add(1);
            self.board.counters.longest_stall.raise_to(delay.0);
            self.record(Fact::Stall(delay));
        }
    }

    /// The next release whose timer belongs to a worker that is late.
    fn orphaned_release(&self) -> Instant {
        let sets = self.board.plan.sets().iter().enumerate();
        sets.filter(|(_, set)| set.leads && self.late[self.seat_of[set.ranks.start]].is_some())
            .map(|(index, _)| self.scheduler.job(index))
            .map(|job| if job.release > self.now() { job.release } else { job.deadline })
            .filter(|&release| release > self.now())
            .fold(Instant::NEVER, Instant::min)
    }

    fn restore_intake(&mut self) {
        // An alarm that has just arrived has had no headroom yet from which to pay for a burst.
        if let Some(head) = self.queue.front() {
            let settled = head.arrival() + self.board.plan.machine().margin * 2;
            self.intake_returns = self.intake_returns.max(settled);
        }
        if self.now() >= self.intake_returns {
            self.intake_returns = Instant::NEVER;
            self.intake.lap();
            self.intake.set_demoted(false);
        }
    }

    fn feel_pulse(&self) {
        let longest = self.board.plan.sets().iter().map(|set| set.period).max().unwrap_or_default();
        if self.now() - self.last_job_end <= longest * 2 {
            self.board.pulse.store(self.now().0, Relaxed);
        }
    }
}
