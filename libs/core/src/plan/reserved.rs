//! Reserved alarms: sporadic tasks above everything else, the shortest deadline first.

use super::Plan;
use super::response::{Analyst, Exhausted};
use crate::Diagnostic;
use crate::demand::Load;
use crate::model::{Alarm, Machine};
use crate::time::Nanos;

/// An alarm with a `min-interval`, in its place.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Reserved {
    pub alarm: Alarm,
    /// Its place among the task file's alarms.
    pub index: usize,
    /// The `min-interval` as the time base shows it at its slowest.
    pub interval: Nanos,
    pub deadline: Nanos,
    /// From the start of its turn to the end of its step, if nothing comes between.
    pub length: Nanos,
    /// That, and what we do after the step.
    pub budget: Nanos,
    /// The latest that its step can end, for any arrival. `None` if that is out of sight.
    pub response: Option<Nanos>,
}

impl Reserved {
    /// Those of these `alarms`, from the highest priority down, yet to be charged.
    pub(super) fn all(alarms: &[Alarm]) -> Vec<Self> {
        let reserve = |(index, alarm): (usize, &Alarm)| {
            let (interval, (length, budget, response)) = (alarm.min_interval?, Default::default());
            let deadline = alarm.deadline.unwrap_or(interval);
            Some(Self { alarm: alarm.clone(), index, interval, deadline, length, budget, response })
        };
        let mut all: Vec<_> = alarms.iter().enumerate().filter_map(reserve).collect();
        all.sort_by_key(|each| each.deadline);
        all
    }

    /// One overhead wakes its guard and its handler. The others book its end, let the guard see that, and
    /// bring back the job that it preempted. A command's step also waits for the lock.
    fn charge(&mut self, machine: &Machine) {
        let Alarm { wcet, ref body, min_interval, .. } = self.alarm;
        let lock_wait = machine.lock_wait() * u64::from(body.is_command());
        let work = wcet + machine.round_trip(body) + lock_wait;
        self.length = machine.budget(work);
        self.budget = machine.budget(work + machine.job_overhead * 5 / 2);
        self.interval =
            machine.clock_slew.rest().of(min_interval.unwrap_or_default()).max(Nanos(1));
    }

    pub(super) fn load(&self) -> Load {
        Load { period: self.interval, work: self.budget }
    }

    /// The longest response with which it is in time, and all is done before its next turn.
    fn latest(&self) -> Nanos {
        self.deadline.min(self.interval - (self.budget - self.length))
    }

    pub fn fits(&self) -> bool {
        self.response.is_some_and(|response| response <= self.latest())
    }

    /// How much later than its response it could end.
    pub fn slack(&self) -> Nanos {
        self.latest() - self.response.unwrap_or(Nanos::MAX)
    }
}

impl Plan {
    /// The reserved alarms, from the highest priority down.
    #[doc(hidden)]
    #[inline]
    pub fn reserved(&self) -> &[Reserved] {
        &self.reserved
    }

    /// The reserved alarm with the least slack.
    pub(super) fn tightest_alarm(&self) -> Option<&Reserved> {
        self.reserved.iter().min_by_key(|each| each.slack())
    }

    /// Each can be held up by a round of the supervisor's that has waited for the lock, by the look that
    /// its own guard then takes, and by the guard of every alarm below it.
    pub(super) fn analyse_reserved(&mut self, analyst: &mut Analyst) -> Result<(), Exhausted> {
        let (machine, count) = (self.machine, self.reserved.len());
        let mut loads = Vec::new();
        for (each, below) in self.reserved.iter_mut().zip((0..count as u64).rev()) {
            each.charge(&machine);
            loads.push((each.load(), each.interval));
            let blocking = machine.lock_wait() + machine.job_overhead * (2 + 2 * below);
            let end = analyst.responses(&loads, blocking)?.pop().flatten();
            each.response = end.map(|end| end - (each.budget - each.length));
        }
        Ok(())
    }

    pub(super) fn explain_late_alarm(&self) -> Option<Diagnostic> {
        let place = self.reserved.iter().position(|each| !each.fits())?;
        let Reserved { ref alarm, deadline, length, budget, response, .. } = self.reserved[place];
        let (name, interval) = (&alarm.name, alarm.min_interval.unwrap_or_default());
        let least_interval =
            response.map(|it| self.machine.clock_slew.rest().stretch(it + (budget - length)));
        let (cause, way_out) = match response.zip(least_interval) {
            Some((response, least)) if least > interval => (
                format!("\"{name}\" can take {least:#} in all, and may come every {interval}"),
                match response > deadline {
                    true => "lengthen its min-interval and its deadline".into(),
                    false => "lengthen its min-interval".into(),
                },
            ),
            Some((response, _)) => (
                format!(
                    "\"{name}\" can finish {} after its {deadline} deadline",
                    response - deadline
                ),
                format!("lengthen its deadline to {response:#}"),
            ),
            None => (
                format!("\"{name}\" cannot finish within its {deadline} deadline"),
                "reserve less for other alarms".into(),
            ),
        };
        let above: Vec<_> =
            self.reserved[..place].iter().map(|it| format!("\"{}\"", it.alarm.name)).collect();
        let problem = Diagnostic::new(cause).at(alarm.line).help(way_out + ", or shorten a wcet");
        Some(match above.is_empty() {
            true => problem,
            false => problem.note(format!("it may have to wait for {}", above.join(", "))),
        })
    }
}
