//! Where a recording has a task of the present task file, and each of its inputs.

use std::collections::HashMap;

use rtsched_core::model::{self, Task};
use rtsched_core::{Diagnostic, Nanos, TaskSet, file};
use rtsched_recording::{Kind, Recording, Source};

use crate::service::config::Config;

pub const FROM_THE_START: &str =
    "a replay needs all from job 0 on, which `rtschedd --record` gives";
const AS_RECORDED: &str = "use the task file that it was recorded with, which is attached to it";

pub struct Part {
    pub rank: usize,
    pub period: Nanos,
    pub source: usize,
    /// Whether a later process began with the output that the last had delivered.
    pub resumes: bool,
    /// The source, and the place among the inputs that were recorded.
    pub inputs: Vec<(usize, usize)>,
}

/// Those of the tasks with these `ranks`. It fails if the task file has changed in a way that leaves a step
/// with nothing to read, or with other jobs of its inputs.
pub fn find_all(
    recording: &Recording,
    config: &Config,
    ranks: &[usize],
) -> Result<Vec<Part>, Diagnostic> {
    let attached = recording.manifest.task_file.as_ref().and_then(|it| file::parse(&it.bytes).ok());
    if attached.is_none() {
        tracing::warn!(
            "the recording has no task file that can be read, so a change in which inputs are delayed goes unseen"
        );
    }
    let sources = &recording.manifest.sources;
    let places = sources.iter().map(|it| it.name.as_str()).zip(0..).collect();
    let finder = Finder { config, sources, places, keys: attached.iter().flat_map(keys).collect() };
    ranks.iter().map(|&rank| finder.part(rank)).collect()
}

struct Finder<'a> {
    config: &'a Config,
    sources: &'a [Source],
    places: HashMap<&'a str, usize>,
    /// By the names of a consumer and a producer, the key under which the one listed the other.
    keys: HashMap<[&'a str; 2], &'static str>,
}

fn keys(set: &TaskSet) -> impl Iterator<Item = ([&str; 2], &'static str)> {
    set.tasks.iter().flat_map(move |task| {
        let edges = task.sources().filter_map(key_of);
        edges.map(move |(from, key)| ([task.name.as_str(), set.tasks[from].name.as_str()], key))
    })
}

fn key_of(source: model::Source) -> Option<(usize, &'static str)> {
    match source {
        model::Source::Task(place) => Some((place, "inputs")),
        model::Source::Delayed(place) => Some((place, "delayed-inputs")),
        model::Source::Setpoint(_) => None,
    }
}

fn changed(what: String) -> Diagnostic {
    Diagnostic::new(what).help(AS_RECORDED)
}

impl Finder<'_> {
    fn source(&self, name: &str) -> Result<usize, Diagnostic> {
        let absent =
            || Diagnostic::new(format!("it does not have \"{name}\"")).help(FROM_THE_START);
        self.places.get(name).copied().ok_or_else(absent)
    }

    fn part(&self, rank: usize) -> Result<Part, Diagnostic> {
        let task @ &Task { ref name, period, .. } = &self.config.partition.tasks[rank];
        let source = self.source(name)?;
        let &Kind::Task { period_ns, ref inputs, resumes } = &self.sources[source].kind else {
            return Err(changed(format!("\"{name}\" was not a task")));
        };
        if period_ns != period {
            return Err(changed(format!(
                "\"{name}\" had a period of {period_ns:#}, and now has {period:#}"
            )));
        }
        let recorded: HashMap<_, _> = inputs.iter().map(String::as_str).zip(0..).collect();
        let input = |from| {
            let input = self.config.name_of(from);
            let place = recorded
                .get(input)
                .ok_or_else(|| changed(format!("\"{name}\" did not read \"{input}\"")))?;
            Ok((self.input(name, from)?, *place))
        };
        Ok(Part {
            rank,
            period,
            source,
            resumes,
            inputs: task.sources().map(input).collect::<Result<_, _>>()?,
        })
    }

    fn input(&self, reader: &str, from: model::Source) -> Result<usize, Diagnostic> {
        let input = self.config.name_of(from);
        if let Some((&before, (_, now))) = self.keys.get(&[reader, input]).zip(key_of(from))
            && before != now
        {
            return Err(changed(format!(
                "\"{reader}\" had \"{input}\" under {before}, and now has it under {now}"
            )));
        }
        let source = self.source(input)?;
        let before @ Source { fields, size, .. } = &self.sources[source];
        match self
            .config
            .type_of(from)
            .filter(|&now| fields.as_ref().map_or(now.size() != *size, |it| it != now))
        {
            Some(now) => {
                Err(changed(format!("\"{input}\" was {}, and is now {now}", before.layout())))
            }
            None => Ok(source),
        }
    }
}
