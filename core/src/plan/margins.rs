//! How far a plan is from the edge: what a wcet could become, with the priorities as they are.

use super::response::{Analyst, Exhausted};
use super::{Plan, allowance};
use crate::demand::Load;
use crate::time::Nanos;

impl Plan {
    /// For each set, how much the wcet of any one of its tasks could grow with every deadline still
    /// met. `None` if the plan does not fit, or the search would take too long.
    pub fn growth(&self) -> Vec<Option<Nanos>> {
        let mut analyst = Analyst::new();
        let growth = |(index, set): (usize, &super::Set)| {
            let most =
                self.largest_budget(index, &mut analyst).filter(|&most| most >= set.budget)?;
            Some(self.machine.headroom.rest().of(most - set.budget))
        };
        self.sets.iter().enumerate().map(growth).collect()
    }

    /// The longest wcet for the task at `rank` with which the whole plan would fit.
    pub(super) fn wcet_that_fits(&self, rank: usize) -> Option<Nanos> {
        let planned = &self.tasks[rank];
        let most = self.largest_budget(planned.set, &mut Analyst::new())?;
        let wcet = planned.task.wcet - (self.sets[planned.set].budget - most);
        (!wcet.is_zero()).then_some(wcet)
    }

    fn largest_budget(&self, set: usize, analyst: &mut Analyst) -> Option<Nanos> {
        let mut loads = self.loads.clone();
        let mut exhausted = false;
        let most = Nanos::largest(self.sets[set].period, |budget| {
            loads[set].work = budget;
            self.would_fit(&loads, analyst).unwrap_or_else(|Exhausted| {
                exhausted = true;
                false
            })
        });
        most.filter(|_| !exhausted)
    }

    fn would_fit(&self, loads: &[Load], analyst: &mut Analyst) -> Result<bool, Exhausted> {
        let responses = analyst.responses(loads, self.spin())?;
        let in_time = |(load, response): (&Load, Option<Nanos>)| {
            response.is_some_and(|response| response <= load.period)
        };
        Ok(loads.iter().zip(responses).all(in_time)
            && allowance(&self.machine, loads).is_none_or(|left| left >= 0))
    }
}
