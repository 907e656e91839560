//! What to run: the task file, with the command line's overrides, proved to fit.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rtsched_core::model::{Alarm, Threads};
use rtsched_core::plan::Ordering;
use rtsched_core::{Diagnostic, Plan, file};

use crate::cli::Options;
use crate::error::Error;

const INSTALLED_FILE: &str = "/etc/rtsched/tasks.yaml";

pub struct Config {
    /// The task file, or the name of a built-in example.
    pub path: PathBuf,
    pub plan: Arc<Plan>,
    pub alarms: Vec<Alarm>,
    pub cpu: Option<usize>,
    pub threads: Threads,
}

impl Config {
    pub fn load(options: &Options) -> Result<Self, Error> {
        let example = file::EXAMPLES.iter().find(|each| Some(each.0) == options.example.as_deref());
        let (path, set) = match example {
            Some((name, text)) => (name.into(), file::parse(text.as_bytes())),
            None => {
                let path = options.file.clone().map_or_else(installed_file, Ok)?;
                let set = rtsched_host::read_task_file(&path);
                (path, set)
            }
        };
        let render = |diagnostic: Diagnostic| diagnostic.render(&path.to_string_lossy());
        let mut set = set.map_err(render).map_err(Error::Input)?;
        set.machine.margin = options.margin.unwrap_or(set.machine.margin);
        let plan = Plan::new(&set).map_err(render).map_err(Error::Input)?;
        plan.verdict().map_err(render).map_err(Error::No)?;
        if plan.ordering() == Ordering::Fallback {
            tracing::info!("the paper's order would miss a deadline; using the fallback order");
        }
        let (plan, cpu) = (Arc::new(plan), options.cpu.or(set.cpu));
        Ok(Self { path, plan, alarms: set.alarms, cpu, threads: set.threads })
    }

    /// What the paths in the task file are relative to.
    pub fn directory(&self) -> &Path {
        super::directory_of(&self.path)
    }

    pub fn render(&self, diagnostic: &Diagnostic) -> String {
        diagnostic.render(&self.path.to_string_lossy())
    }
}

fn installed_file() -> Result<PathBuf, Error> {
    if matches!(Path::new(INSTALLED_FILE).try_exists(), Ok(false)) {
        return Err(Error::input(
            format_args!("no task file was given, and there is no {INSTALLED_FILE}"),
            "name one, or run a built-in example: rtschedd --example paper --socket /tmp/rtsched.sock",
        ));
    }
    Ok(INSTALLED_FILE.into())
}
