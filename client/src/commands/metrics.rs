//! `rtsched-ctl metrics`.

use super::{Answer, Context};
use crate::error::Result;
use crate::view::metrics;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl metrics | grep deadline_misses
  rtsched-ctl metrics > rtsched.tmp && mv rtsched.tmp rtsched.prom";

/// Print the daemon's status in Prometheus's text format
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let status = context.connect()?.status()?;
        context.output.result(&status, |_| metrics::render(&status))?;
        Ok(Answer::Yes)
    }
}
