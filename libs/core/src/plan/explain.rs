//! Whether a plan fits, and if it does not, why and what to change.

use super::reserved::Reserved;
use super::types::{KERNEL_WINDOW, Plan};
use crate::Diagnostic;
use crate::demand::positive;
use crate::model::{COVERED_SETS, Task};
use crate::time::Nanos;

impl Plan {
    /// Whether every deadline is met within the kernel's budget.
    pub fn verdict(&self) -> Result<(), Diagnostic> {
        if let Some(problem) = self.explain_late_alarm() {
            return Err(self.blame_overheads(problem));
        }
        let problem = match self.tasks.iter().position(|task| !task.fits()) {
            Some(rank) => self.explain_miss(rank),
            None => match self.budget_left() {
                Some(left) if left < 0 => self.explain_budget(positive(-left).min(KERNEL_WINDOW)),
                _ => return Ok(()),
            },
        };
        Err(self.blame_overheads(problem))
    }

    fn explain_late_alarm(&self) -> Option<Diagnostic> {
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

    fn explain_miss(&self, rank: usize) -> Diagnostic {
        let task = &self.tasks[rank].task;
        let (due, (limit, end)) =
            (task.due(), task.deadline.map_or(("period", " ends"), |_| ("deadline", "")));
        let mut diagnostic = Diagnostic::new(match self.tasks[rank].response {
            Some(response) => {
                let late = response - due;
                format!("\"{}\" can finish {late} after its {due} {limit}{end}", task.name)
            }
            None => format!("\"{}\" cannot finish within its {due} {limit}", task.name),
        })
        .at(task.line);
        if self.budgeted_utilization() > self.utilization() || self.utilization() > 1.0 {
            diagnostic = diagnostic.note(self.describe_load());
        }
        if !self.reserved.is_empty() {
            let describe = |it: &Reserved| {
                format!("\"{}\" ({} every {})", it.alarm.name, it.budget, it.interval)
            };
            let mut all = Vec::from_iter(self.reserved.iter().take(3).map(describe)).join(", ");
            if let Some(more @ 1..) = self.reserved.len().checked_sub(3) {
                all += &format!(" and {more} more");
            }
            diagnostic = diagnostic.note(format!("reserved alarms run above it: {all}"));
        }
        match self.slow_producer(rank) {
            Some((producer, consumer)) => {
                let Task { name, wcet, period, .. } = &self.tasks[producer].task;
                let consumer = &self.tasks[consumer].task.name;
                let who =
                    if *consumer == task.name { "it".into() } else { format!("\"{consumer}\"") };
                let or = self.shorter(producer).map(|to| format!(", or shorten its wcet to {to}"));
                diagnostic
                    .note(format!(
                        "{who} waits for \"{name}\" ({wcet} every {period}), which must run first"
                    ))
                    .help(format!("list \"{name}\" under delayed-inputs{}", or.unwrap_or_default()))
            }
            None => diagnostic.help(match self.shorter(rank) {
                Some(to) => format!("shorten its wcet to {to}, or lengthen its {limit}"),
                None => {
                    format!("shorten wcets or lengthen {limit}s, or move tasks to another core")
                }
            }),
        }
    }

    fn explain_budget(&self, excess: Nanos) -> Diagnostic {
        let busiest = self.tasks.iter().map(|planned| &planned.task).max_by(|a, b| {
            a.wcet
                .ratio(a.period.min(KERNEL_WINDOW))
                .total_cmp(&b.wcet.ratio(b.period.min(KERNEL_WINDOW)))
        });
        let budget = self.machine.kernel_budget;
        Diagnostic::new(format!(
            "the tasks pass the kernel's real-time budget by {excess} a second"
        ))
        .at(busiest.map_or(0, |task| task.line))
        .note(format!("the kernel stalls real-time threads that take over {budget} of a second"))
        .note(self.describe_load())
        .help("shorten wcets, or lift the kernel's limit and set `kernel-budget: 100%`")
    }

    fn describe_load(&self) -> String {
        let (plain, budgeted) = (self.utilization() * 100.0, self.budgeted_utilization() * 100.0);
        let machine = &self.machine;
        let are_alike =
            |a: f64, b: f64, n| (a - b).abs() > 1e-9 && format!("{a:.n$}") == format!("{b:.n$}");
        let pairs = [
            (plain, budgeted),
            (plain, 100.0),
            (budgeted, 100.0),
            (budgeted, self.machine.kernel_budget.fraction() * 100.0),
        ];
        let n = (1..9).find(|&n| !pairs.iter().any(|&(a, b)| are_alike(a, b, n))).unwrap_or(9);
        let mut text = format!("the wcets take {plain:.n$}% of the core");
        if budgeted > plain {
            let (overhead, headroom) = (machine.job_overhead, machine.headroom);
            let call =
                self.tasks.iter().any(|task| task.is_called).then(|| machine.call_overhead());
            let call = call.map(|call| format!(", call-overhead {call}")).unwrap_or_default();
            text += &format!(
                ", {budgeted:.n$}% with job-overhead {overhead}{call} and headroom {headroom}"
            );
            if self.sets.len() > COVERED_SETS && !overhead.is_zero() {
                let sets = self.sets.len();
                text += &format!("; the overhead is raised for {sets} sets, so use fewer periods");
            }
        }
        text
    }

    /// The heaviest producer that is slower than the task at `rank` and outranks it only because of
    /// an edge to a faster consumer; and that consumer.
    fn slow_producer(&self, rank: usize) -> Option<(usize, usize)> {
        let task = |rank: usize| &self.tasks[rank].task;
        let mut upstream = vec![false; rank + 1];
        upstream[rank] = true;
        let mut edges = Vec::new();
        for consumer in (0..=rank).rev() {
            if upstream[consumer] {
                for &producer in &task(consumer).inputs {
                    upstream[producer] = true;
                    edges.push((producer, consumer));
                }
            }
        }
        let slower = |producer: usize, than: usize| task(producer).due() > task(than).due();
        edges
            .into_iter()
            .filter(|&(producer, consumer)| slower(producer, consumer) && slower(producer, rank))
            .max_by_key(|&(producer, _)| task(producer).wcet)
    }

    /// The first task that misses its deadline, and a wcet for it with which the plan would fit.
    pub(crate) fn wcet_to_shorten(&self) -> Option<(&str, Nanos)> {
        let rank = self.tasks.iter().position(|task| !task.fits())?;
        Some((&self.tasks[rank].task.name, self.shorter(rank)?))
    }

    /// A wcet for the task at `rank` that would fit, rounded down to three digits.
    fn shorter(&self, rank: usize) -> Option<Nanos> {
        let wcet = self.wcet_that_fits(rank)?.0;
        let unit = 10_u64.pow(wcet.ilog10().saturating_sub(2));
        Some(Nanos(wcet / unit * unit))
    }
}
