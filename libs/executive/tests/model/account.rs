//! The account of the core: who is entitled to it, how time is booked, and what slack there is.

use std::collections::VecDeque;

use crate::job::Job;
use crate::ledger::Ledger;
use crate::plan::{CHECK, DECISION, Plan, REQUESTS_SHARE, Rule, Time, WINDOW};

pub const NEVER: Time = Time::MAX / 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holder {
    Level(usize),
    /// The head of the queue.
    Alarm,
}

/// Where the head of the queue runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Top,
    Bottom,
    /// The kernel's budget is spent, or there is no alarm.
    Nowhere,
}

pub struct Queued {
    pub job: Job,
    /// Whether it goes on top when there is slack.
    pub steals: bool,
}

pub struct Account<'a> {
    pub plan: &'a Plan,
    pub now: Time,
    /// By level: the charge of a whole job, the latest release, and the job that has not ended.
    pub whole: Vec<Time>,
    pub releases: Vec<Time>,
    pub jobs: Vec<Option<Job>>,
    /// How many reserved alarms have arrived and not had their round.
    pub arrivals: Time,
    pub queue: VecDeque<Queued>,
    pub place: Place,
    /// Whether the last round left the slack for a decision.
    pub has_permit: bool,
    /// What the bucket holds, times the requests' share.
    pub tokens: Time,
    pub ledger: Ledger,
    /// The time in which the core has been busy, less the charges of all jobs that have been released. With
    /// the charges that are left, it is how much has gone to other work. The ledger has that up to `booked`.
    balance: Time,
    booked: Time,
}

impl<'a> Account<'a> {
    /// All levels may be released now.
    pub fn new(plan: &'a Plan) -> Self {
        let whole = Vec::from_iter(
            plan.levels.iter().map(|level| Job::new(plan, &level.wcets).charge(plan)),
        );
        let mut account = Self {
            plan,
            now: 0,
            jobs: vec![None; whole.len()],
            whole,
            releases: plan.levels.iter().map(|level| -level.period).collect(),
            arrivals: 0,
            queue: VecDeque::new(),
            place: Place::Nowhere,
            has_permit: true,
            tokens: 0,
            ledger: Ledger::new(NEVER),
            balance: 0,
            booked: 0,
        };
        if let Some(budget) = plan.kernel_budget {
            account.ledger.left = budget - account.demand(plan.levels.len() - 1, WINDOW) - CHECK;
        }
        account
    }

    /// From the highest priority down.
    pub fn waiting(&self) -> impl Iterator<Item = Holder> {
        let levels = |range: std::ops::Range<usize>| {
            range.filter(|&level| self.jobs[level].is_some()).map(Holder::Level)
        };
        let alarm =
            |place| (self.place == place && !self.queue.is_empty()).then_some(Holder::Alarm);
        let (above, below) =
            (levels(0..self.plan.shielded), levels(self.plan.shielded..self.jobs.len()));
        above.chain(alarm(Place::Top)).chain(below).chain(alarm(Place::Bottom))
    }

    pub fn entitled(&self) -> Option<Holder> {
        self.waiting().next()
    }

    /// The highest level that the `holder` keeps from the core, or is at.
    pub fn level_of(&self, holder: Option<Holder>) -> usize {
        match (holder, self.place) {
            (Some(Holder::Level(level)), _) => level,
            (Some(Holder::Alarm), Place::Top) => self.plan.shielded,
            _ => self.jobs.len(),
        }
    }

    pub fn job(&mut self, holder: Holder) -> &mut Job {
        match holder {
            Holder::Level(level) => self.jobs[level].as_mut().expect("it has a job"),
            Holder::Alarm => &mut self.queue[0].job,
        }
    }

    /// A level whose job has not ended loses this release.
    pub fn release(&mut self, level: usize) {
        self.releases[level] = self.now;
        if self.jobs[level].is_none() {
            self.jobs[level] = Some(Job::new(self.plan, &self.plan.levels[level].wcets));
            self.balance -= self.whole[level];
        }
        if level < self.plan.reserved {
            (self.arrivals, self.balance) = (self.arrivals + 1, self.balance - CHECK);
        }
    }

    pub fn end(&mut self, holder: Holder) {
        match holder {
            Holder::Level(level) => self.jobs[level] = None,
            Holder::Alarm => _ = self.queue.pop_front(),
        }
    }

    /// Moves on by `length`, in which the supervisor had the core if that `is_round`.
    pub fn pass(&mut self, length: Time, is_round: bool) {
        let (entitled, counts_unbegun) = (self.entitled(), !self.plan.has(Rule::HeldOnceBegun));
        if let Some(job) = entitled.filter(|_| !is_round).map(|holder| self.job(holder))
            && (job.has_begun || counts_unbegun)
        {
            job.budget.held += length;
        }
        self.now += length;
        self.tokens = (self.tokens + length).min(self.plan.bucket() * REQUESTS_SHARE);
        self.balance += if is_round || entitled.is_some() { length } else { 0 };
    }

    /// A round cannot tell when it began, so it takes its bound off the time since the last one. That is
    /// `short_by` too much.
    pub fn take_bound(&mut self, mut short_by: Time) {
        for holder in Vec::from_iter(self.waiting()) {
            let budget = &mut self.job(holder).budget;
            budget.held = (budget.held - std::mem::take(&mut short_by)).max(budget.seen);
            budget.seen = budget.held;
        }
    }

    /// The one place where the kernel's budget is charged. What jobs leave unused makes up for other work
    /// within their busy period, and for the one check that may follow that.
    pub fn book(&mut self, is_idle: bool) {
        if self.plan.kernel_budget.is_none() {
            return;
        }
        let taken = self.balance + self.pending(self.jobs.len() - 1);
        if taken > self.booked && self.plan.has(Rule::KernelBudget) {
            self.ledger.charge(self.now, taken - self.booked);
        }
        self.booked = self.booked.clamp(taken, if is_idle { taken + CHECK } else { NEVER });
        self.ledger.advance(self.now);
    }

    /// Whether a client may wake the supervisor now.
    pub fn may_decide(&self) -> bool {
        let has_slack = self.has_permit || self.level_of(self.entitled()) == self.jobs.len();
        (has_slack || !self.plan.has(Rule::Permit))
            && self.ledger.left >= DECISION
            && self.promises_slack() >= self.plan.reserve() + DECISION
    }

    /// To those who take slack, the bucket is that of the promises.
    pub fn promises_slack(&self) -> Time {
        if self.queue.is_empty() || !self.plan.has(Rule::Bucket) {
            NEVER
        } else {
            self.tokens / REQUESTS_SHARE
        }
    }

    /// The earliest that it can be.
    pub fn next_release(&self, level: usize) -> Time {
        (self.releases[level] + self.plan.levels[level].period).max(self.now)
    }

    /// The charges that are left at this level and above.
    fn pending(&self, level: usize) -> Time {
        self.arrivals * CHECK
            + self.jobs[..=level].iter().flatten().map(|job| job.charge(self.plan)).sum::<Time>()
    }

    /// What each further release of level `of` takes from this `level`. Every arrival has a round.
    pub fn load(&self, of: usize, level: usize) -> Time {
        (if of <= level { self.whole[of] } else { 0 })
            + if of < self.plan.reserved { CHECK } else { 0 }
    }

    fn sources(&self, level: usize) -> std::ops::Range<usize> {
        0..self.plan.reserved.max(level + 1)
    }

    /// The work that can be released before `end`, and delay this `level`.
    fn demand(&self, level: usize, end: Time) -> Time {
        let count =
            |of: usize, period: Time| (end - self.next_release(of) + period - 1).max(0) / period;
        self.sources(level)
            .map(|of| count(of, self.plan.levels[of].period) * self.load(of, level))
            .sum()
    }

    /// The release of the job whose deadline is guarded. That of a last step that is surely at fault is not.
    pub fn guarded(&self, level: usize) -> Time {
        let may_be_healthy = |job: &Job| {
            job.behind > 0 || job.owed(self.plan) > 0 || !self.plan.has(Rule::UnguardedFault)
        };
        match self.jobs[level].filter(may_be_healthy) {
            Some(_) => self.releases[level],
            None => self.next_release(level),
        }
    }

    /// The most time that others can have from now with the job of this `release` still in time, and the
    /// instant by which it then ends.
    pub fn peak(&self, level: usize, release: Time) -> (Time, Time) {
        let (deadline, pending) = (release + self.plan.levels[level].deadline, self.pending(level));
        let from = release.max(self.now) + 1;
        let releases = self.sources(level).flat_map(|of| {
            let (first, period) = (self.next_release(of), self.plan.levels[of].period);
            (first + (from - first + period - 1).max(0) / period * period..deadline)
                .step_by(period as usize)
        });
        let surplus = |end| (end - self.now - pending - self.demand(level, end), end);
        releases.chain([deadline]).map(surplus).max().expect("there is a deadline")
    }

    /// By level, the least slack from there down; and last, that of no level.
    pub fn slacks(&self) -> Vec<Time> {
        let mut slacks = vec![NEVER; self.jobs.len() + 1];
        for level in (0..self.jobs.len()).rev() {
            slacks[level] = slacks[level + 1].min(self.peak(level, self.guarded(level)).0);
        }
        slacks
    }
}
