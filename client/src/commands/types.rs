//! `rtsched-ctl types`.

use std::path::PathBuf;

use super::{Answer, Context};
use crate::error::{Error, Result};
use crate::view::types::{self, Language};

const EXAMPLES: &str = "\
Examples:
  rtsched-ctl types robot.yaml --lang c > robot.h
  rtsched-ctl types robot.yaml --lang rust > src/signals.rs";

/// Print the definitions of a task file's outputs and setpoints
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The task file
    file: PathBuf,
    /// The language to write them in
    #[arg(long)]
    lang: Language,
}

impl Args {
    pub fn run(self, context: &Context) -> Result<Answer> {
        let blame = |flaw| Error::in_file(self.file.display().to_string(), flaw);
        let set = rtsched_host::read_task_file_alone(&self.file).map_err(blame)?;
        let code = types::render(&set, self.lang).map_err(blame)?;
        context.output.result(&serde_json::json!({"code": code}), |_| code.clone())?;
        Ok(Answer::Yes)
    }
}
