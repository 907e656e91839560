//! `rtsched-ctl get`.

use super::{Answer, Context};
use crate::error::Result;
use crate::view::samples::catalogue;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl get                       # what there is
  rtsched-ctl get estimator
  rtsched-ctl get target.speed --json | jq .value.speed";

/// Print a task's latest output, or a setpoint
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A task or setpoint, or one of its fields [default: list them all]
    #[arg(value_name = "NAME[.FIELD]")]
    name: Option<String>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let mut client = context.connect()?;
        let signals = client.signals()?;
        let Some(name) = self.name else {
            let listed = serde_json::json!({"signals": signals});
            return context
                .output
                .result(&listed, |colour| catalogue(&signals, colour))
                .map(|()| Answer::Yes);
        };
        let selection = super::watch::select(&mut client, &signals, &[name])?;
        let sample = client.get(selection.names()[0])?;
        let narrowed = selection.narrow(sample.clone());
        context.output.result(&narrowed, |colour| selection.describe(&sample, colour))?;
        Ok(Answer::Yes)
    }
}
