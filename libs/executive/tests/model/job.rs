//! What the supervisor can know of a job, a reserved turn or an admitted alarm. All three are alike.

use crate::plan::{CHECK, INTERVAL, MOVE, Plan, QUANTUM, Rule, Time, stretch};

/// One step's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Budget {
    /// Its wcet, and more if it has been given the benefit of a doubt.
    pub limit: Time,
    /// How long it has been entitled to the core, outside rounds and since its job began.
    pub held: Time,
    /// How much of that the last round saw.
    pub seen: Time,
    pub cpu: Time,
}

#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// Those of its present step.
    pub wcet: Time,
    pub budget: Budget,
    /// The wcets of its later steps.
    pub behind: Time,
    /// What time past a limit comes out of, before it costs slack.
    cushion: Time,
    /// How much of that has gone to steps that had not had their CPU time.
    doubted: Time,
    is_run: bool,
    pub is_merged: bool,
    pub has_begun: bool,
}

impl Job {
    pub fn new(plan: &Plan, wcets: &[Time]) -> Self {
        let (wcet, behind) = (wcets[0], wcets[1..].iter().sum());
        let budget = Budget { limit: wcet, ..Budget::default() };
        let job = Self {
            wcet,
            budget,
            behind,
            cushion: 0,
            doubted: 0,
            is_run: behind > 0,
            is_merged: false,
            has_begun: false,
        };
        Self { cushion: job.full_cushion(plan), ..job }
    }

    /// A run's also pays for noticing one fault an interval late.
    fn full_cushion(&self, plan: &Plan) -> Time {
        let interval = if self.behind > 0 { plan.by(Rule::Cushion, INTERVAL) } else { 0 };
        self.least_cushion(plan) + interval + plan.by(Rule::Quantum, QUANTUM)
    }

    /// No step takes what the steps behind it need: a move, and the quantum of the last.
    fn least_cushion(&self, plan: &Plan) -> Time {
        if self.behind > 0 { MOVE + plan.by(Rule::Quantum, QUANTUM) } else { 0 }
    }

    pub fn overrun(&self) -> Time {
        (self.budget.held - self.budget.limit).max(0)
    }

    pub fn is_out_of_time(&self) -> bool {
        self.budget.held >= self.budget.limit
    }

    fn cushion_left(&self, plan: &Plan) -> Time {
        (self.cushion - self.overrun()).max(self.least_cushion(plan))
    }

    fn step_left(&self) -> Time {
        (self.budget.limit - self.budget.held).max(0)
    }

    /// What the account sets aside for the rest of it, with its checks.
    pub fn charge(&self, plan: &Plan) -> Time {
        let work = self.step_left() + self.behind + self.cushion_left(plan);
        let checks = CHECK + if self.is_run { work * CHECK / INTERVAL } else { 0 };
        stretch(work + plan.by(Rule::PrepaidCheck, checks))
    }

    /// How long it can hold the core before the check that it has paid for.
    pub fn until_check(&self, plan: &Plan) -> Time {
        match self.is_out_of_time() {
            true => 0,
            false if self.behind > 0 => {
                self.step_left().max(INTERVAL) + plan.by(Rule::Quantum, QUANTUM)
            }
            false => self.step_left() + plan.by(Rule::Quantum, QUANTUM),
        }
    }

    /// The most that its step can still need if it is healthy. None is left for one that is surely at fault.
    pub fn owed(&self, plan: &Plan) -> Time {
        let Budget { held, cpu, .. } = self.budget;
        (self.wcet - plan.by(Rule::CpuClock, cpu)).min(self.wcet + plan.latency - held).max(0)
    }

    /// Takes what its step has had past its limit out of the cushion.
    fn settle(&mut self, plan: &Plan) {
        let drawn = self.cushion - self.cushion_left(plan);
        self.cushion -= drawn;
        self.doubted += drawn.min(self.budget.held - self.budget.cpu.max(self.wcet)).max(0);
        self.budget.limit = self.budget.limit.max(self.budget.held);
    }

    /// Gives it up to `most` for time that the kernel may have taken, and returns how much that is.
    pub fn excuse(&mut self, plan: &Plan, most: Time) -> Time {
        let owed = if self.is_out_of_time() { self.owed(plan) } else { 0 };
        if owed > 0 {
            self.settle(plan);
        }
        let doubted = std::mem::take(&mut self.doubted);
        let given = (doubted + owed).min(most.max(0));
        self.cushion += given.min(doubted);
        self.budget.limit += (given - doubted).max(0);
        given
    }

    /// Begins a run's next step. After a cut, that step's thread is a spare one.
    pub fn go_on(&mut self, plan: &Plan, wcet: Time, is_after_cut: bool) {
        self.settle(plan);
        let moving = if is_after_cut { MOVE } else { 0 };
        (self.behind, self.cushion, self.wcet) =
            (self.behind - wcet, self.cushion - moving, wcet + moving);
        self.budget = Budget { limit: self.wcet, ..Budget::default() };
    }

    /// A run needs its whole cushion for the next interval. If `spare` slack cannot fill that, all the rest
    /// of the run becomes one step. Says whether it has done either.
    pub fn renew(&mut self, plan: &Plan, spare: Time) -> bool {
        let lacking = self.full_cushion(plan) - self.cushion;
        if self.behind == 0 || self.is_out_of_time() || lacking <= 0 {
            return false;
        }
        if stretch(lacking + lacking * CHECK / INTERVAL + 1) < spare || !plan.has(Rule::Merge) {
            self.cushion += lacking;
        } else {
            let behind = std::mem::take(&mut self.behind);
            (self.wcet, self.budget.limit) = (self.wcet + behind, self.budget.limit + behind);
            self.is_merged = true;
        }
        true
    }
}
