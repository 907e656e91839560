//! Deciding on an alarm, by projecting the account with every job taking its whole charge.

use crate::account::{Account, NEVER, Queued};
use crate::job::Job;
use crate::ledger::{Ledger, SLOT};
use crate::plan::{CHECK, DECISION, LEAST_STAY, REQUESTS_SHARE, Rule, Time, WINDOW, stretch};
use crate::round::LEAST_ALLOWANCE;

/// One level in a projection.
struct Row {
    left: Time,
    next_release: Time,
    /// The job whose deadline limits the alarms, the time that others can have had by its end, and until
    /// when it may not have ended.
    release: Time,
    peak: Time,
    until: Time,
    /// The time that others have had.
    given: Time,
}

impl Account<'_> {
    /// Queues an alarm and returns its promise, if that can be no later than `due`.
    pub fn decide(&mut self, wcet: Time, due: Time) -> Option<Time> {
        let (plan, job) = (self.plan, Job::new(self.plan, &[wcet]));
        let was_empty = self.queue.is_empty();
        self.tokens = if was_empty {
            plan.bucket() * REQUESTS_SHARE
        } else {
            self.tokens - DECISION * REQUESTS_SHARE
        };
        let with_moves = |work: Time| work + plan.by(Rule::Tenth, work / 10);
        let charge = |job: &Job, steals| {
            if steals { with_moves(job.charge(plan)) } else { job.charge(plan) }
        };
        let late_turns: Time = (0..plan.reserved).map(|level| self.load(level, level)).sum();
        let ahead: Time = self.queue.iter().map(|each| charge(&each.job, each.steals)).sum();
        let ahead = ahead + stretch(plan.bucket()) + plan.by(Rule::LateTurn, late_turns);
        let fits_allowance = |work| work <= self.allowed(&self.ledger);

        let (on_top, beneath) = (ahead + charge(&job, true), ahead + charge(&job, false));
        let may_steal = fits_allowance(on_top) && self.queue.iter().all(|each| each.steals);
        let stealing = may_steal.then(|| self.project(on_top, true, due)).flatten();
        let beneath =
            if fits_allowance(beneath) { beneath } else { with_moves(beneath) + 2 * CHECK };
        let (promise, steals) =
            match self.project(beneath, false, stealing.map_or(due, |finish| finish - 1)) {
                Some(finish) => (finish, false),
                None => (stealing?, true),
            };
        self.queue.push_back(Queued { job, steals });
        Some(promise)
    }

    /// What alarms can count on. In any window, requests and doubts may take their bucket and their share.
    fn allowed(&self, ledger: &Ledger) -> Time {
        let requests = self.plan.bucket() + WINDOW / REQUESTS_SHARE;
        ledger.left - LEAST_ALLOWANCE - CHECK - self.plan.by(Rule::RequestsBudget, requests)
    }

    /// When so much `work` would be done, if that is by `due`.
    fn project(&self, mut work: Time, steals: bool, due: Time) -> Option<Time> {
        let (plan, lowest) = (self.plan, self.jobs.len() - 1);
        let window = |level: usize, release: Time| {
            let (peak, end) = self.peak(level, release);
            // Turns that come late can move the peak.
            (
                release,
                peak,
                if plan.reserved == 0 { end } else { release + plan.levels[level].deadline },
            )
        };
        let row = |level: usize| {
            let (release, peak, until) = window(level, self.guarded(level));
            let left = self.jobs[level].map_or(0, |job| job.charge(plan))
                + if level == 0 { self.arrivals * CHECK } else { 0 };
            Row { left, next_release: self.next_release(level), release, peak, until, given: 0 }
        };
        let (mut rows, mut ledger, mut now) =
            (Vec::from_iter((0..=lowest).map(row)), self.ledger.clone(), self.now);
        while work > 0 && now < due {
            let mut next = NEVER;
            for (level, row) in rows.iter_mut().enumerate() {
                let period = plan.levels[level].period;
                if row.next_release <= now {
                    (row.left, row.next_release) =
                        (row.left + self.load(level, lowest), row.next_release + period);
                }
                let has_ended =
                    !plan.has(Rule::OldWindow) && row.left == 0 && row.release < row.next_release;
                if steals && level >= plan.shielded && (row.until <= now || has_ended) {
                    (row.release, row.peak, row.until) = window(level, row.release + period);
                }
                next =
                    next.min(row.next_release).min(if row.until > now { row.until } else { NEVER });
            }
            ledger.advance(now);
            let allowed = self.allowed(&ledger);
            next =
                if plan.kernel_budget.is_some() { next.min((now / SLOT + 1) * SLOT) } else { next };
            let room =
                rows[plan.shielded..].iter().map(|row| row.peak - row.given).fold(NEVER, Time::min);
            let room = if steals { room - plan.kept() - LEAST_STAY } else { 0 };
            let front = rows.iter().position(|row| row.left > 0);
            let available = match front {
                None => allowed,
                Some(level) if level >= plan.shielded => allowed.min(room),
                Some(_) => 0,
            };
            let (length, runs) = match front {
                _ if available > 0 => (available.min(work), rows.len()),
                Some(level) => (rows[level].left, level),
                None => (NEVER, rows.len()),
            };
            let length = length.min(next - now);
            now += length;
            rows[..runs].iter_mut().for_each(|row| row.given += length);
            if available > 0 {
                work -= length;
                ledger.charge(now, length);
            } else if let Some(row) = rows.get_mut(runs) {
                row.left -= length;
            }
        }
        (work <= 0 && now <= due).then_some(now)
    }
}
