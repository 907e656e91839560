//! `rtsched-ctl check`.

mod charges;
mod report;
mod text;

use charges::Charges;
use report::Report;
use rtsched_core::file::composed;
use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Machine, Plan};

use super::source::Source;
use super::{Answer, Context, missing};
use crate::error::{Error, Result};
use crate::output::{complain, warn};
use crate::view::dot;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl check robot.yaml
  rtsched-ctl check --example paper --ideal
  rtsched-ctl check robot.yaml --explain servo
  rtsched-ctl check robot.yaml --dot | dot -Tsvg > graph.svg";

/// Say whether a task file meets every deadline, and with how much to spare
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    source: Source,
    /// Print the graph with its priorities, for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
    /// List what this task or alarm is charged
    #[arg(long, value_name = "TASK", conflicts_with = "dot")]
    explain: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let (set, partition) = self.source.load()?;
        let judge = if self.source.is_ideal() { Plan::verdict } else { Plan::daemon_verdict };
        let verdict = partition.verdict(judge);
        let fits =
            |plan: &Plan| verdict.is_ok() || partition.cores.len() > 1 && judge(plan).is_ok();
        if let Some(name) = self.explain.as_deref().map(composed) {
            let charges = Charges::of(&partition, &name).map_err(Error::usage)?;
            context.output.result(&charges, |colour| charges.describe(colour))?;
            return Ok(self.conclude(&verdict));
        }
        let mut warnings = missing::bodies(&set, self.source.directory());
        warnings.extend(verdict.is_ok().then(|| no_tolerance(&partition)).flatten());
        let report = Report::new((&set, &partition), fits, verdict.as_ref().err(), &warnings);
        context.output.result(&report, |colour| {
            if self.dot {
                dot::render(&partition, &set.setpoints)
            } else {
                text::describe(&report, &set.machine, colour)
            }
        })?;
        warnings.iter().for_each(|warning| warn(&self.source.name(), warning));
        Ok(self.conclude(&verdict))
    }

    fn conclude(&self, verdict: &Result<(), Diagnostic>) -> Answer {
        if let Err(problem) = verdict {
            complain(Some(&self.source.name()), problem);
        }
        verdict.is_ok().into()
    }
}

/// For tasks that fit a real machine with no room for its latency.
fn no_tolerance(partition: &Partition) -> Option<Diagnostic> {
    let mut plans = partition.cores.iter().map(|core| &core.plan);
    let plan =
        plans.find(|it| *it.machine() != Machine::IDEAL && it.latency_tolerance().is_zero())?;
    let help = match plan.tightest().filter(|_| !plan.machine().margin.is_zero()) {
        Some(tightest) => format!("shorten the wcet of {:?}, or of a task above it", tightest.name),
        None => "set `margin` to twice the kernel's worst latency".into(),
    };
    let warning = Diagnostic::new("this file allows the kernel no latency");
    Some(warning.note("a job that is held up at all can be late, or be cut off").help(help))
}
