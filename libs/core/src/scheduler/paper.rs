//! The paper's own figures: the residual time, and the live table with its critical times.

use serde::{Deserialize, Serialize};

use super::costs::Costs;
use super::projection::Projection;
use super::{Holder, Scheduler};
use crate::demand::{self, positive, signed};
use crate::plan::Set;
use crate::time::{Instant, Nanos};

/// The rows that working out all critical times may visit.
const CRITICAL_TIME_EFFORT: u64 = 16_000_000;

/// One row of the paper's live table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SetStatus {
    pub period_ns: Nanos,
    /// N_j: unfinished jobs in this hyperperiod, if that has an end.
    pub jobs_left: Option<u64>,
    pub wcet_ns: Nanos,
    /// P_j: how much of e_j the unfinished job has behind it.
    pub progress_ns: Nanos,
    /// C_j: its first critical time, unless that is too far off, or alarms stay below the set.
    pub critical_offset_ns: Option<Nanos>,
    /// C̄_j: the same if alarms took all that they could from now on.
    pub critical_ns: Option<Instant>,
}

impl Scheduler {
    /// The paper's R (eq. 6), less the backlog of accepted alarms.
    pub fn residual(&self) -> Nanos {
        let end = self.hyperperiod_end();
        let surplus = demand::surplus(self.plan.loads(), end)
            - signed(self.table.reserved_before(self.now, end));
        positive(surplus - signed(self.now.since_start()) + signed(self.table.retired()))
            - self.backlog()
    }

    /// A hyperperiod that is too long to count in nanoseconds ends after 73 years.
    pub(super) fn hyperperiod_end(&self) -> Instant {
        let length = self.hyperperiod.map_or(1 << 61, |length| length.0.min(1 << 61));
        Instant((self.now.0 / length + 1) * length)
    }

    /// The paper's table. The `offsets` are the critical times at the first release.
    pub fn sets(&self, offsets: &[Option<Instant>]) -> Vec<SetStatus> {
        let critical_times = self.critical_times();
        let end = self.hyperperiod.map(|_| self.hyperperiod_end());
        let status = |(index, set): (usize, &Set)| {
            let (job, held) = (self.job(index), self.slot(Holder::Job(index)).budget.held);
            let done = self.plan.tasks()[set.ranks.start..job.rank].iter().map(|it| it.task.wcet);
            SetStatus {
                period_ns: set.period,
                jobs_left: end.map(|end| (end.0 / set.period.0).saturating_sub(job.number)),
                wcet_ns: set.wcet,
                progress_ns: set.wcet.min(done.sum::<Nanos>() + self.costs.pace.of(held)),
                critical_offset_ns: offsets[index].map(Instant::since_start),
                critical_ns: critical_times[index],
            }
        };
        self.plan.sets().iter().enumerate().map(status).collect()
    }

    /// C̄_j is when an alarm as long as set j's slack would end, if only sets 1..j existed. Each takes a
    /// projection, so this is not for a real-time thread.
    pub fn critical_times(&self) -> Vec<Option<Instant>> {
        let mut effort = CRITICAL_TIME_EFFORT / self.cursors.len().max(8) as u64;
        let mut projection = Projection::new(&self.table);
        let costs =
            Costs { for_alarm: self.costs.for_alarm, least_stay: Nanos(1), ..Costs::default() };
        let critical_time = |(set, slack)| {
            if set < self.plan.shielded() {
                return None;
            }
            projection.restart(&self.table, set + 1, self.now, costs);
            let room = positive(slack - costs.for_alarm);
            let is_reached = projection.serve(room, Instant::NEVER, effort).is_zero();
            // Below a set whose critical time is out of reach, most are further off still.
            effort /= if is_reached { 1 } else { 2 };
            is_reached.then_some(projection.now)
        };
        self.table.slacks(self.now).enumerate().map(critical_time).collect()
    }
}
