//! The paper's table: one row a set, from which slack and residual time follow in one pass.
//!
//! With G_j(x) the surplus of sets 1..j at x, and D_j the work that they have retired since the
//! start, set j's slack at t is `max G_j(x) - t + D_j` over the period of its unfinished job. The
//! maximum depends only on which job that is, so a row finds it once a job.

use super::costs::Costs;
use crate::demand::{self, Load, Peak, positive, signed};
use crate::time::{Instant, Nanos};

/// Bounds the search for a peak, which runs on real-time threads. A search cut short understates
/// the slack, and by the same amount in a projection as in the run that follows it.
const PEAK_STEPS: usize = 512;

/// One set's unfinished job, or else its next one. A release changes nothing here: the set is
/// active whenever that job's release is past.
#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    pub job: u64,
    pub release: Instant,
    pub deadline: Instant,
    /// What is left of the budgets of the job's tasks.
    pub left: Nanos,
    /// What alarms leave of its slack.
    reserve: Nanos,
    /// The work of the set that is released before `deadline`.
    due: Nanos,
    peak: Peak,
    surplus_at_deadline: i64,
    /// If every period above divides this one, the surplus that each period adds.
    surplus_a_period: Option<i64>,
    /// In a cautious projection: the job is done, but its slack binds until then.
    binds_until: Option<Instant>,
}

#[derive(Clone, Debug)]
pub(super) struct Table {
    loads: Vec<Load>,
    rows: Vec<Row>,
}

impl Table {
    pub fn new(loads: &[Load], costs: &Costs) -> Self {
        let row = |(set, load): (usize, &Load)| {
            let (level, end) = (&loads[..=set], Instant::START + load.period);
            let nested = level.iter().all(|above| load.period.0.is_multiple_of(above.period.0));
            Row {
                job: 0,
                release: Instant::START,
                deadline: end,
                left: Nanos::ZERO,
                reserve: Nanos::ZERO,
                due: Nanos::ZERO,
                peak: Peak { surplus: 0, at: end },
                surplus_at_deadline: 0,
                binds_until: None,
                surplus_a_period: nested.then(|| demand::surplus(level, end)).filter(|&s| s >= 0),
            }
        };
        let mut table =
            Self { loads: loads.to_vec(), rows: loads.iter().enumerate().map(row).collect() };
        (0..loads.len()).for_each(|set| table.open(set, 0));
        for row in &mut table.rows {
            row.reserve = costs.reserve_beside(positive(row.peak.surplus));
        }
        table
    }

    /// Becomes the first `sets` rows of `source`, which has the same loads. Never allocates.
    pub fn copy_from(&mut self, source: &Self, sets: usize) {
        self.rows.clear();
        self.rows.extend_from_slice(&source.rows[..sets]);
    }

    #[inline]
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// Retires all of `set`'s work before `job`, and none of that job's.
    #[inline]
    pub fn open(&mut self, set: usize, job: u64) {
        let (level, load, row) = (&self.loads[..=set], self.loads[set], &mut self.rows[set]);
        (row.job, row.binds_until) = (job, None);
        row.release = Instant::START + load.period * job;
        row.deadline = row.release + load.period;
        row.left = load.work;
        row.due = load.work * (job + 1);
        if let Some(surplus) = row.surplus_a_period {
            row.surplus_at_deadline = surplus * (job + 1) as i64;
            row.peak = Peak { surplus: row.surplus_at_deadline, at: row.deadline };
        } else {
            row.surplus_at_deadline = demand::surplus(level, row.deadline);
            row.peak = demand::peak(level, row.release, row.deadline, PEAK_STEPS);
        }
    }

    #[inline]
    pub fn set_left(&mut self, set: usize, left: Nanos) {
        self.rows[set].left = left;
    }

    /// The work that all sets have retired since the start.
    pub fn retired(&self) -> Nanos {
        self.rows.iter().map(|row| row.due - row.left).sum()
    }

    /// The work that is released and not retired.
    pub fn pending(&self, now: Instant) -> Nanos {
        let loads = &self.loads[..self.rows.len()];
        demand::released_before(loads, now + Nanos(1)) - self.retired()
    }

    /// Each set's slack, from the highest priority down. Negative if a deadline may be lost.
    #[inline]
    pub fn slacks(&self, now: Instant) -> impl Iterator<Item = i64> {
        self.rows.iter().scan(Nanos::ZERO, move |retired, row| {
            *retired += row.due - row.left;
            // Only a stall leaves a job unfinished past its peak.
            let surplus =
                if now < row.peak.at { row.peak.surplus } else { row.surplus_at_deadline };
            Some(surplus - signed(now.since_start()) + signed(*retired))
        })
    }

    /// What alarms may have of each set's slack.
    pub fn rooms(&self, now: Instant) -> impl Iterator<Item = i64> {
        self.slacks(now).zip(&self.rows).map(|(slack, row)| slack - signed(row.reserve))
    }

    /// How long an alarm may be on top from `now`, and the first set that allows it no longer.
    pub fn room(&self, now: Instant) -> (Nanos, usize) {
        let (room, set) = self.rooms(now).zip(0..).min().unwrap_or((i64::MAX, 0));
        (positive(room), set)
    }

    /// The least slack of `set` and those below it.
    #[inline]
    pub fn slack_from(&self, set: usize, now: Instant) -> i64 {
        self.slacks(now).skip(set).min().unwrap_or(i64::MAX)
    }

    /// How long the core is idle from `now`.
    #[inline]
    pub fn gap(&self, now: Instant) -> Nanos {
        self.rows.iter().map(|row| row.release).fold(Instant::NEVER, Instant::min) - now
    }

    /// How many unfinished jobs of sets are released before `x`.
    pub fn jobs_before(&self, x: Instant) -> u64 {
        let jobs = |(row, load): (&Row, &Load)| (x - row.release).0.div_ceil(load.period.0);
        self.rows.iter().zip(&self.loads).map(jobs).fold(0, u64::saturating_add)
    }

    /// The active set with the highest priority, and when a set above it is next released.
    #[inline]
    pub fn front(&self, now: Instant) -> (Option<usize>, Instant) {
        let mut preemption = Instant::NEVER;
        for (set, row) in self.rows.iter().enumerate() {
            if row.release <= now {
                return (Some(set), preemption);
            }
            preemption = preemption.min(row.release);
        }
        (None, preemption)
    }

    /// Runs the front set from `now`, as if it needed all its budget, until it finishes, is
    /// preempted or reaches `limit`. Returns that instant.
    ///
    /// If it is `cautious`, a job that ends before its peak goes on limiting alarms
    /// until then. A run that had more slack earlier would have put that job off to its peak, and
    /// where periods are not nested that can keep alarms out for a whole job of a set above.
    pub fn run(&mut self, now: Instant, limit: Instant, cautious: bool) -> Instant {
        let (front, preemption) = self.front(now);
        let bonds = self.rows.iter().filter_map(|row| row.binds_until);
        let limit = bonds.fold(limit.min(preemption), Instant::min);
        let Some(set) = front else { return limit };
        let row = &mut self.rows[set];
        let end = limit.min(now + row.left);
        row.left -= end - now;
        if row.left.is_zero() {
            let binds = cautious && row.surplus_a_period.is_none();
            (row.release, row.binds_until) =
                (row.deadline, Some(if binds { row.peak.at - row.reserve } else { end }));
        }
        end
    }

    /// Moves on the sets whose finished job no longer binds at `now`.
    pub fn unbind(&mut self, now: Instant) {
        for set in 0..self.rows.len() {
            if self.rows[set].binds_until.is_some_and(|until| until <= now) {
                self.open(set, self.rows[set].job + 1);
            }
        }
    }
}
