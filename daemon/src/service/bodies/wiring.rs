//! Giving each body its ports, once all agree on their sizes.

use std::collections::BTreeMap;

use rtsched_core::model::Source;
use rtsched_edges::{Output, Ports};
use rtsched_executive::ids::Address;

use super::monitor::Monitor;
use super::spec::{Declared, Spec, check, check_output};
use super::{Bodies, sharing};
use crate::error::Error;
use crate::rt::body::{Body, CommandStep, LibraryStep, Step, Way, Ways};
use crate::service::signals::Signals;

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
    Command(Monitor),
}

/// What a body has declared, and how its data therefore travels.
struct Declaration<'a> {
    id: Address,
    spec: &'a Spec<'a>,
    declared: Declared,
    ways: Ways,
}

impl Declaration<'_> {
    /// A step that dies may have written half of an output that is in shared memory.
    fn output(&self) -> Output {
        let is_shared = self.ways.output == Way::Shared;
        let is_restorable = is_shared && !self.spec.needs.overwrites_output;
        Output { size: self.declared.output, is_shared, is_restorable }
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
        let mut all = Vec::new();
        for ((&id, spec), declared) in self.specs.iter().zip(declared) {
            check_output(spec, &declared).map_err(|flaw| self.blame(id, flaw))?;
            all.push(Declaration { id, spec, ways: declared.ways(&spec.hello.inputs), declared });
        }
        let ports = match wiring {
            Wiring::Graph => self.ports_of_graph(&all)?,
            Wiring::Only(tasks) => self.ports_alone(&all, tasks)?,
        };
        let body = |((Declaration { id, ways, .. }, ports), started)| {
            let step = match started {
                Started::Burn => Step::Burn,
                Started::Library(mut step) => {
                    step.connect(&ports);
                    Step::Library(step)
                }
                Started::Command(monitor) => {
                    let shares = sharing::shares(&ports, &ways);
                    if !shares.is_empty() {
                        let _ = monitor.shares.send(shares);
                        self.allow_for([id].into_iter());
                        self.report_of(id, &monitor, signals)
                            .map_err(|flaw| self.blame(id, flaw))?;
                    }
                    Step::Command(CommandStep::new(monitor.links, &ports, ways))
                }
            };
            Ok(Body { id: id.body, step, ports })
        };
        all.into_iter().zip(ports).zip(started).map(body).collect()
    }

    fn ports_of_graph(&self, all: &[Declaration]) -> Result<Vec<Ports>, Error> {
        let setpoints = self.config.set.setpoints.iter().map(|setpoint| setpoint.fields.size());
        let setpoints = setpoints.map(|size| Output { size, ..Output::default() });
        let mut outputs = Vec::from_iter(all.iter().map(Declaration::output).chain(setpoints));
        let place_of = |source: &Source| match *source {
            Source::Task(place) | Source::Delayed(place) => place,
            Source::Setpoint(index) => all.len() + index,
        };
        for Declaration { id, spec, declared, ways } in all {
            let sizes = Vec::from_iter(spec.sources.iter().map(|it| outputs[place_of(it)].size));
            check(spec, declared, ways, &sizes).map_err(|flaw| self.blame(*id, flaw))?;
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

    fn ports_alone(
        &self,
        all: &[Declaration],
        tasks: &BTreeMap<usize, Vec<usize>>,
    ) -> Result<Vec<Ports>, Error> {
        let input = |(&size, &way): (&usize, &Way)| Output {
            size,
            is_shared: way == Way::Shared,
            ..Output::default()
        };
        let ports = |each @ Declaration { id, spec, declared, ways }: &Declaration| {
            let mut inputs = Vec::new();
            if let Some(sizes) = tasks.get(&id.place) {
                check(spec, declared, ways, sizes).map_err(|flaw| self.blame(*id, flaw))?;
                inputs.extend(sizes.iter().zip(&ways.inputs).map(input));
            }
            Ports::unconnected(each.output(), &inputs)
                .map_err(Error::cannot("allocate the outputs"))
        };
        all.iter().map(ports).collect()
    }
}
