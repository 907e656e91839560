//! `rtsched-ctl events`.

use rtsched_protocol::EventKind;

use super::stream::Ending;
use super::{Answer, Context};
use crate::ClientError;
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
        let (mut lost, mut ending) = (0, Ending::AsAsked);
        for event in context.connect()?.events()? {
            let Ok(event) = event.map_err(|error| ending = error.into()) else { break };
            context.output.item(&event, |colour| event::line(&event, colour))?;
            match event.kind {
                EventKind::Dropped { count } => lost += count,
                EventKind::Stop => {
                    ending = Ending::Stopped(ClientError::Closed.into());
                    break;
                }
                _ => {}
            }
        }
        ending.answer(lost, "event")
    }
}
