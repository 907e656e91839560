//! Giving each body its ports, once all agree on their sizes.

use std::collections::BTreeMap;

use rtsched_core::model::Source;
use rtsched_edges::{Output, Ports};
use rtsched_executive::ids::Address;

use super::spec::{Declared, check, check_output};
use super::{Bodies, Started, sharing};
use crate::error::Error;
use crate::rt::body::{Body, CommandStep, Step, Way};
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

impl Bodies<'_> {
    pub(super) fn connect(
        &self,
        started: Vec<(Declared, Started)>,
        wiring: &Wiring,
        signals: &Signals,
    ) -> Result<Vec<Body>, Error> {
        let declared = Vec::from_iter(started.iter().map(|(declared, _)| declared));
        for ((&id, spec), declared) in self.specs.iter().zip(&declared) {
            check_output(spec, declared).map_err(|flaw| self.blame(id, flaw))?;
        }
        let ports = match wiring {
            Wiring::Graph => self.ports_of_graph(&declared)?,
            Wiring::Only(tasks) => self.ports_alone(&declared, tasks)?,
        };
        let body =
            |((&id, ports), (declared, started)): ((&Address, Ports), (Declared, Started))| {
                let step = match started {
                    Started::Burn => Step::Burn,
                    Started::Library(mut step) => {
                        step.connect(&ports);
                        Step::Library(step)
                    }
                    Started::Command(monitor) => {
                        let ways = declared.ways(&self.specs[&id].hello.inputs);
                        let shares = sharing::shares(&ports, &ways);
                        if !shares.is_empty() {
                            let _ = monitor.shares.send(shares);
                            self.await_report(id, &monitor, signals)
                                .map_err(|flaw| self.blame(id, flaw))?;
                        }
                        Step::Command(CommandStep::new(monitor.links, &ports, ways))
                    }
                };
                Ok(Body { id: id.body, step, ports })
            };
        self.specs.keys().zip(ports).zip(started).map(body).collect()
    }

    fn ports_of_graph(&self, declared: &[&Declared]) -> Result<Vec<Ports>, Error> {
        let setpoints = self.config.set.setpoints.iter().map(|setpoint| setpoint.fields.size());
        let sizes = declared.iter().map(|declared| declared.output).chain(setpoints);
        let mut outputs = Vec::from_iter(sizes.map(|size| Output { size, is_shared: false }));
        let place_of = |source: &Source| match *source {
            Source::Task(place) | Source::Delayed(place) => place,
            Source::Setpoint(index) => declared.len() + index,
        };
        for ((&id, spec), declared) in self.specs.iter().zip(declared) {
            let sizes = Vec::from_iter(spec.sources.iter().map(|it| outputs[place_of(it)].size));
            check(spec, declared, &sizes).map_err(|flaw| self.blame(id, flaw))?;
            let ways = declared.ways(&spec.hello.inputs);
            for (of, way) in
                spec.sources.iter().map(place_of).zip(ways.inputs).chain([(id.place, ways.output)])
            {
                outputs[of].is_shared |= way == Way::Shared;
            }
        }
        let (outputs, setpoints) = outputs.split_at(declared.len());
        sharing::check_memory(Ports::memory(&self.config.partition.tasks, outputs))?;
        // The tasks come first, and only they have edges.
        let connected =
            Ports::connect(&self.config.partition.tasks, outputs, setpoints).and_then(|tasks| {
                let alarms =
                    outputs[tasks.len()..].iter().map(|&output| Ports::unconnected(output, &[]));
                tasks.into_iter().map(Ok).chain(alarms).collect()
            });
        connected.map_err(Error::cannot("allocate the outputs"))
    }

    fn ports_alone(
        &self,
        declared: &[&Declared],
        tasks: &BTreeMap<usize, Vec<usize>>,
    ) -> Result<Vec<Ports>, Error> {
        let ports = |((&id, spec), declared): ((&Address, _), &&Declared)| {
            let sizes = tasks.get(&id.place);
            sizes
                .map_or(Ok(()), |sizes| check(spec, declared, sizes))
                .map_err(|flaw| self.blame(id, flaw))?;
            let (ways, of) = (declared.ways(&spec.hello.inputs), |size, way| Output {
                size,
                is_shared: way == Way::Shared,
            });
            let inputs = Vec::from_iter(
                sizes.into_iter().flatten().zip(ways.inputs).map(|(&size, way)| of(size, way)),
            );
            Ports::unconnected(of(declared.output, ways.output), &inputs)
                .map_err(Error::cannot("allocate the outputs"))
        };
        self.specs.iter().zip(declared).map(ports).collect()
    }
}
