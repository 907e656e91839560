//! `rtsched-ctl simulate`.

use std::iter::repeat;
use std::path::PathBuf;

use rtsched_core::file::{composed, parse_duration};
use rtsched_core::model::Alarm;
use rtsched_core::partition::Partition;
use rtsched_core::scheduler::Ask;
use rtsched_core::simulate::{AlarmRun, Arrival, Simulation, simulate_cores};
use rtsched_core::{Diagnostic, Instant, Nanos, Plan};
use rtsched_protocol::{SetStatus, Slice, Timeline, Verdict, on_cpu};
use serde::Serialize;

use super::source::Source;
use super::submit::positive_duration;
use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::output::{BAD, Colour, GOOD, complain, create};
use crate::timeline::{self, name_of, verdict_of};
use crate::view::svg;
use crate::words::{count, rejection, residual, set_table};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl simulate --example paper --ideal --alarm at=110ms,wcet=30ms
  rtsched-ctl simulate robot.yaml --until 20ms --alarm at=3ms,wcet=1ms,deadline=4ms
  rtsched-ctl simulate robot.yaml --alarm at=3ms,name=estop
  rtsched-ctl simulate robot.yaml --svg schedule.svg";

/// Run a task file, with alarms, on simulated cores
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    source: Source,
    /// Stop at this time [default: the end of the hyperperiod in which the last alarm ends]
    #[arg(long, value_name = "DURATION", value_parser = positive_duration)]
    #[arg(allow_hyphen_values = true)]
    until: Option<Nanos>,
    /// Submit an alarm, with a wcet or with a name=NAME from the task file; may be repeated
    #[arg(long = "alarm", value_name = "at=D,wcet=D[,deadline=D]", value_parser = wanted)]
    alarms: Vec<Wanted>,
    /// Also draw the timeline in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let until = self.until.map(|length| Instant::START + length);
        self.refuse_alarms_after(until.unwrap_or(Instant::NEVER))?;
        let loaded = self.source.load();
        let inputs = || self.source.inputs(loaded.as_ref().ok().map(|(set, _)| set));
        let save = self.svg.as_deref().map(|path| create(path, &inputs())).transpose();
        let ((_, partition), save) = (loaded?, save?);
        let arrivals = self.alarms.iter().map(|wanted| wanted.arrival(&partition));
        let cores = simulate_cores(&partition, &arrivals.collect::<Result<Vec<_>>>()?, until);
        let timeline = timeline::from_simulation(&partition, &cores);
        if let Some(save) = save {
            save(&svg::render(&timeline, svg::Origin::Simulated))?;
        }
        let verdict = partition.verdict(Plan::verdict);
        let report = Report::new(&partition, &cores, &timeline, verdict.is_ok());
        context.output.result(&report, |colour| {
            let width = context.output.width();
            let drawing = timeline::draw(&timeline, self.focus(&timeline), width, colour);
            format!("{drawing}\n{}", report.describe(colour))
        })?;
        if let Err(problem) = &verdict {
            complain(Some(&self.source.name()), problem);
        }
        Ok((report.schedulable && report.deadline_misses == 0).into())
    }

    fn refuse_alarms_after(&self, end: Instant) -> Result<()> {
        let Some(late) = self.alarms.iter().find(|alarm| alarm.at > end) else { return Ok(()) };
        let cause = format!("the alarm at {:#} comes after the run ends at {end:#}", late.at);
        Err(Error::usage(Diagnostic::new(cause).help("raise --until, or leave it out")))
    }

    /// What to draw: all that was asked for, or else as much as stays legible.
    fn focus(&self, timeline: &Timeline) -> std::ops::Range<Instant> {
        match self.until {
            Some(_) => timeline.start_ns..timeline.end_ns,
            None => timeline::legible_part(timeline),
        }
    }
}

/// An alarm on the command line. It has either a wcet or a name.
#[derive(Clone)]
struct Wanted {
    at: Instant,
    ask: Ask,
    name: Option<String>,
}

impl Wanted {
    fn arrival(&self, partition: &Partition) -> Result<Arrival> {
        let (Self { at, ask, name }, alarms) = (self.clone(), &partition.alarms);
        let Some(name) = name else { return Ok(Arrival { at, ask, named: None }) };
        let Some(index) = alarms.iter().position(|alarm| alarm.name == composed(&name)) else {
            let names: Vec<_> = alarms.iter().map(|alarm| alarm.name.as_str()).collect();
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            let cause = Diagnostic::new(format!("no alarm is named {name:?}"));
            return Err(Error::usage(cause.help(format!("the task file has {known}"))));
        };
        let Alarm { wcet, deadline, ref body, .. } = alarms[index];
        let plan = &partition.cores[partition.find_alarm(index).0].plan;
        let (wcet, deadline) = (wcet + plan.machine().round_trip(body), ask.deadline.or(deadline));
        Ok(Arrival { at, ask: Ask { wcet, deadline }, named: Some(index) })
    }
}

/// Reads `at=110ms,wcet=30ms,deadline=60ms`, or `at=110ms,name=estop`.
fn wanted(text: &str) -> Result<Wanted, String> {
    const FORM: &str =
        "write at=110ms,wcet=30ms and, if it has one, deadline=60ms; or at=110ms,name=estop";
    let (mut at, mut wcet, mut deadline, mut name) = (None, None, None, None);
    for part in text.split(',') {
        let (key, value) = part.split_once('=').unwrap_or((part, ""));
        let blame = |error: String| format!("{key}: {error}");
        let is_repeated = match key.trim() {
            "at" => {
                at.replace(parse_duration(value).map_err(|it| blame(it.to_string()))?).is_some()
            }
            "wcet" => wcet.replace(positive_duration(value).map_err(blame)?).is_some(),
            "deadline" => deadline.replace(positive_duration(value).map_err(blame)?).is_some(),
            "name" => name.replace(value.trim().to_owned()).is_some(),
            _ => return Err(format!("unknown key {key:?}; {FORM}")),
        };
        if is_repeated {
            return Err(format!("{key} is given twice; give each alarm its own --alarm"));
        }
    }
    let at = Instant::START + at.ok_or_else(|| format!("at is missing; {FORM}"))?;
    match (wcet, &name) {
        (None, None) => Err(format!("wcet is missing; {FORM}")),
        (Some(_), Some(_)) => Err("a named alarm has its wcet from the task file; drop one".into()),
        _ => Ok(Wanted { at, ask: Ask { wcet: wcet.unwrap_or_default(), deadline }, name }),
    }
}

#[derive(Serialize)]
struct Report<'a> {
    schedulable: bool,
    deadline_misses: u64,
    end_ns: Instant,
    capped: bool,
    slices: &'a [Slice],
    alarms: Vec<AlarmReport<'a>>,
}

#[derive(Serialize)]
struct AlarmReport<'a> {
    #[serde(flatten)]
    verdict: Verdict,
    name: Option<&'a str>,
    wcet_ns: Nanos,
    deadline_ns: Option<Nanos>,
    finish_ns: Option<Instant>,
    /// Those of its core, and the index of the first among those of all cores.
    sets: &'a [SetStatus],
    #[serde(skip)]
    first_set: usize,
}

impl<'a> Report<'a> {
    fn new(
        partition: &'a Partition,
        cores: &'a [Simulation],
        timeline: &'a Timeline,
        schedulable: bool,
    ) -> Self {
        let runs = cores.iter().zip(0..).flat_map(|(it, core)| it.alarms.iter().zip(repeat(core)));
        let mut runs = Vec::from_iter(runs);
        runs.sort_by_key(|(run, _)| run.order);
        let alarm = |(run, core): (&'a AlarmRun, usize)| AlarmReport {
            verdict: verdict_of(run, partition.label(core)),
            name: name_of(run, partition),
            wcet_ns: run.arrival.ask.wcet,
            deadline_ns: run.arrival.ask.deadline,
            finish_ns: run.finish,
            sets: &run.sets,
            first_set: partition.first_set(core),
        };
        Self {
            schedulable,
            deadline_misses: cores.iter().map(|core| core.deadline_misses).sum(),
            end_ns: timeline.end_ns,
            capped: cores.iter().any(|core| core.capped),
            slices: &timeline.slices,
            alarms: runs.into_iter().map(alarm).collect(),
        }
    }

    fn describe(&self, colour: Colour) -> String {
        let alarms = self.alarms.iter().map(|alarm| alarm.describe(self.slices, colour) + "\n");
        let misses = match self.deadline_misses {
            0 => colour.paint(GOOD, "no missed deadline"),
            misses => colour.paint(BAD, &count(misses, "missed deadline")),
        };
        let cap = if self.capped { ", where the run reached its cap" } else { "" };
        format!("{}{misses} in {}{cap}\n", alarms.collect::<String>(), self.end_ns)
    }
}

impl AlarmReport<'_> {
    fn describe(&self, slices: &[Slice], colour: Colour) -> String {
        let (at_ns, on) = (self.verdict.at_ns, on_cpu(self.verdict.cpu));
        let due = self.deadline_ns.map(|d| format!(", due within {d}")).unwrap_or_default();
        let verdict = if self.verdict.accepted {
            format!("{}{on}: {}\n", colour.paint(GOOD, "accepted"), self.course(slices))
        } else {
            format!("{}{on}: {}", colour.paint(BAD, "rejected"), rejection(&self.verdict))
        };
        let sets = match self.sets {
            [] => String::new(),
            sets => set_table(sets, self.first_set, |_| self.verdict.cpu, colour),
        };
        let name = self.name.map(|name| format!(" {name:?}")).unwrap_or_default();
        let residual = residual(&self.verdict).map(|time| format!("; residual time R = {time}"));
        let (wcet, residual) = (self.wcet_ns, residual.unwrap_or_default());
        format!("alarm{name} of {wcet} at {at_ns}{due}{residual}\n{sets}{verdict}")
    }

    /// When an accepted alarm runs and ends.
    fn course(&self, slices: &[Slice]) -> String {
        let runs: Vec<_> = slices.iter().filter(|slice| slice.alarm == self.verdict.id).collect();
        let span = |slice: &&Slice| format!("{} to {}", slice.start_ns, slice.end_ns);
        let runs = match runs.len() {
            0 => String::new(),
            1..=3 => format!("runs {}; ", runs.iter().map(span).collect::<Vec<_>>().join(" and ")),
            many => format!("runs in {many} pieces; "),
        };
        match self.finish_ns {
            Some(end) => format!("{runs}finishes {} after it arrives", end - self.verdict.at_ns),
            None => format!("{runs}has not finished when the run ends"),
        }
    }
}
