//! What a body is told of the task file, and whether what it declares agrees with that.

use std::collections::BTreeMap;
use std::os::fd::RawFd;

use rtsched_core::model::Source;
use rtsched_core::signal::Type;
use rtsched_core::{Diagnostic, Nanos, model};
use rtsched_executive::ids::Address;
use rtsched_sdk::{abi, mailbox, wire};

use super::trigger;
use crate::rt::body::{Way, Ways};
use crate::service::config::Config;

/// The most bytes of inputs that a command may be sent through its socket for one step.
const MOST_THROUGH_SOCKET: usize = 256 << 20;

pub(super) const FROM_THE_FILE: &str =
    "build it with what `rtsched-ctl types` prints for the task file, or mend that";

/// A task or alarm.
pub(super) struct Spec<'a> {
    pub hello: wire::Hello,
    pub body: &'a model::Body,
    pub needs: &'a model::Needs,
    /// What `hello.inputs` stand for.
    pub sources: Vec<Source>,
    pub types: Types<'a>,
    pub is_reserved: bool,
    pub line: usize,
}

/// Those that the task file gives for a body's output and its inputs.
#[derive(Default, serde::Serialize)]
pub(super) struct Types<'a> {
    pub output: Option<&'a Type>,
    pub inputs: BTreeMap<&'a str, &'a Type>,
}

impl Spec<'_> {
    pub fn is_library(&self) -> bool {
        matches!(self.body, model::Body::Library(_))
    }

    /// The places of the tasks that it reads.
    pub fn producers(&self) -> Vec<usize> {
        let place = |&source| match source {
            Source::Task(place) | Source::Delayed(place) => Some(place),
            Source::Setpoint(_) => None,
        };
        self.sources.iter().filter_map(place).collect()
    }
}

/// What a start hook declared.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Declared {
    pub output: usize,
    pub inputs: BTreeMap<String, usize>,
    /// A command maps what is larger than this, if it uses shared memory.
    pub shared_above: Option<usize>,
    /// Whether a command takes its last output back when it is restarted.
    pub resumes: bool,
    /// What a process that has its steps through a mailbox has said of itself.
    pub mailbox: Option<mailbox::Wish>,
    /// The descriptor that triggers it.
    pub device: Option<RawFd>,
}

impl Declared {
    /// How the data of a body with this `spec` and inputs of these `sizes` travels, if it has a process.
    pub fn ways(&self, spec: &Spec, sizes: &[usize]) -> Ways {
        if self.mailbox.is_some() {
            return Ways::of_host(sizes, self.output, !spec.needs.overwrites_output);
        }
        Ways {
            inputs: spec.hello.inputs.iter().map(|name| self.way(self.inputs.get(name))).collect(),
            output: self.way(Some(&self.output)),
            resumes: self.resumes,
        }
    }

    pub fn uses_shared_memory(&self) -> bool {
        let mut sizes = self.inputs.values().chain([&self.output]);
        self.mailbox.is_some() || sizes.any(|size| self.way(Some(size)) == Way::Shared)
    }

    fn way(&self, size: Option<&usize>) -> Way {
        match (size, self.shared_above) {
            (Some(&size), Some(most)) if size > most => Way::Shared,
            (None, Some(_)) => Way::Unwanted,
            _ => Way::Copied,
        }
    }
}

pub(super) fn specs(config: &Config) -> BTreeMap<Address, Spec<'_>> {
    let (tasks, alarms) = (&config.partition.tasks, &config.partition.alarms);
    let hello =
        |name: &String, wcet: Nanos, params: &model::Params, body: &model::Body| wire::Hello {
            version: wire::VERSION,
            name: name.clone(),
            wcet_ns: wcet.0,
            params: params.clone(),
            alarms: alarms
                .iter()
                .filter(|_| *body != model::Body::Burn)
                .map(|a| a.name.clone())
                .collect(),
            ..wire::Hello::default()
        };
    let of_tasks = tasks.iter().map(|task| {
        let sources = Vec::from_iter(task.sources());
        let typed =
            sources.iter().filter_map(|&it| Some((config.name_of(it), config.type_of(it)?)));
        let types = Types { output: task.output.as_ref(), inputs: typed.collect() };
        let hello = wire::Hello {
            period_ns: task.period.0,
            inputs: sources.iter().map(|&source| config.name_of(source).into()).collect(),
            ..hello(&task.name, task.wcet, &task.params, &task.body)
        };
        let model::Task { body, needs, line, .. } = task;
        Spec { hello, body, needs, sources, types, is_reserved: false, line: *line }
    });
    let of_alarms = alarms.iter().map(|alarm| Spec {
        hello: hello(&alarm.name, alarm.wcet, &alarm.params, &alarm.body),
        body: &alarm.body,
        needs: &alarm.needs,
        sources: Vec::new(),
        types: Types::default(),
        is_reserved: alarm.min_interval.is_some(),
        line: alarm.line,
    });
    of_tasks
        .chain(of_alarms)
        .zip(0..)
        .map(|(spec, place)| (Address::at(&config.partition, place), spec))
        .collect()
}

/// Whether what a body declared agrees with the task file and with the `sizes` of its inputs.
pub(super) fn check(
    spec: &Spec,
    declared: &Declared,
    ways: &Ways,
    sizes: &[usize],
) -> Result<(), Diagnostic> {
    if declared.output > abi::OUTPUT_LIMIT {
        return Err(Diagnostic::new(format!("declares an output of {} bytes", declared.output))
            .help(format!("an output is at most {} bytes", abi::OUTPUT_LIMIT)));
    }
    declared.device.map_or(Ok(()), |fd| check_device(spec, fd))?;
    let given: BTreeMap<_, _> = spec.hello.inputs.iter().zip(sizes).collect();
    for (name, &expected) in &declared.inputs {
        let Some(&&size) = given.get(name) else {
            return Err(Diagnostic::new(format!(
                "reads \"{name}\", which is not one of its inputs"
            ))
            .help("list it under inputs or delayed-inputs"));
        };
        if size != expected {
            let flaw = Diagnostic::new(format!(
                "expects {expected} bytes from \"{name}\", whose output is {size} bytes"
            ));
            return Err(match spec.types.inputs.get(name.as_str()) {
                Some(fields) => flaw.note(format!("its type is {fields}")).help(FROM_THE_FILE),
                None => flaw.help("build both with the same type"),
            });
        }
    }
    let inputs = ways.inputs.iter().zip(sizes);
    let sent: usize = inputs.filter(|(way, _)| **way == Way::Copied).map(|(_, size)| size).sum();
    if sent > MOST_THROUGH_SOCKET && spec.body.has_process() {
        return Err(Diagnostic::new(format!(
            "has {sent} bytes of inputs, to be sent through its socket"
        ))
        .help(format!(
            "the limit is {} MiB; use shared memory, as both SDKs do",
            MOST_THROUGH_SOCKET >> 20
        )));
    }
    Ok(())
}

/// Whether it declared the output that the task file names.
pub(super) fn check_output(spec: &Spec, declared: &Declared) -> Result<(), Diagnostic> {
    let Some(fields) = spec.types.output.filter(|fields| fields.size() != declared.output) else {
        return Ok(());
    };
    let cause = format!(
        "declares an output of {} bytes, and its `output` has {}",
        declared.output,
        fields.size()
    );
    Err(Diagnostic::new(cause).note(format!("that type is {fields}")).help(FROM_THE_FILE))
}

fn check_device(spec: &Spec, fd: RawFd) -> Result<(), Diagnostic> {
    if !spec.is_reserved {
        return Err(Diagnostic::new("names a trigger, and is not a reserved alarm")
            .help("only an alarm with a min-interval can be triggered by a descriptor"));
    }
    trigger::check(&spec.hello.name, fd)
}

pub(super) fn never_ready(limit: Nanos) -> Diagnostic {
    Diagnostic::new(format!("was not ready within {limit}")).help(
        "if it needs longer, give it a `start-timeout`; a start hook must return, and a command \
         must answer the first line on descriptor 3",
    )
}

pub(super) fn overtime(limit: Nanos) -> String {
    format!("took over its stop-timeout of {limit}")
}
