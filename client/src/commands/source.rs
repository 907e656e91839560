//! The task file that `check` and `simulate` work on.

use std::path::{Path, PathBuf};

use clap::builder::PossibleValuesParser;
use rtsched_core::file::{self, EXAMPLES};
use rtsched_core::partition::Partition;
use rtsched_core::{Diagnostic, Machine, TaskSet};
use rtsched_host::Inputs;

use crate::error::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Source {
    /// The task file
    #[arg(required_unless_present = "example")]
    file: Option<PathBuf>,
    /// Use a built-in task file
    #[arg(long, value_name = "NAME", conflicts_with = "file")]
    #[arg(value_parser = PossibleValuesParser::new(EXAMPLES.iter().map(|&(name, _)| name)))]
    example: Option<String>,
    /// Assume the paper's machine: no margin, overhead, headroom or kernel budget
    #[arg(long)]
    ideal: bool,
}

impl Source {
    /// What messages call the file.
    pub fn name(&self) -> String {
        let path = self.file.as_ref().map(|path| path.display().to_string());
        path.or_else(|| self.example.clone()).unwrap_or_default()
    }

    /// What the paths in the file are relative to.
    pub fn directory(&self) -> &Path {
        self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// The file, and what it names if it could be read as a `set`.
    pub fn inputs(&self, set: Option<&TaskSet>) -> Inputs {
        self.file.as_deref().map(|path| Inputs::of_task_file(path, set)).unwrap_or_default()
    }

    /// Whether the paper's machine stands in for the file's.
    pub fn is_ideal(&self) -> bool {
        self.ideal
    }

    /// The file's contents and their plans, which need not fit.
    pub fn load(&self) -> Result<(TaskSet, Partition)> {
        let blame = |diagnostic| Error::in_file(self.name(), diagnostic);
        let mut set = self.read().map_err(blame)?;
        if self.ideal {
            (set.machine, set.origin) = (Machine::IDEAL, Default::default());
        }
        let partition = Partition::new(&set).map_err(blame)?;
        Ok((set, partition))
    }

    fn read(&self) -> Result<TaskSet, Diagnostic> {
        match EXAMPLES.iter().find(|&&(name, _)| self.example.as_deref() == Some(name)) {
            Some((_, text)) => file::parse(text.as_bytes()),
            None => rtsched_host::read_task_file(&self.file.clone().unwrap_or_default()),
        }
    }
}
