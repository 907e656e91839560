//! Telling a set that only our own overheads keep from fitting, and what would let it fit.

use super::response::Analyst;
use super::types::{Plan, PlannedTask};
use crate::Diagnostic;
use crate::model::{Figures, Machine, Measured, Threads};
use crate::time::Nanos;

/// The most terms, and the most tasks, that all the trial plans analyse between them.
const TERMS: u64 = 20_000_000;
const TASKS: usize = 400_000;

/// Plans with the same priorities on other machines.
struct Trials<'a> {
    plan: &'a Plan,
    analyst: Analyst,
    tasks_left: usize,
}

impl Trials<'_> {
    /// `false` too once the effort is spent.
    fn fits(&mut self, machine: Machine, threads: Threads) -> bool {
        let Some(left) = self.tasks_left.checked_sub(self.plan.tasks.len()) else { return false };
        self.tasks_left = left;
        let plan = self.plan.again(machine, threads, &self.plan.traffic, &mut self.analyst);
        plan.is_ok_and(|plan| plan.fits())
    }

    /// The longest value below `present`, to two digits, with which the `changed` machine fits.
    fn longest(&mut self, present: Nanos, changed: impl Fn(Nanos) -> Machine) -> Option<Nanos> {
        let threads = self.plan.threads;
        let values: Vec<_> = (0..14)
            .flat_map(|power| (10..100).map(move |digits| Nanos(digits * 10_u64.pow(power))))
            .take_while(|&value| value < present)
            .collect();
        values
            .partition_point(|&value| self.fits(changed(value), threads))
            .checked_sub(1)
            .map(|at| values[at])
    }
}

impl Plan {
    /// Adds to the `diagnostic` of a plan that does not fit, if it would with less overhead.
    pub(super) fn blame_overheads(&self, diagnostic: Diagnostic) -> Diagnostic {
        let (machine, analyst) = (self.given, Analyst::with_effort(TERMS));
        let mut trials = Trials { plan: self, analyst, tasks_left: TASKS };
        let Machine { headroom, kernel_budget, wake_ahead, clock_slew, .. } = machine;
        let free = Machine { headroom, kernel_budget, wake_ahead, clock_slew, ..Machine::IDEAL };
        if !trials.fits(free, self.threads) {
            return diagnostic;
        }
        let is_a_call =
            |pair: &[PlannedTask]| pair[0].set == pair[1].set && !pair[1].task.body.has_process();
        let has_calls = self.threads == Threads::PerTask && self.tasks.windows(2).any(is_a_call);
        let per_set = match has_calls && trials.fits(machine, Threads::PerSet) {
            true => "set `threads: per-set`, with which it fits; or ",
            false if has_calls => {
                "set `threads: per-set`, which costs less but is not enough alone; "
            }
            false => "",
        };
        let measure = match self.measured {
            Measured::No => {
                "measure this machine with `rtsched-ctl doctor --save board.yaml`, and name that file under `machine`"
            }
            Measured::Overridden => {
                "remove the overheads from the task file, where they override those of its `machine`"
            }
            Measured::Yes => {
                "use a faster machine than the one that `rtsched-ctl doctor --save` measured"
            }
        };
        let value =
            self.value_that_fits(&mut trials).map(|value| format!(": it fits with {value}"));
        let otherwise = diagnostic.help.as_ref().map(|help| format!("; or {help}"));
        diagnostic
            .note(format!("the overheads are why it does not fit{}", value.unwrap_or_default()))
            .help(format!("{per_set}{measure}{}", otherwise.unwrap_or_default()))
    }

    /// The first key that can mend it alone, with its value; or else all of them, in proportion.
    fn value_that_fits(&self, trials: &mut Trials) -> Option<String> {
        type Change = fn(Machine, Nanos) -> Machine;
        let machine = self.given;
        let keys: [(_, _, Change); 4] = [
            ("job-overhead", machine.job_overhead, |it, to| Machine { job_overhead: to, ..it }),
            ("call-overhead", machine.call_overhead(), |it, to| Machine {
                call_overhead: Some(to),
                ..it
            }),
            ("command-overhead", machine.command_overhead(), |it, to| Machine {
                command_overhead: Some(to),
                ..it
            }),
            ("copy-overhead", machine.copy_overhead(), |it, to| Machine {
                copy_overhead: Some(to),
                ..it
            }),
        ];
        let alone = keys.into_iter().find_map(|(key, present, change)| {
            let value = trials.longest(present, |value| change(machine, value))?;
            Some(format!("{key} {value}, in place of {present}"))
        });
        alone.or_else(|| {
            let scaled = |job: Nanos| {
                let part = |length: Nanos| {
                    Nanos((length.0 as f64 * job.ratio(machine.job_overhead)) as u64)
                };
                keys.into_iter()
                    .fold(machine, |machine, (_, present, change)| change(machine, part(present)))
            };
            let fitting = scaled(trials.longest(machine.job_overhead, scaled)?);
            let values = Figures::from(&fitting)
                .keys()
                .into_iter()
                .filter(|(key, _)| key.ends_with("-overhead"));
            Some(
                values
                    .map(|(key, value)| format!("{key} {}", value.unwrap_or_default()))
                    .collect::<Vec<_>>()
                    .join(", "),
            )
        })
    }
}
