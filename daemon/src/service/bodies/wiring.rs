//! Giving each body its ports, once all agree on their sizes.

use std::collections::BTreeMap;

use rtsched_core::model::Source;
use rtsched_edges::{Output, Ports};
use rtsched_executive::ids::Address;

use super::monitor::Monitor;
use super::sharing::Shares;
use super::spec::{Declared, Spec, check, check_output};
use super::{Bodies, sharing};
use crate::error::Error;
use crate::rt::body::{Body, Frames, LibraryStep, Mail, ProcessStep, Step, Transport, Way, Ways};
use crate::service::signals::Signals;
use crate::sys::Foreign;

pub enum Wiring {
    /// As the task file says.
    Graph,
    /// Only the tasks at these places are started. Their inputs have no producers, and these sizes.
    Only(BTreeMap<usize, Vec<usize>>),
}

impl Wiring {
    /// Whether the body at this `place` is started.
    pub(super) fn includes(&self, place: usize) -> bool {
        match self {
            Self::Graph => true,
            Self::Only(tasks) => tasks.contains_key(&place),
        }
    }
}

/// A body whose start hook has run.
#[expect(clippy::large_enum_variant, reason = "a library's step is moved into its body as it is")]
pub(super) enum Started {
    Burn,
    Library(LibraryStep),
    Process(Monitor),
}

/// What a body has declared, and how its data therefore travels.
struct Declaration<'a> {
    id: Address,
    spec: &'a Spec<'a>,
    declared: Declared,
    /// Those of its inputs.
    sizes: Vec<usize>,
    ways: Ways,
}

impl Declaration<'_> {
    /// A step that dies may have written half of an output that is in shared memory.
    fn output(&self) -> Output {
        let (is_shared, is_kept_apart) =
            (self.ways.output == Way::Shared, self.declared.mailbox.is_some());
        let is_restorable = (is_shared || is_kept_apart) && !self.spec.needs.overwrites_output;
        Output { size: self.declared.output, is_shared, is_restorable, is_kept_apart }
    }
}

impl Bodies<'_> {
    pub(super) fn connect(
        &self,
        started: Vec<(Declared, Started)>,
        wiring: &Wiring,
        signals: &Signals,
    ) -> Result<Vec<Body>, Error> {
        let (declared, started): (Vec<_>, Vec<_>) = started.into_iter().unzip();
        let all = self.declarations(declared, wiring)?;
        let ports = match wiring {
            Wiring::Graph => self.ports_of_graph(&all)?,
            Wiring::Only(_) => ports_alone(&all)?,
        };
        let body = |((declaration, ports), started): ((Declaration, _), _)| {
            let id = declaration.id.body;
            let step = match started {
                Started::Burn => Step::Burn,
                Started::Library(mut step) => {
                    step.connect(&ports);
                    Step::Library(step)
                }
                Started::Process(monitor) => {
                    Step::Process(self.share(declaration, &ports, monitor, signals)?)
                }
            };
            Ok(Body { id, step, ports })
        };
        all.into_iter().zip(ports).zip(started).map(body).collect()
    }

    /// Checks each against the task file and the others.
    fn declarations(
        &self,
        all: Vec<Declared>,
        wiring: &Wiring,
    ) -> Result<Vec<Declaration<'_>>, Error> {
        for ((&id, spec), declared) in self.specs.iter().zip(&all) {
            check_output(spec, declared).map_err(|flaw| self.blame(id, flaw))?;
        }
        let outputs = Vec::from_iter(all.iter().map(|declared| declared.output));
        let size_of = |source: &Source| match *source {
            Source::Task(place) | Source::Delayed(place) => outputs[place],
            Source::Setpoint(index) => self.config.set.setpoints[index].fields.size(),
        };
        let mut declarations = Vec::new();
        for ((&id, spec), declared) in self.specs.iter().zip(all) {
            let sizes = match wiring {
                Wiring::Graph => spec.sources.iter().map(size_of).collect(),
                Wiring::Only(tasks) => tasks.get(&id.place).cloned().unwrap_or_default(),
            };
            let ways = declared.ways(spec, &sizes);
            check(spec, &declared, &ways, &sizes).map_err(|flaw| self.blame(id, flaw))?;
            declarations.push(Declaration { id, spec, declared, sizes, ways });
        }
        Ok(declarations)
    }

    /// Gives a process whatever memory it maps.
    fn share(
        &self,
        Declaration { id, declared, ways, .. }: Declaration,
        ports: &Ports,
        monitor: Monitor,
        signals: &Signals,
    ) -> Result<ProcessStep, Error> {
        let shares = Shares::new(ports, &ways, declared.mailbox.is_some())
            .map_err(Error::cannot("allocate a mailbox"))?;
        let transport = match shares.post.clone() {
            Some(post) => Transport::Mailbox(Mail::new(post, &ways)),
            None => Transport::Socket(Frames::new(ports, ways)),
        };
        if declared.uses_shared_memory() {
            let _ = monitor.shares.send(shares);
            self.allow_for([id].into_iter());
            self.report_of(id, &monitor, signals).map_err(|flaw| self.blame(id, flaw))?;
        }
        let mut step = ProcessStep::new(monitor.links, transport);
        step.device = declared.device.and_then(Foreign::new);
        Ok(step)
    }

    fn ports_of_graph(&self, all: &[Declaration]) -> Result<Vec<Ports>, Error> {
        let setpoints = self.config.set.setpoints.iter().map(|setpoint| setpoint.fields.size());
        let setpoints = setpoints.map(|size| Output { size, ..Output::default() });
        let mut outputs = Vec::from_iter(all.iter().map(Declaration::output).chain(setpoints));
        let place_of = |source: &Source| match *source {
            Source::Task(place) | Source::Delayed(place) => place,
            Source::Setpoint(index) => all.len() + index,
        };
        for Declaration { spec, ways, .. } in all {
            for (of, way) in spec.sources.iter().map(place_of).zip(&ways.inputs) {
                outputs[of].is_shared |= *way == Way::Shared;
            }
        }
        let (outputs, setpoints) = outputs.split_at(all.len());
        sharing::check_memory(Ports::memory(&self.config.partition.tasks, outputs))?;
        // The tasks come first, and only they have edges.
        let connected =
            Ports::connect(&self.config.partition.tasks, outputs, setpoints).and_then(|tasks| {
                let alarms = outputs[tasks.len()..].iter().map(|&output| {
                    Ports::unconnected(Output { is_restorable: false, ..output }, &[])
                });
                tasks.into_iter().map(Ok).chain(alarms).collect()
            });
        connected.map_err(Error::cannot("allocate the outputs"))
    }
}

fn ports_alone(all: &[Declaration]) -> Result<Vec<Ports>, Error> {
    let input = |(&size, &way): (&usize, &Way)| Output {
        size,
        is_shared: way == Way::Shared,
        ..Output::default()
    };
    let ports = |each: &Declaration| {
        let inputs = Vec::from_iter(each.sizes.iter().zip(&each.ways.inputs).map(input));
        Ports::unconnected(each.output(), &inputs).map_err(Error::cannot("allocate the outputs"))
    };
    all.iter().map(ports).collect()
}
