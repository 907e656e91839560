//! A round of the supervisor, in which every choice is made: where the alarm runs, who is cut off, and when
//! the next round is.

use crate::account::{Account, Holder, NEVER, Place};
use crate::job::Job;
use crate::plan::{CHECK, DECISION, LEAST_STAY, PATIENCE, QUANTUM, REQUESTS_SHARE, Rule, Time};

/// An alarm has real-time priority only while the ledger has this much. Giving and taking that are two checks.
pub const LEAST_ALLOWANCE: Time = 2 * LEAST_STAY + DECISION;

impl Account<'_> {
    /// Returns the timer. `cut` must take the step from the core, and returns the wcet of the next in its
    /// run, unless all the rest is to go too.
    pub fn round(&mut self, mut cut: impl FnMut(Holder, &Job) -> Option<Time>) -> Time {
        let slacks = loop {
            let slacks = self.slacks();
            self.place = self.placement(&slacks);
            let mut holders = Vec::from_iter(self.waiting());
            holders.truncate(if self.plan.has(Rule::EveryStep) { usize::MAX } else { 1 });
            if !holders.into_iter().any(|holder| self.review(holder, &slacks, &mut cut)) {
                break slacks;
            }
        };
        self.has_permit = slacks[self.level_of(self.entitled())] >= self.plan.reserve() + DECISION;
        self.timer(&slacks)
    }

    /// Says whether it has changed the `holder`'s charge, and so the slack.
    fn review(
        &mut self,
        holder: Holder,
        slacks: &[Time],
        cut: &mut impl FnMut(Holder, &Job) -> Option<Time>,
    ) -> bool {
        if self.give_benefit_of_doubt(holder, slacks) {
            return true;
        }
        let (plan, job) = (self.plan, *self.job(holder));
        let loan = self.loan(self.level_of(Some(holder)), &job, slacks);
        if !job.is_out_of_time() || loan > QUANTUM {
            return self.job(holder).renew(plan, loan);
        }
        match cut(holder, &job) {
            Some(wcet) => self.job(holder).go_on(plan, wcet, true),
            None => self.end(holder),
        }
        true
    }

    fn placement(&self, slacks: &[Time]) -> Place {
        let Some(head) = self.queue.front().filter(|_| self.ledger.left >= LEAST_ALLOWANCE) else {
            return Place::Nowhere;
        };
        let is_worth_it =
            self.stay(slacks) >= LEAST_STAY.min(head.job.until_check(self.plan)).max(1);
        if head.steals && is_worth_it { Place::Top } else { Place::Bottom }
    }

    /// How long an alarm may be on top.
    fn stay(&self, slacks: &[Time]) -> Time {
        slacks[self.plan.shielded] - self.plan.kept()
    }

    /// Says whether it has given anything. An alarm needs no slack for that, since it is placed anew.
    fn give_benefit_of_doubt(&mut self, holder: Holder, slacks: &[Time]) -> bool {
        let (plan, of_levels) =
            (self.plan, if let Holder::Level(level) = holder { slacks[level] } else { NEVER });
        let most = of_levels.min(self.promises_slack() - CHECK) - plan.floor();
        let given = self.job(holder).excuse(plan, most);
        self.tokens -= if given > 0 { (given + CHECK) * REQUESTS_SHARE } else { 0 };
        given > 0
    }

    /// The slack that can be lent at this `level` and below, now or in any later busy period. It is
    /// negative if not even a round can be bought.
    fn spare(&self, level: usize, slacks: &[Time]) -> Time {
        let least = self.plan.least[level..].iter().filter(|_| self.plan.has(Rule::LeastSlack));
        let spare = least.fold(slacks[level], |all, &each| all.min(each)) - self.plan.kept();
        if self.queue.is_empty() { spare.min(self.ledger.left - DECISION) } else { -1 }
    }

    /// How long past its own check a hang of this `job` would hurt nobody else.
    fn loan(&self, level: usize, job: &Job, slacks: &[Time]) -> Time {
        let Some(of) = self.plan.levels.get(level) else { return -1 };
        let others = if job.behind > 0 { level } else { level + 1 };
        self.spare(others, slacks).min(PATIENCE.max(of.period) - job.overrun())
    }

    /// Levels below the one that is entitled need no timer: until its check they can have only its time.
    fn timer(&self, slacks: &[Time]) -> Time {
        let (plan, entitled) = (self.plan, self.entitled());
        let (mut preemption, mut timer) = (NEVER, NEVER);
        let mut watch = |level: usize, job: &Job, start: Time, most: Time, preemption: Time| {
            let paid = start + job.until_check(plan).min(most);
            // A check that would find it unfinished must be bought, or else the preemptor's will do.
            if preemption >= paid
                || self.spare(level, slacks) >= 0
                || !plan.has(Rule::PreemptorsCheck)
            {
                let is_late = plan.has(Rule::LateCheck) || job.is_out_of_time();
                timer = timer
                    .min(paid + if is_late { self.loan(level, job, slacks).max(0) } else { 0 });
            }
        };
        let front = self.level_of(entitled);
        let owns_front = matches!(entitled, Some(Holder::Level(_)));
        for level in plan.reserved..front + usize::from(owns_front) {
            let (job, release) =
                (Job::new(plan, &plan.levels[level].wcets), self.next_release(level));
            watch(level, &job, release, NEVER, preemption);
            preemption = if level < front { preemption.min(release) } else { preemption };
        }
        match (entitled, self.queue.front()) {
            (Some(Holder::Level(level)), _) => watch(
                level,
                &self.jobs[level].expect("it is entitled"),
                self.now,
                NEVER,
                preemption,
            ),
            (Some(Holder::Alarm), Some(head)) => {
                let stay = if self.place == Place::Top { self.stay(slacks) } else { NEVER };
                watch(
                    front,
                    &head.job,
                    self.now,
                    stay.min(self.ledger.left - DECISION),
                    preemption,
                );
            }
            (_, Some(_)) => {
                let resumption =
                    self.ledger.has_at(LEAST_ALLOWANCE + CHECK).filter(|&at| at <= preemption);
                timer = timer.min(resumption.unwrap_or(NEVER));
            }
            (_, None) => {}
        }
        timer
    }
}
