//! `rtsched-ctl doctor`.

mod costs;
mod trial;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use costs::Destination;
use rtsched_core::file::parse_duration;
use rtsched_core::model::MachineFile;
use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Nanos, Plan, Share, TaskSet, printable};
use rtsched_host::doctor::{self, Finding, Level, Measurement, Recommendation};
use serde::Serialize;

use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::output::{BAD, Colour, GOOD, HEADING, WARNING};
use crate::words::count;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl doctor
  sudo rtsched-ctl doctor /etc/rtsched/tasks.yaml
  sudo rtsched-ctl doctor --save board.yaml --duration 10min
  rtsched-ctl doctor --cpu 3 --json";

/// Say whether this machine can keep the promise, and what to fix
///
/// Judges the rights of the user who runs it, and changes no setting. With the right to SCHED_FIFO
/// it measures wake-ups for a second on each core, unless a daemon has that. With --save it also runs the
/// daemon under load, to measure what its own work costs here.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The task file whose cores and settings to judge by, in place of the defaults
    file: Option<PathBuf>,
    /// The one core to examine, in place of the task file's
    #[arg(long, value_name = "N")]
    cpu: Option<usize>,
    /// Write what the daemon's work costs here, for a task file's `machine` key
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// How long to measure that for on each core, from 1s to 24h
    #[arg(long, value_name = "D", requires = "save", default_value = "10s", value_parser = length)]
    duration: Nanos,
}

fn length(text: &str) -> Result<Nanos, String> {
    let length = parse_duration(text).map_err(|error| error.to_string())?;
    if length < Nanos::secs(1) { Err("it takes 1s at least".into()) } else { Ok(length) }
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let destination = self.save.as_deref().map(Destination::new).transpose()?;
        let file =
            self.file.as_deref().map(|path| read(path, destination.is_some())).transpose()?;
        let (has_file, mut set) = (file.is_some(), file.unwrap_or_default());
        if let Some(cpu) = self.cpu {
            set.confine_to(cpu);
        }
        let mut host = doctor::examine(&set, &[]);
        let mut saved = None;
        if let Some(destination) = destination {
            let wake_ups = wake_ups(&host)?;
            set.origin.file = destination.save(costs::measure(&set, &wake_ups, self.duration)?)?;
            set.machine = set.origin.machine();
            host = doctor::examine(&set, &wake_ups);
            saved = self.save.map(|path| Saved::new(&path, &set.origin.file));
        }
        let file = has_file.then_some(set);
        let advised = file.clone().zip(host.recommended).map(as_recommended);
        let report = Report {
            schedulable: file.as_ref().map(fits),
            schedulable_as_recommended: advised.as_ref().map(fits),
            latencies_as_recommended: advised.as_ref().and_then(|set| tightest(set, &host.each())),
            saved,
            host,
        };
        context.output.result(&report, |colour| report.describe(colour))?;
        Ok((report.host.ready && report.schedulable != Some(false)).into())
    }
}

/// Those of every core, without which nothing can be saved.
fn wake_ups(host: &doctor::Report) -> Result<Vec<(usize, Measurement)>> {
    host.each().into_iter().collect::<Option<_>>().ok_or_else(|| {
        let is_cause = |finding: &&Finding| match finding.check {
            "cpu" => finding.level == Level::Failure,
            check => check == "latency" && finding.level == Level::Warning,
        };
        let finding = host.findings.iter().find(is_cause).cloned();
        let (summary, fix) = finding.map(|it| (it.summary, it.fix)).unwrap_or_default();
        let problem = Diagnostic::new(format!("nothing was saved: {summary}"));
        Error::unavailable(Diagnostic { help: fix, ..problem })
    })
}

/// Its machine file is left alone if another `is_coming`.
fn read(path: &Path, is_coming: bool) -> Result<TaskSet> {
    let read =
        if is_coming { rtsched_host::read_task_file_alone } else { rtsched_host::read_task_file };
    read(path).map_err(|problem| Error::in_file(path.display().to_string(), problem))
}

fn fits(set: &TaskSet) -> bool {
    Partition::new(set).is_ok_and(|it| it.verdict(Plan::daemon_verdict).is_ok())
}

/// The latency that the tasks of each core bear.
fn tolerances(set: &TaskSet) -> Option<Vec<Nanos>> {
    let partition = Partition::new(set).ok().filter(|it| it.verdict(Plan::verdict).is_ok())?;
    Some(partition.cores.iter().map(|core| core.plan.latency_tolerance()).collect())
}

/// That and the worst latency, on the core where it falls shortest of that.
fn tightest(set: &TaskSet, cores: &[Option<(usize, Measurement)>]) -> Option<(Nanos, Nanos)> {
    let pairs = tolerances(set)?.into_iter().zip(cores);
    let pairs = pairs.filter_map(|(borne, core)| Some((borne, core.as_ref()?.1.max_ns)));
    pairs.max_by_key(|&(borne, worst)| worst - borne)
}

fn as_recommended((mut set, advice): (TaskSet, Recommendation)) -> TaskSet {
    set.machine.margin = advice.margin_ns;
    set.machine.job_overhead = advice.job_overhead_ns;
    set.machine.headroom = Share::percent(advice.headroom_percent);
    set
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    host: doctor::Report,
    schedulable: Option<bool>,
    schedulable_as_recommended: Option<bool>,
    /// The latency that the tasks would bear with the recommended settings, and the worst on their core.
    #[serde(skip)]
    latencies_as_recommended: Option<(Nanos, Nanos)>,
    saved: Option<Saved>,
}

/// The machine file that was written.
#[derive(Serialize)]
struct Saved {
    file: String,
    /// By key, as it has them.
    figures: BTreeMap<&'static str, String>,
}

impl Saved {
    fn new(path: &Path, file: &MachineFile) -> Self {
        let figures =
            file.figures.keys().into_iter().filter_map(|(key, value)| Some((key, value?)));
        Self { file: path.display().to_string(), figures: figures.collect() }
    }

    fn describe(&self) -> String {
        let figures: String =
            self.figures.iter().map(|(key, value)| format!("  {key}: {value}\n")).collect();
        format!("Saved in {}, for a task file's `machine` key:\n{figures}", printable(&self.file))
    }
}

impl Report {
    fn describe(&self, colour: Colour) -> String {
        let findings = |cpu| -> String {
            let findings = self.host.findings.iter().filter(|finding| finding.cpu == cpu);
            findings.map(|finding| describe(finding, colour)).collect()
        };
        let mut sections = vec![findings(None)];
        sections.extend(self.host.cores.iter().map(|core| {
            colour.paint(HEADING, &format!("CPU {}", core.cpu)) + "\n" + &findings(Some(core.cpu))
        }));
        let advice = || self.host.recommended.map(|advice| self.advise(advice));
        sections.extend(self.saved.as_ref().map(Saved::describe).or_else(advice));
        sections.push(self.conclude(colour));
        sections.join("\n")
    }

    fn advise(&self, advice: Recommendation) -> String {
        let Recommendation { margin_ns, job_overhead_ns, headroom_percent } = advice;
        let fit = fit(self.schedulable_as_recommended, self.latencies_as_recommended);
        format!(
            "For the task file, from one second of measurement{fit}:\n  margin: {margin_ns}\n  \
             job-overhead: {job_overhead_ns}\n  headroom: {headroom_percent}%\n\
             These never go below the defaults. `--save` measures the true costs, which often do.\n"
        )
    }

    fn conclude(&self, colour: Colour) -> String {
        let tally = |level, noun| {
            count(self.host.findings.iter().filter(|f| f.level == level).count() as u64, noun)
        };
        let verdict = if self.host.ready {
            colour.paint(GOOD, "nothing was found that breaks the promise")
        } else {
            colour.paint(BAD, "this machine cannot keep the promise yet")
        };
        let (failures, warnings) =
            (tally(Level::Failure, "failure"), tally(Level::Warning, "warning"));
        let mut text = format!("{verdict}: {failures}, {warnings}\n");
        if self.schedulable == Some(false) {
            text += &colour.paint(BAD, "the task file is not schedulable");
            text += ": `rtsched-ctl check` says why\n";
        }
        text
    }
}

/// What the recommended settings do for the tasks, given the latency that they bear and the worst.
fn fit(schedulable: Option<bool>, latencies: Option<(Nanos, Nanos)>) -> String {
    match (schedulable, latencies) {
        (None, _) => String::new(),
        (Some(false), _) => "; the tasks do not fit with these".into(),
        (Some(true), Some((borne, worst))) if borne < worst => {
            let (borne, worst) = (borne.beside(worst), worst.beside(borne));
            format!("; even with these the tasks bear only {borne} of the {worst} measured")
        }
        (Some(true), _) => "; the tasks fit with these".into(),
    }
}

fn describe(finding: &Finding, colour: Colour) -> String {
    let label = match finding.level {
        Level::Ok => colour.paint(GOOD, "ok  "),
        Level::Warning => colour.paint(WARNING, "warn"),
        Level::Failure => colour.paint(BAD, "FAIL"),
    };
    let line = format!("{label}  {:17}  {}\n", finding.check, printable(&finding.summary));
    match &finding.fix {
        Some(fix) => format!("{line}{:25}fix: {}\n", "", printable(fix)),
        None => line,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_are_not_said_to_fit_with_settings_under_which_the_latency_still_fails() {
        let set = rtsched_core::file::parse(b"tasks: [{name: a, period: 1ms, wcet: 760us}]");
        let borne = tolerances(&set.unwrap()).unwrap()[0];
        let said = |worst| fit(Some(true), Some((borne, worst)));
        assert_eq!(said(borne), "; the tasks fit with these");
        assert!(said(borne + Nanos(1)).contains(&format!("bear only {borne}")));
    }
}
