//! Who is given more time, and who is cut off.

use super::account::Slot;
use super::checks::Slack;
use super::costs::Costs;
use super::{Holder, Rank, Scheduler};
use crate::demand::{positive, signed};
use crate::time::Nanos;

impl Scheduler {
    /// The next step above the rank `below` that is out of time, or may be owed more.
    ///
    /// They come from the bottom up, so that a loan is called in before a step above needs it.
    pub fn next_suspect(&self, below: &mut Rank) -> Option<Holder> {
        let is_suspect = |Slot { budget: it, .. }: &Slot| {
            let is_owed = || it.held > it.read_at && it.needed(self.now, &self.costs) > it.limit;
            !it.held.is_zero() && (it.is_spent() || is_owed())
        };
        *below = Rank(self.slots[..below.0.min(self.slots.len())].iter().rposition(is_suspect)?);
        Some(self.slots[below.0].holder)
    }

    /// Gives a suspect with this `cpu_time` the benefit of any doubt. Says whether to cut it off.
    pub fn police(&mut self, holder: Holder, cpu_time: Nanos) -> bool {
        let budget = &mut self.slot_mut(holder).budget;
        (budget.cpu_time, budget.read_at) = (cpu_time, budget.held);
        self.give_benefit_of_doubt(holder);
        let budget = self.slot(holder).budget;
        let is_past_limit = budget.may_fault && budget.held >= budget.limit + self.costs.grace;
        let is_cut_off = is_past_limit && self.loan(holder) <= self.costs.quantum;
        debug_assert!(!is_cut_off || budget.held >= budget.own, "rule 4: it has had its time");
        is_cut_off
    }

    /// No clock tells a sleep from a delay. So a step that has not had its CPU time has its limit
    /// raised, as far as there is slack. Only one that would be cut off has the reserve for that.
    fn give_benefit_of_doubt(&mut self, holder: Holder) {
        let budget = self.slot(holder).budget;
        let had = budget.limit.max(budget.held);
        let wanted = budget.needed(self.now, &self.costs) - had;
        let Costs { floor, reserve, cut, tolerance, quantum, .. } = self.costs;
        let keep = if budget.is_nearly_spent(&self.costs) { floor } else { reserve };
        let delayed = match holder {
            Holder::Turn(_) => 0,
            Holder::Job(set) => set,
            // It delays no set, since its stay on top has an end of its own.
            Holder::Alarm | Holder::Request => self.cursors.len(),
        };
        // Beside reserved alarms, slack is understated until it is looked for again.
        if positive(self.table.least_slack(delayed, self.now) - keep.slack) < wanted {
            self.table.sharpen(delayed, self.now);
        }
        let slack = self.table.least_slack(delayed, self.now);
        let mut given = wanted.min(positive(self.lendable(slack, keep)));
        let is_turn = matches!(holder, Holder::Turn(_));
        if is_turn {
            // An empty bucket still lends a cut's worth. Turns below have the tolerance for all delays.
            let least = positive(slack - keep.slack).min(cut - self.given_to_turns);
            given = given.max(least.min(wanted)).min(tolerance - self.given_to_turns);
        }
        // A part that is less than a quantum is not worth another check.
        if wanted.is_zero() || given < wanted.min(quantum) {
            return;
        }
        self.given_to_turns += if is_turn { given } else { Nanos::ZERO };
        self.slot_mut(holder).budget.limit = had + given;
        self.book(holder);
        debug_assert!(self.table.least_slack(delayed, self.now) >= keep.slack, "rule 5: kept");
    }

    /// How long `holder` can go past its limit before that could hurt anybody else.
    fn loan(&mut self, holder: Holder) -> Nanos {
        match holder {
            Holder::Job(set) => {
                self.survey();
                self.loan_to_job(set, self.slacks[set], self.entitled() == Some(holder))
            }
            Holder::Alarm => positive(self.unpromised(self.costs.reserve)),
            Holder::Turn(_) | Holder::Request => Nanos::ZERO,
        }
    }

    /// A set's last step delays no other job of that release. So while it `is_entitled` it may have its
    /// own set's slack, but for the check that cuts it off before the next spin.
    pub(super) fn loan_to_job(&self, set: usize, slack: Slack, is_entitled: bool) -> Nanos {
        let Costs { reserve, cut, spin, .. } = self.costs;
        let is_last = self.cursors[set].behind.is_zero();
        let kept = if is_last && is_entitled { signed(spin + cut) } else { reserve.slack };
        positive(self.lendable(slack.below, reserve).min(slack.own - kept))
    }
}
