//! `rtsched-ctl schema`.

use super::{Answer, Context};
use crate::error::Result;

/// Print the task file's JSON Schema, for editors
#[derive(clap::Args)]
#[command(after_help = "Example:\n  rtsched-ctl schema > tasks.schema.json")]
pub(crate) struct Args {}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        context.output.print(&format!("{:#}\n", rtsched_core::file::schema()))?;
        Ok(Answer::Yes)
    }
}
