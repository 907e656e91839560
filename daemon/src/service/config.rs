//! What to run: the task file, with the command line's overrides, proved to fit.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use index_vec::IndexVec;
use rtsched_core::model::{Source, Traffic};
use rtsched_core::partition::{Core, Partition};
use rtsched_core::plan::{MAX_SETS, Ordering};
use rtsched_core::signal::Type;
use rtsched_core::{Diagnostic, Plan, TaskSet, file};
use rtsched_executive::ids::{Address, CoreId};
use rtsched_executive::layout::Layout;

use super::paths;
use crate::cli::Options;
use crate::error::Error;
use crate::rt::body::Body;

const INSTALLED_FILE: &str = "/etc/rtsched/tasks.yaml";

/// Leaves room above us for cyclictest, which is usually run at 95.
pub const HIGHEST_PRIORITY: u8 = 90;
// `check` must know the limit that this sets.
const _: () = assert!(Layout::ceiling_for(MAX_SETS) == HIGHEST_PRIORITY as usize);

pub struct Config {
    /// The task file, or the name of a built-in example.
    pub path: PathBuf,
    pub text: Vec<u8>,
    pub set: TaskSet,
    pub partition: Arc<Partition>,
    /// Whether the file has several cores, and the command line only one.
    is_confined: bool,
}

impl Config {
    /// That of the task file, unless a built-in example is to run.
    pub fn path(options: &Options) -> Option<&Path> {
        options
            .example
            .is_none()
            .then(|| options.file.as_deref().unwrap_or(INSTALLED_FILE.as_ref()))
    }

    /// It need not fit. A replay does without the machine file and the cores, which may be on the
    /// machine alone.
    pub fn read(options: &Options) -> Result<Self, Error> {
        let example = file::EXAMPLES.iter().find(|each| Some(each.0) == options.example.as_deref());
        let (path, text): (PathBuf, _) = match (example, Self::path(options)) {
            (Some((name, text)), _) => (name.into(), Ok(text.as_bytes().into())),
            (None, Some(path))
                if options.file.is_some() || !matches!(path.try_exists(), Ok(false)) =>
            {
                (path.into(), rtsched_host::read_task_text(path))
            }
            (None, _) => {
                return Err(Error::input(
                    format_args!("no task file was given, and there is no {INSTALLED_FILE}"),
                    "name one, or run a built-in example: rtschedd --example paper --socket /tmp/rtsched.sock",
                ));
            }
        };
        let blame = |flaw| Error::in_file(&path, flaw);
        let text: Vec<u8> = text.map_err(blame)?;
        let mut set = file::parse(&text).map_err(blame)?;
        match options.replay {
            Some(_) => set.cpus.clear(),
            None => set = rtsched_host::with_machine_file(set, &path).map_err(blame)?,
        }
        set.machine.margin = options.margin.unwrap_or(set.machine.margin);
        let is_confined = options.cpu.is_some() && !set.cpus.is_empty();
        options.cpu.into_iter().for_each(|cpu| set.confine_to(cpu));
        let partition = Arc::new(Partition::new(&set).map_err(blame)?);
        if let Some(((name, _), how)) =
            set.origin.path.as_ref().zip(set.origin.file.measured.as_ref())
        {
            tracing::info!("the costs in {} were measured {how}", name.display());
        }
        if partition.cores.iter().any(|core| core.plan.ordering() == Ordering::Fallback) {
            tracing::info!("the paper's order would miss a deadline; using the fallback order");
        }
        Ok(Self { path, text, set, partition, is_confined })
    }

    /// The same, if it fits.
    pub fn fitting(self) -> Result<Self, Error> {
        let Err(mut flaw) = self.partition.verdict(Plan::verdict) else { return Ok(self) };
        if self.is_confined {
            flaw = flaw.note("--cpu has put the tasks of all the file's `cpus` on one core");
        }
        Err(Error::No(self.render(&flaw)))
    }

    /// The same tasks and alarms, all in one plan, which need not fit.
    pub fn for_virtual_time(mut self) -> Result<Self, Error> {
        if let Err(flaw) = self.partition.verdict(Plan::verdict) {
            tracing::warn!("in real time this file would be refused: {}", flaw.message);
        }
        if !std::mem::take(&mut self.set.cpus).is_empty() {
            self.partition =
                Partition::new(&self.set).map_err(|it| Error::in_file(&self.path, it))?.into();
        }
        Ok(self)
    }

    /// The CPU of the body at this `place`, if there are several cores.
    pub fn label(&self, place: usize) -> Option<usize> {
        self.partition.label(Address::at(&self.partition, place).core.index())
    }

    pub fn name_of(&self, source: Source) -> &str {
        match source {
            Source::Task(place) | Source::Delayed(place) => &self.partition.tasks[place].name,
            Source::Setpoint(index) => &self.set.setpoints[index].name,
        }
    }

    pub fn type_of(&self, source: Source) -> Option<&Type> {
        match source {
            Source::Task(place) | Source::Delayed(place) => {
                self.partition.tasks[place].output.as_ref()
            }
            Source::Setpoint(index) => Some(&self.set.setpoints[index].fields),
        }
    }

    /// Each core's threads, with priorities up to `ceiling`, or ordinary ones if there is none.
    pub fn layouts(&self, ceiling: Option<u8>) -> Result<IndexVec<CoreId, Layout>, Error> {
        self.partition.cores.iter().map(|core| self.layout(core, ceiling)).collect()
    }

    fn layout(&self, core: &Core, ceiling: Option<u8>) -> Result<Layout, Error> {
        let (tasks, sets) = (core.tasks.len(), core.plan.sets().len());
        let needed = Layout::ceiling_for(sets + core.plan.reserved().len());
        let top = ceiling.unwrap_or(HIGHEST_PRIORITY);
        if ceiling.is_some() && needed > usize::from(top) {
            let help = match needed > usize::from(HIGHEST_PRIORITY) {
                true => "use fewer different periods, or more cores under `cpus`",
                false => "raise RLIMIT_RTPRIO (`ulimit -r`, LimitRTPRIO=) to 90",
            };
            let cause = format!(
                "{sets} sets need SCHED_FIFO priorities up to {needed}, and only {top} are usable"
            );
            return Err(Error::Host(self.render(&Diagnostic::new(cause).help(help))));
        }
        let plan = match ceiling {
            Some(_) => Arc::clone(&core.plan),
            None => {
                core.plan.best_effort().map_err(|flaw| Error::Input(self.render(&flaw)))?.into()
            }
        };
        let layout = Layout::new(plan, &self.partition.alarms_of(core), top);
        if layout.mode != self.set.threads {
            tracing::info!("{tasks} tasks outnumber the priority levels: using a thread a set");
        }
        Ok(layout)
    }

    /// The `first` plan of a `core` once it is known how much data the `bodies` of all move, proved again
    /// to fit.
    pub fn plan_with_outputs(
        &self,
        core: CoreId,
        first: &Plan,
        bodies: &[Body],
    ) -> Result<Arc<Plan>, Error> {
        let tasks = &self.partition.cores[core.index()].tasks;
        let traffic: Vec<_> = bodies[tasks.clone()].iter().map(Body::traffic).collect();
        let plan = first.with_traffic(&traffic).map_err(|flaw| Error::Input(self.render(&flaw)))?;
        let untapped = Vec::from_iter(traffic.iter().map(|&it| Traffic { tapped: None, ..it }));
        let fits_unrecorded = || first.with_traffic(&untapped).is_ok_and(|it| it.verdict().is_ok());
        let Err(flaw) = plan.verdict() else { return Ok(Arc::new(plan)) };
        let why = match plan.sockets_outweigh_copies() {
            _ if fits_unrecorded() => {
                "it fits but for --record, for which every step copies its output"
            }
            true => {
                "it fits but for the data in commands' sockets, whose sizes only the start hooks know; \
                     shared memory, which both SDKs use, saves that"
            }
            false => {
                "it fits but for copying the outputs, whose sizes only the start hooks know; \
                      `keep-output: false` saves a task's copy"
            }
        };
        let place = self.partition.label(core.index());
        let place =
            place.map(|cpu| format!("that is on CPU {cpu}; `cpu` keys can move tasks off it"));
        Err(Error::No(self.render(&place.into_iter().fold(flaw.note(why), Diagnostic::note))))
    }

    /// What the paths in the task file are relative to.
    pub fn directory(&self) -> &Path {
        paths::directory_of(&self.path)
    }

    pub fn render(&self, diagnostic: &Diagnostic) -> String {
        diagnostic.render(&self.path.to_string_lossy())
    }
}
