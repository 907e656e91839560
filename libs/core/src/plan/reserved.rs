//! Reserved alarms: sporadic tasks above everything else, the shortest deadline first.

use super::response::{Analyst, Exhausted};
use crate::demand::Load;
use crate::model::{Alarm, Machine};
use crate::time::Nanos;

/// An alarm with a `min-interval`, in its place.
#[derive(Clone, Debug, Default)]
pub struct Reserved {
    /// As the task file gives it.
    pub alarm: Alarm,
    /// Its place among the task file's alarms.
    pub index: usize,
    /// The `min-interval` as the time base shows it at its slowest.
    pub interval: Nanos,
    /// How soon after an arrival its step must end.
    pub deadline: Nanos,
    /// Its step's own time, with the headroom.
    pub own: Nanos,
    /// What it is charged for our own work, without the headroom.
    pub overhead: Nanos,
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
            let deadline = alarm.deadline.unwrap_or(alarm.min_interval?);
            alarm.min_interval.map(|_| Self {
                alarm: alarm.clone(),
                index,
                deadline,
                ..Self::default()
            })
        };
        let mut all: Vec<_> = alarms.iter().enumerate().filter_map(reserve).collect();
        all.sort_by_key(|each| each.deadline);
        all
    }

    /// One overhead wakes its guard and its handler. The others book its end, let the guard see that, and
    /// bring back the job that it preempted.
    fn charge(&mut self, machine: &Machine) {
        let Alarm { wcet, ref body, min_interval, .. } = self.alarm;
        let work = wcet + machine.round_trip(body);
        self.own = machine.pace().stretch(work);
        self.length = machine.budget(work);
        let after = machine.job_overhead * 5 / 2;
        (self.overhead, self.budget) = (machine.job_overhead + after, machine.budget(work + after));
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

    /// Whether every arrival is served in time.
    pub fn fits(&self) -> bool {
        self.response.is_some_and(|response| response <= self.latest())
    }

    /// How much later than its response it could end.
    pub fn slack(&self) -> Nanos {
        self.latest() - self.response.unwrap_or(Nanos::MAX)
    }
}

/// Charges the `reserved` alarms, and finds their responses.
///
/// Each can be held up by a check of the supervisor's that has waited for the lock, by the check that
/// its own guard then makes, and by the guard of every alarm below it.
pub(super) fn analyse(
    reserved: &mut [Reserved],
    machine: &Machine,
    analyst: &mut Analyst,
) -> Result<(), Exhausted> {
    let (count, mut loads) = (reserved.len() as u64, Vec::new());
    for (each, below) in reserved.iter_mut().zip((0..count).rev()) {
        each.charge(machine);
        loads.push((each.load(), each.interval));
        let blocking = machine.lock_wait() + machine.job_overhead * (2 + 2 * below);
        let end = analyst.responses(&loads, blocking)?.pop().flatten();
        each.response = end.map(|end| end - (each.budget - each.length));
    }
    Ok(())
}
