//! `rtsched-ctl events`.

use super::{Answer, Context};
use crate::error::Result;
use crate::view::event;

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl events
  rtsched-ctl events --json | jq 'select(.event == \"miss\")'";

/// Follow verdicts, demotions, completions, overruns and misses as they happen
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        for event in context.connect()?.events()? {
            let event = event?;
            context.output.item(&event, |colour| event::line(&event, colour))?;
        }
        Ok(Answer::Yes)
    }
}
