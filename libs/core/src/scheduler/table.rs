//! The paper's table: one row a set, from which slack and residual time follow in one pass.
//!
//! With G_j(x) the surplus of sets 1..j at x, and D_j the work that they have retired since the start,
//! set j's slack at t is `max G_j(x) - t + D_j`, from the release of its unfinished job to the deadline.
//! The maximum depends only on which job that is, so a row finds it once a job. What reserved alarms can
//! take up to that x depends on t, and comes off afterwards.

use crate::demand::{self, Load, Peak, positive, signed};
use crate::plan::{MAX_SETS, Plan};
use crate::time::{Instant, Nanos};

/// Bounds the search for a peak, which runs on real-time threads. A search cut short understates
/// the slack, and by the same amount in a projection as in the run that follows it.
const PEAK_STEPS: usize = 512;
/// The same for a search within a check, which starts from a peak that is nearly right.
const SHARPENING_STEPS: usize = 32;

/// One set's unfinished job, or else its next one. A release changes nothing here: the set is
/// active whenever that job's release is past.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Row {
    pub job: u64,
    pub release: Instant,
    pub deadline: Instant,
    /// What is left of the budgets of the job's tasks.
    pub left: Nanos,
    /// The work of the set that is released before `deadline`.
    due: Nanos,
    /// Both leave out what reserved alarms take.
    peak: Peak,
    surplus_at_deadline: i64,
    /// The greatest surplus that it could count on when the table was last settled.
    best: i64,
    /// If every period above divides this one, each job is like the first: how long after its release it
    /// has its peak, and the surplus that each period adds.
    pattern: Option<(Nanos, i64)>,
    /// Whether its peak is the end of its period, and no job above is ever under way then.
    ends_clean: bool,
    /// In a projection: the job is done, but its slack binds until then.
    binds_until: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sporadic {
    load: Load,
    /// The earliest that its next turn can begin.
    pub next: Instant,
    /// What is left of the budget of the turn that is under way.
    pub pending: Nanos,
}

impl Sporadic {
    /// The most that it can take with turns that begin before `x`, and how long before the last would.
    fn before(&self, now: Instant, x: Instant) -> (Nanos, Nanos) {
        let Load { period, work } = self.load;
        match (x - self.next.max(now)).0.checked_sub(1) {
            None => (Nanos::ZERO, Nanos::MAX),
            Some(span) => (work * (span / period.0 + 1), Nanos(span % period.0 + 1)),
        }
    }

    /// In a projection: takes every turn that is due by `now`, and returns their work.
    pub fn arrive(&mut self, now: Instant) -> Nanos {
        let turns = ((now + Nanos(1)) - self.next).0.div_ceil(self.load.period.0);
        self.next = self.next + self.load.period * turns;
        std::mem::take(&mut self.pending) + self.load.work * turns
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Table {
    loads: Vec<Load>,
    /// How many sets alarms stay below.
    shielded: usize,
    pub rows: Vec<Row>,
    pub sporadic: Vec<Sporadic>,
    /// When that was, if no peak or next turn has changed since.
    pub settled_at: Option<Instant>,
}

impl Table {
    pub fn new(plan: &Plan) -> Self {
        let sporadic = |&load| Sporadic { load, next: Instant::START, pending: Nanos::ZERO };
        let sporadic = plan.sporadic().iter().map(sporadic).collect();
        let (loads, shielded) = (plan.loads().into(), plan.shielded());
        let mut table = Self { loads, shielded, sporadic, ..Self::default() };
        for (index, set) in plan.sets().iter().enumerate() {
            let (level, end) = (&plan.loads()[..=index], Instant::START + set.period);
            let is_nested = level.iter().all(|above| set.period.0.is_multiple_of(above.period.0));
            let surplus = Some(demand::surplus(level, end)).filter(|&it| is_nested && it >= 0);
            let deadline = Instant::START + set.deadline;
            let ends_clean = surplus.is_some() && deadline == end && table.sporadic.is_empty();
            table.rows.push(Row { deadline, ends_clean, ..Row::default() });
            table.open(index, 0);
            let row = &mut table.rows[index];
            row.pattern = surplus.map(|surplus| (row.peak.at.since_start(), surplus));
        }
        table
    }

    /// Where `set` has its peak `from` an instant on, if no reserved alarm has a turn before then. One that
    /// `is_sharp` goes by the turns that they have had.
    fn peak(&self, set: usize, from: Instant, is_sharp: bool) -> Peak {
        let (level, row) = (&self.loads[..=set], &self.rows[set]);
        let steps =
            if is_sharp { SHARPENING_STEPS } else { PEAK_STEPS * usize::from(!row.ends_clean) };
        // A simulation may have more sets than a core, and must not search for longer in all.
        let steps = steps * MAX_SETS.pow(2) / level.len().max(MAX_SETS).pow(2);
        let first = |it: &Sporadic| if is_sharp { it.next.max(from) } else { from };
        let turns = self.sporadic.iter().map(|it| (it.load, first(it)));
        let at = demand::peak((turns, level), row.release.max(from), row.deadline, steps).at;
        Peak { surplus: demand::surplus(level, at), at }
    }

    /// Becomes the first `sets` rows of `source`, which has the same loads. Never allocates.
    pub fn copy_from(&mut self, source: &Self, sets: usize) {
        self.settled_at = None;
        self.rows.clear();
        self.rows.extend_from_slice(&source.rows[..sets]);
        self.sporadic.copy_from_slice(&source.sporadic);
    }

    /// Retires all of `set`'s work before `job`, and none of that job's.
    pub fn open(&mut self, set: usize, job: u64) {
        let (Load { period, work }, row) = (self.loads[set], &mut self.rows[set]);
        let (jobs, release) = (job.wrapping_sub(row.job) as i64, Instant::START + period * job);
        let (deadline, lay) = (release + (row.deadline - row.release), row.peak.at - row.release);
        (row.job, row.release, row.deadline, row.binds_until) = (job, release, deadline, None);
        (row.left, row.due, self.settled_at) = (work, work * (job + 1), None);
        match row.pattern {
            Some((to_peak, surplus)) if to_peak == lay => {
                row.surplus_at_deadline += surplus * jobs;
                row.peak = Peak { surplus: row.peak.surplus + surplus * jobs, at: release + lay };
            }
            _ => {
                row.surplus_at_deadline = demand::surplus(&self.loads[..=set], deadline);
                self.rows[set].peak = self.peak(set, release, false);
            }
        }
    }

    /// A peak is found for turns that begin at the release, and so may understate the slack by one turn
    /// of each reserved alarm. This looks again, for the sets `from` one down.
    pub fn sharpen(&mut self, from: usize, now: Instant) {
        for set in (from..self.rows.len()).filter(|_| !self.sporadic.is_empty()) {
            let (row, peak) = (self.rows[set], self.peak(set, now, true));
            if self.best(&Row { peak, ..row }, now) > self.best(&row, now) {
                (self.rows[set].peak, self.settled_at) = (peak, None);
            }
        }
    }

    /// The work that all sets have retired since the start.
    pub fn retired(&self) -> Nanos {
        self.rows.iter().map(|row| row.due - row.left).sum()
    }

    /// The most that reserved alarms can take from `now`, with their arrivals before `x`.
    pub fn reserved_before(&self, now: Instant, x: Instant) -> Nanos {
        self.sporadic.iter().map(|each| each.pending + each.before(now, x).0).sum()
    }

    /// Works out what reserved alarms take of each row, once for all that is asked `now`.
    pub fn settle(&mut self, now: Instant) {
        if !self.sporadic.is_empty() && self.settled_at.replace(now) != Some(now) {
            (0..self.rows.len()).for_each(|it| self.rows[it].best = self.best(&self.rows[it], now));
        }
    }

    /// Each set's slack, from the highest priority down. Negative if a deadline may be lost.
    pub fn slacks(&self, now: Instant) -> impl Iterator<Item = i64> {
        let mut lead = -signed(now.since_start() + self.reserved_before(now, now));
        self.rows.iter().map(move |row| {
            lead += signed(row.due) - row.left.0 as i64;
            debug_assert!(self.settled_at != Some(now) || row.best == self.best(row, now));
            lead + if self.settled_at == Some(now) { row.best } else { self.best(row, now) }
        })
    }

    /// The greatest surplus that `row` can count on. Only a fault or a stall takes it past its peak.
    #[inline(always)]
    fn best(&self, row: &Row, now: Instant) -> i64 {
        let end = Peak { surplus: row.surplus_at_deadline, at: row.deadline };
        let peak = if now < row.peak.at { row.peak } else { end };
        match self.sporadic[..] {
            [] => peak.surplus,
            _ if peak == end => self.beside_reserved(row, now, end),
            _ => self.beside_reserved(row, now, peak).max(self.beside_reserved(row, now, end)),
        }
    }

    /// What further turns leave of the surplus at a peak. The job can also end just before an alarm's
    /// last turn, where the surplus is less by no more than the time between.
    #[inline(never)]
    fn beside_reserved(&self, row: &Row, now: Instant, Peak { surplus, at: x }: Peak) -> i64 {
        let (mut taken, mut spared, span) = (Nanos::ZERO, Nanos::ZERO, x - now.max(row.release));
        for each in &self.sporadic {
            let (work, between) = each.before(now, x);
            taken += work;
            spared = spared.max(each.load.work - if between < span { between } else { Nanos::MAX });
        }
        surplus - signed(taken - spared)
    }

    /// The least slack of the sets `from` one down.
    pub fn least_slack(&self, from: usize, now: Instant) -> i64 {
        self.slacks(now).skip(from).fold(signed(Nanos::MAX), i64::min)
    }

    /// How long an alarm can be on top if so much slack is `kept`, and the first set that limits it.
    pub fn room(&self, now: Instant, kept: i64) -> (Nanos, usize) {
        let none = (signed(Nanos::MAX), self.rows.len().saturating_sub(1));
        let (slack, set) = self.slacks(now).zip(0..).skip(self.shielded).min().unwrap_or(none);
        (positive(slack - kept), set)
    }

    /// How long it is from `now` until any set has a job, and until one has that alarms stay below.
    pub fn gaps(&self, now: Instant) -> [Nanos; 2] {
        let gap = |rows: &[Row]| rows.iter().fold(Nanos::MAX, |gap, it| gap.min(it.release - now));
        [self.rows.len(), self.shielded.min(self.rows.len())].map(|sets| gap(&self.rows[..sets]))
    }

    /// How many unfinished jobs of sets are released before `x`.
    pub fn jobs_before(&self, x: Instant) -> u64 {
        let jobs = |(row, load): (&Row, &Load)| (x - row.release).0.div_ceil(load.period.0);
        self.rows.iter().zip(&self.loads).map(jobs).fold(0, u64::saturating_add)
    }

    /// Runs the highest active set until it ends, is preempted or reaches `limit`, and returns when.
    ///
    /// A cautious projection says what slack is `kept`. A job that ends before its peak then goes on
    /// limiting alarms until that. A run that had more slack earlier would have put the job off to its
    /// peak, and where periods are not nested that can keep alarms out for a whole job of a set above.
    pub fn run(&mut self, now: Instant, limit: Instant, kept: Option<i64>) -> Instant {
        let front = self.rows.iter().position(|row| row.release <= now);
        let above = self.rows.iter().take(front.unwrap_or(usize::MAX)).map(|row| row.release);
        let bonds = self.rows.iter().filter_map(|row| row.binds_until);
        let limit = above.chain(bonds).fold(limit, Instant::min);
        let Some(set) = front else { return limit };
        let row = &mut self.rows[set];
        let end = limit.min(now + row.left);
        row.left -= end - now;
        if row.left.is_zero() {
            // Beside reserved alarms, the deadline may turn out to be the peak.
            let peak = if self.sporadic.is_empty() { row.peak.at } else { row.deadline };
            let kept = kept.filter(|_| !row.ends_clean && set >= self.shielded);
            row.binds_until = Some(kept.map_or(end, |kept| peak - positive(kept)));
            row.release = row.release + self.loads[set].period;
        }
        end
    }

    /// Moves on the sets whose finished job no longer binds at `now`.
    pub fn unbind(&mut self, now: Instant) {
        for set in 0..self.rows.len() {
            let row = &mut self.rows[set];
            if row.binds_until.is_some_and(|until| until <= now) {
                row.release = row.release - self.loads[set].period;
                self.open(set, self.rows[set].job + 1);
            }
        }
    }
}
