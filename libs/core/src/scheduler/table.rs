//! The paper's table: one row a set, from which slack and residual time follow in one pass.
//!
//! With G_j(x) the surplus of sets 1..j at x, and D_j the work that they have retired since the
//! start, set j's slack at t is `max G_j(x) - t + D_j` from the release of its unfinished job to the deadline. The
//! maximum depends only on which job that is, so a row finds it once a job. What reserved alarms can
//! take up to that x depends on t, and comes off afterwards.

use super::costs::Costs;
use super::sporadic::Sporadic;
use crate::demand::{self, Load, Peak, positive, signed};
use crate::plan::{MAX_SETS, Plan};
use crate::time::{Instant, Nanos};

/// Bounds the search for a peak, which runs on real-time threads. A search cut short understates
/// the slack, and by the same amount in a projection as in the run that follows it.
const PEAK_STEPS: usize = 512;

const REFINING_STEPS: usize = 32;
/// The most rounds, and the longest time, for which a way past the shielded sets is worked out.
const SHIELD_ROUNDS: usize = 32;
const LONGEST_BENEATH: Nanos = Nanos::secs(1);

/// One set's unfinished job, or else its next one. A release changes nothing here: the set is
/// active whenever that job's release is past.
#[derive(Clone, Copy, Debug)]
pub(super) struct Row {
    pub job: u64,
    pub release: Instant,
    pub deadline: Instant,
    /// What is left of the budgets of the job's tasks.
    pub left: Nanos,
    /// From the first job's release to its deadline, and to its peak.
    within: Nanos,
    to_peak: Nanos,
    /// What alarms leave of its slack.
    reserve: Nanos,
    /// The work of the set that is released before `deadline`.
    due: Nanos,
    /// Without what reserved alarms take.
    peak: Peak,
    surplus_at_deadline: i64,
    /// Another, for the turns that reserved alarms have turned out to take.
    refined: Option<Peak>,
    /// If every period above divides this one, the surplus that each period adds.
    surplus_a_period: Option<i64>,
    /// Whether its peak is the end of its period, and no job above is ever under way then.
    ends_clean: bool,
    /// In a cautious projection: the job is done, but its slack binds until then.
    binds_until: Option<Instant>,
}

impl Row {
    /// Only a stall leaves a job unfinished past its peak.
    #[inline]
    fn best(&self, now: Instant) -> i64 {
        if now < self.peak.at { self.peak.surplus } else { self.surplus_at_deadline }
    }

    /// The peak is where it would be if the `sporadic` loads arrived from the release on.
    fn find_peak(&mut self, sporadic: &[Load], level: &[Load]) {
        let arrivals = sporadic.iter().map(|&load| (load, self.release));
        self.surplus_at_deadline = demand::surplus(level, self.deadline);
        // Only a simulation has more sets than a core can. All their searches together cost no more than a core's.
        let steps = PEAK_STEPS * MAX_SETS.pow(2) / level.len().max(MAX_SETS).pow(2);
        if steps == 0 {
            self.peak = Peak { surplus: self.surplus_at_deadline, at: self.deadline };
            return;
        }
        self.peak = demand::peak((arrivals, level), self.release, self.deadline, steps);
        let span = self.peak.at - self.release.since_start();
        self.peak.surplus += signed(demand::released_before(sporadic, span));
    }
}

#[derive(Clone, Debug)]
pub(super) struct Table {
    /// The reserved alarms' and then the sets'.
    demand: Vec<Load>,
    /// How many sets alarms stay below.
    shielded: usize,
    rows: Vec<Row>,
    pub sporadic: Vec<Sporadic>,
}

impl Table {
    pub fn new(plan: &Plan, costs: &Costs) -> Self {
        let (sporadic, loads) = (plan.sporadic(), plan.loads());
        let row = |(set, load): (usize, &Load)| {
            let (level, end) = (&loads[..=set], Instant::START + load.period);
            let nested = level.iter().all(|above| load.period.0.is_multiple_of(above.period.0));
            let surplus_a_period = nested.then(|| demand::surplus(level, end)).filter(|&s| s >= 0);
            let deadline = Instant::START + plan.sets()[set].deadline;
            let ends_clean = surplus_a_period.is_some() && deadline == end && sporadic.is_empty();
            let mut row = Row {
                job: 0,
                release: Instant::START,
                deadline,
                left: load.work,
                within: deadline.since_start(),
                to_peak: Nanos::ZERO,
                reserve: Nanos::ZERO,
                due: load.work,
                peak: Peak { surplus: demand::surplus(level, end), at: end },
                surplus_at_deadline: demand::surplus(level, end),
                refined: None,
                binds_until: None,
                surplus_a_period,
                ends_clean,
            };
            if !ends_clean {
                row.find_peak(sporadic, level);
            }
            Row { to_peak: row.peak.at.since_start(), ..row }
        };
        let mut table = Self {
            demand: [sporadic, loads].concat(),
            shielded: plan.shielded(),
            rows: loads.iter().enumerate().map(row).collect(),
            sporadic: sporadic.iter().copied().map(Sporadic::new).collect(),
        };
        let slacks: Vec<_> = table.slacks(Instant::START).collect();
        for (row, slack) in table.rows.iter_mut().zip(slacks) {
            row.reserve = costs.reserve_beside(positive(slack));
        }
        table
    }

    /// The demand of the sets that it has rows for.
    #[inline]
    fn loads(&self) -> &[Load] {
        &self.demand[self.sporadic.len()..][..self.rows.len()]
    }

    /// Becomes the first `sets` rows of `source`, which has the same loads. Never allocates.
    pub fn copy_from(&mut self, source: &Self, sets: usize) {
        self.rows.clear();
        self.rows.extend_from_slice(&source.rows[..sets]);
        self.sporadic.copy_from_slice(&source.sporadic);
    }

    #[inline]
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// Retires all of `set`'s work before `job`, and none of that job's.
    #[inline]
    pub fn open(&mut self, set: usize, job: u64) {
        let first = self.sporadic.len();
        let (load, row) = (self.demand[first + set], &mut self.rows[set]);
        let (jobs, release) =
            (job.wrapping_sub(row.job) as i64, Instant::START + load.period * job);
        (row.job, row.refined, row.binds_until) = (job, None, None);
        (row.release, row.deadline) = (release, release + row.within);
        row.left = load.work;
        row.due = load.work * (job + 1);
        if let Some(surplus) = row.surplus_a_period {
            row.surplus_at_deadline += surplus * jobs;
            row.peak =
                Peak { surplus: row.peak.surplus + surplus * jobs, at: release + row.to_peak };
        } else {
            row.find_peak(&self.demand[..first], &self.demand[first..=first + set]);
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
        demand::released_before(self.loads(), now + Nanos(1)) - self.retired()
            + self.reserved_before(now, now)
    }

    /// The most that reserved alarms can take from `now`, with their arrivals before `x`.
    #[inline]
    pub fn reserved_before(&self, now: Instant, x: Instant) -> Nanos {
        self.sporadic.iter().map(|each| each.before(now, x).0).sum()
    }

    #[inline(never)]
    fn best_beside_reserved(&self, row: &Row, now: Instant) -> i64 {
        let end = Peak { surplus: row.surplus_at_deadline, at: row.deadline };
        let peaks = [Some(row.peak), row.refined].into_iter().flatten();
        let peaks = peaks.filter(|peak| now < peak.at && peak.at < row.deadline);
        peaks.chain([end]).map(|peak| self.beside_reserved(row, now, peak)).fold(i64::MIN, i64::max)
    }

    /// What reserved alarms leave of the surplus at a peak. The job can also end just before an alarm's
    /// last turn, where the surplus is less by no more than the time between.
    fn beside_reserved(&self, row: &Row, now: Instant, Peak { surplus, at: x }: Peak) -> i64 {
        let (mut taken, mut spared) = (Nanos::ZERO, Nanos::ZERO);
        for each in &self.sporadic {
            let (work, last) = each.before(now, x);
            taken += work;
            if last > now.max(row.release) {
                spared = spared.max(each.load.work - (x - last));
            }
        }
        surplus - signed(taken - spared)
    }

    /// Each set's slack, from the highest priority down. Negative if a deadline may be lost.
    #[inline]
    pub fn slacks(&self, now: Instant) -> impl Iterator<Item = i64> {
        self.slacks_by(now, move |row| match self.sporadic.is_empty() {
            true => row.best(now),
            false => self.best_beside_reserved(row, now),
        })
    }

    /// The same, with the `best` surplus that each row can count on.
    #[inline]
    fn slacks_by(&self, now: Instant, best: impl Fn(&Row) -> i64) -> impl Iterator<Item = i64> {
        self.rows.iter().scan(Nanos::ZERO, move |retired, row| {
            *retired += row.due - row.left;
            Some(best(row) - signed(now.since_start()) + signed(*retired))
        })
    }

    /// Looks for better peaks, by the reserved alarms' true turns, for the sets with less than `enough`
    /// slack. It is for a step that may otherwise be cut off.
    pub fn refine(&mut self, now: Instant, enough: Nanos) {
        for set in 0..self.rows.len() * usize::from(!self.sporadic.is_empty()) {
            let (row, level) = (&self.rows[set], &self.loads()[..=set]);
            if now >= row.deadline || self.slacks(now).nth(set) >= Some(signed(enough)) {
                continue;
            }
            let turns = self.sporadic.iter().map(|each| (each.load, each.next.max(now)));
            let at =
                demand::peak((turns, level), row.release.max(now), row.deadline, REFINING_STEPS).at;
            self.rows[set].refined = Some(Peak { surplus: demand::surplus(level, at), at });
        }
    }

    /// What alarms may have of each set's slack.
    pub fn rooms(&self, now: Instant) -> impl Iterator<Item = i64> {
        self.less_reserves(self.slacks(now))
    }

    fn less_reserves(&self, slacks: impl Iterator<Item = i64>) -> impl Iterator<Item = i64> {
        slacks.zip(&self.rows).map(|(slack, row)| slack - signed(row.reserve))
    }

    /// How long an alarm may be on top from `now`, and the first set that allows it no longer.
    pub fn room(&self, now: Instant) -> (Nanos, usize) {
        // A projection spends much of its time here, and most files have neither.
        let least = match self.sporadic.len() + self.shielded {
            0 => self.less_reserves(self.slacks_by(now, |row| row.best(now))).zip(0..).min(),
            _ => self.rooms(now).zip(0..).skip(self.shielded).min(),
        };
        let (room, set) = least.unwrap_or((i64::MAX, self.rows.len().saturating_sub(1)));
        (positive(room), set)
    }

    /// When one that is on top will have had the core for `length`, if the jobs above it take their
    /// budgets. Those spin for this long `ahead`, so the instant is never in a spin.
    pub fn beneath_shield(&self, now: Instant, length: Nanos, ahead: Nanos) -> Instant {
        let now = now + self.reserved_before(now, now);
        if self.shielded == 0 || length == Nanos::MAX {
            return now + length;
        }
        let retired: Nanos = self.rows[..self.shielded].iter().map(|row| row.due - row.left).sum();
        let (loads, earliest) = (&self.loads()[..self.shielded], now + length.min(LONGEST_BENEATH));
        let mut end = earliest;
        for _ in 0..SHIELD_ROUNDS {
            let next =
                earliest + (demand::released_before(loads, end + ahead + Nanos(1)) - retired);
            if std::mem::replace(&mut end, next) == next {
                break;
            }
        }
        end
    }

    /// How long it is from `now` until a set that alarms stay below has a job.
    #[inline]
    pub fn shield_gap(&self, now: Instant) -> Nanos {
        let shielded = self.rows.iter().take(self.shielded);
        shielded.map(|row| row.release - now).fold(Nanos::MAX, Nanos::min)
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
        self.rows.iter().zip(self.loads()).map(jobs).fold(0, u64::saturating_add)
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
        let (period, row) = (self.loads()[set].period, &mut self.rows[set]);
        let end = limit.min(now + row.left);
        row.left -= end - now;
        if row.left.is_zero() {
            let binds = cautious && !row.ends_clean && set >= self.shielded;
            // Beside reserved alarms, the deadline may turn out to be the peak.
            let peak = if self.sporadic.is_empty() { row.peak.at } else { row.deadline };
            (row.release, row.binds_until) =
                (row.release + period, Some(if binds { peak - row.reserve } else { end }));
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
