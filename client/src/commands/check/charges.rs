//! `check --explain`: what one task or alarm is charged.

use rtsched_core::model::Alarm;
use rtsched_core::partition::Partition;
use rtsched_core::plan::{Items, PlannedTask};
use rtsched_core::{Diagnostic, Nanos, Plan, suggestion};
use serde::Serialize;

use crate::output::Colour;
use crate::table::Table;

#[derive(Serialize)]
pub(super) struct Charges<'a> {
    name: &'a str,
    /// They add up to the budget.
    charges: Vec<Charge>,
    budget_ns: Nanos,
}

#[derive(Serialize)]
struct Charge {
    item: &'static str,
    time_ns: Nanos,
    reason: &'static str,
}

type Line = (&'static str, Nanos, &'static str);

const OWN: &str = "its own code, with the interrupts that fall in it";
const ROUND_TRIP: &str = "the way to its process and back (command-overhead, or half with isolate)";

impl<'a> Charges<'a> {
    pub fn of(partition: &Partition, name: &'a str) -> Result<Self, Diagnostic> {
        let (tasks, alarms) = (&partition.tasks, &partition.alarms);
        let (mut lines, budget) = if let Some(place) = tasks.iter().position(|it| it.name == name) {
            let (core, rank) = partition.find_task(place);
            of_task(&partition.cores[core].plan.tasks()[rank])
        } else if let Some(place) = alarms.iter().position(|it| it.name == name) {
            of_alarm(&partition.cores[partition.find_alarm(place).0].plan, &alarms[place])
        } else {
            let names = tasks.iter().map(|it| &*it.name).chain(alarms.iter().map(|it| &*it.name));
            let help = suggestion(name, names).unwrap_or("`check` alone lists them all".into());
            return Err(Diagnostic::new(format!("no task or alarm is named {name:?}")).help(help));
        };
        let rest = budget - lines.iter().map(|line| line.1).sum();
        lines.push(("headroom", rest, "load from above, and any clock-slew, during all of these"));
        let charges = lines.into_iter().filter(|line| !line.1.is_zero());
        let charges = charges.map(|(item, time_ns, reason)| Charge { item, time_ns, reason });
        Ok(Self { name, charges: charges.collect(), budget_ns: budget })
    }

    pub fn describe(&self, colour: Colour) -> String {
        let mut table = Table::new(["<charge", "time", "<for"]);
        for Charge { item, time_ns, reason } in &self.charges {
            table.row([item.to_string(), time_ns.to_string(), reason.to_string()]);
        }
        let whole = format!("each run of {:?}", self.name);
        table.row(["budget".into(), self.budget_ns.to_string(), whole]);
        table.render(colour)
    }
}

fn of_task(planned: &PlannedTask) -> (Vec<Line>, Nanos) {
    let Items { round_trip, inputs, setpoints, output, socket, tap, start, check, spin, cushion } =
        planned.items;
    let (start, check) = match planned.is_called {
        true => (
            ("call", start, "going to it from the task before it (call-overhead)"),
            ("check", check, "its share of the checks that no task of its thread hangs"),
        ),
        false => (
            ("dispatch", start, "switching to its thread and away (half the job-overhead)"),
            ("check", check, "one check that it does not hang (the other half)"),
        ),
    };
    let lines = [
        ("wcet", planned.task.wcet, OWN),
        start,
        check,
        ("round-trip", round_trip, ROUND_TRIP),
        ("inputs", inputs, "handing it more inputs than its start covers (call-overhead)"),
        ("setpoints", setpoints, "finding and copying its setpoints (copy-overhead)"),
        ("output", output, "copying an output that it keeps (copy-overhead)"),
        ("socket", socket, "data through its socket, which shared memory would spare"),
        ("signal", tap, "copying its output for clients (copy-overhead)"),
        ("spin", spin, "waking ahead of its set's release (wake-ahead, clock-slew)"),
        ("cushion", cushion, "noticing a hang in its set, and going on with a spare thread"),
    ];
    (lines.into(), planned.budget)
}

fn of_alarm(plan: &Plan, alarm: &Alarm) -> (Vec<Line>, Nanos) {
    let (machine, round_trip) = (plan.machine(), plan.machine().round_trip(&alarm.body));
    let (overhead, budget) = match plan.reserved().iter().find(|it| it.alarm.name == alarm.name) {
        Some(it) => (("turn", it.overhead, "its guard and its thread (job-overhead)"), it.budget),
        None => (
            ("dispatch", machine.job_overhead * 2, "placing it, and running it (job-overhead)"),
            machine.alarm_budget(alarm.wcet + round_trip),
        ),
    };
    (vec![("wcet", alarm.wcet, OWN), overhead, ("round-trip", round_trip, ROUND_TRIP)], budget)
}
