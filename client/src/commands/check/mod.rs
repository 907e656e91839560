//! `rtsched-ctl check`.

mod report;
mod text;

use report::Report;
use rtsched_core::Plan;

use super::source::Source;
use super::{Answer, Context, missing};
use crate::error::Result;
use crate::output::{complain, warn};
use crate::view::dot;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl check robot.yaml
  rtsched-ctl check --example paper --ideal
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
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let (set, partition) = self.source.load()?;
        let judge = if self.source.is_ideal() { Plan::verdict } else { Plan::daemon_verdict };
        let verdict = partition.verdict(judge);
        let fits =
            |plan: &Plan| verdict.is_ok() || partition.cores.len() > 1 && judge(plan).is_ok();
        let warnings = missing::bodies(&set, self.source.directory());
        let report = Report::new((&set, &partition), fits, verdict.as_ref().err(), &warnings);
        context.output.result(&report, |colour| {
            if self.dot {
                dot::render(&partition, &set.setpoints)
            } else {
                text::describe(&report, &set.machine, colour)
            }
        })?;
        warnings.iter().for_each(|warning| warn(&self.source.name(), warning));
        if let Err(problem) = &verdict {
            complain(Some(&self.source.name()), problem);
        }
        Ok(report.schedulable.into())
    }
}
