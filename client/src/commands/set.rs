//! `rtsched-ctl set`.

use std::collections::HashSet;

use rtsched_core::Diagnostic;
use rtsched_core::signal::Change;

use super::{Answer, Context};
use crate::error::{Error, Result};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl set target speed=0.5 enabled=true
  rtsched-ctl set pose joints=0,0.3,1.2
  rtsched-ctl set pose joints.2=1.25";

/// Write fields of a setpoint, all at one instant or not at all
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A setpoint in the daemon's task file
    name: String,
    /// The fields that are not named keep their values, unless those have expired
    #[arg(value_name = "FIELD=VALUE", required = true)]
    changes: Vec<Change>,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let mut seen = HashSet::new();
        if let Some(Change(twice, _)) = self.changes.iter().find(|change| !seen.insert(&change.0)) {
            return Err(Error::usage(
                Diagnostic::new(format!("{twice} is given twice")).help("give it once"),
            ));
        }
        let fields = self.changes.into_iter().map(|Change(path, value)| (path, value));
        let receipt = context.connect()?.set(&self.name, fields)?;
        context.output.result(&receipt, |_| {
            format!(
                "write {}: jobs that are released from t = {} on read it\n",
                receipt.job, receipt.at_ns
            )
        })?;
        Ok(Answer::Yes)
    }
}
