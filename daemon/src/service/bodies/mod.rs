//! Starting and stopping users' code. The steps in between are in [`crate::rt::body`].

mod hook;
mod library;
mod monitor;
mod order;
mod output;
mod process;
mod sharing;
mod spec;
mod stop;
pub mod stopwatch;
mod surroundings;
pub mod trampoline;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use hook::Hooks;
use library::Library;
use monitor::{Monitor, Monitors};
use nix::unistd::Pid;
use order::Order;
use rtsched_core::{Diagnostic, Nanos, model};
use rtsched_protocol::EventKind;
use spec::{Declared, Spec, check, never_ready, specs};
use surroundings::Surroundings;

use super::config::Config;
use super::grant::Grant;
use super::last_resort;
use super::signals::Signals;
use crate::error::Error;
use crate::executive::counters::Counters;
use crate::executive::ids::BodyId;
use crate::rt::body::{Body, CommandStep, Step, Way};
use crate::rt::edges::{Output, Ports};
use crate::sys;
use crate::sys::memory::SpareHeap;

/// The heap that libraries' steps have without a page fault, beyond what their start hooks warmed.
const SPARE_HEAP: usize = 1 << 20;

/// A body whose start hook has run.
enum Started {
    Burn,
    Library(crate::rt::body::LibraryStep),
    Command(Monitor),
}

/// Every body. Dropping this runs their stop hooks.
pub struct Bodies<'a> {
    config: &'a Config,
    specs: BTreeMap<BodyId, Spec<'a>>,
    libraries: BTreeMap<BodyId, Library>,
    /// A library whose start hook was given up on, and may yet return.
    late: Option<(BodyId, library::Starting)>,
    hooks: Hooks,
    monitors: Monitors,
    order: Order,
    /// Those whose steps had not ended when the stop began.
    stuck: Vec<BodyId>,
    /// Those whose stop hooks did not run to their end.
    cut_short: Vec<BodyId>,
}

impl<'a> Bodies<'a> {
    /// Also returns where crashes and restarts will be announced.
    pub fn new(
        config: &'a Config,
        grant: &Grant,
        counters: &Arc<Counters>,
    ) -> Result<(Self, Receiver<EventKind>), Error> {
        let (notices, noticed): (Sender<EventKind>, _) = bounded(256);
        let monitors = Monitors::new(config.directory(), grant, counters, notices)
            .map_err(Error::cannot("prepare for commands"))?;
        let specs = specs(config);
        let order = Order::new(specs.values().map(|spec| spec.producers.clone()).collect());
        let libraries = specs.values().filter(|spec| matches!(spec.body, model::Body::Library(_)));
        let hooks = Hooks::new(libraries.map(|spec| spec.needs.stack()).max().unwrap_or(0));
        let (libraries, stuck, cut_short) = Default::default();
        Ok((
            Self { config, specs, libraries, late: None, hooks, monitors, order, stuck, cut_short },
            noticed,
        ))
    }

    /// Runs every start hook and checks what they declare. `None` if a signal came first.
    pub fn start(
        &mut self,
        signals: &Signals,
        spare: &mut SpareHeap,
    ) -> Result<Option<Vec<Body>>, Error> {
        // Commands get ready side by side, while the libraries start in turn.
        let mut monitors = BTreeMap::new();
        for (&id, spec) in &self.specs {
            if let model::Body::Command(arguments) = spec.body {
                let monitor = self.monitors.start(id, arguments, spec);
                monitors.insert(id, monitor.map_err(Error::cannot("start a thread"))?);
            }
        }
        let mut started = Vec::new();
        for id in self.ids().collect::<Vec<_>>() {
            let result = match (self.specs[&id].body, monitors.remove(&id)) {
                (_, Some(monitor)) => self.await_command(id, monitor, signals),
                (model::Body::Library(path), _) => {
                    let result = self.start_library(id, path, signals);
                    // A hook that never returned may hold the heap's lock.
                    result.inspect(|_| spare.hold_what_was_freed())
                }
                _ => Ok((Declared::default(), Started::Burn)),
            };
            if signals.stop().is_some() {
                return Ok(None);
            }
            started.push(result.map_err(|diagnostic| self.blame(id, diagnostic))?);
        }
        if !self.libraries.is_empty() {
            spare.hold(SPARE_HEAP);
        }
        let connected = self.connect(started, signals);
        if signals.stop().is_some() { Ok(None) } else { connected.map(Some) }
    }

    /// Its monitor keeps the time.
    fn await_command(
        &self,
        id: BodyId,
        monitor: Monitor,
        signals: &Signals,
    ) -> Result<(Declared, Started), Diagnostic> {
        Ok((self.await_report(id, &monitor, signals)?, Started::Command(monitor)))
    }

    fn await_report(
        &self,
        id: BodyId,
        monitor: &Monitor,
        signals: &Signals,
    ) -> Result<Declared, Diagnostic> {
        let needs = self.specs[&id].needs;
        last_resort::allow(needs.start_timeout() + needs.stop_timeout());
        receive(&monitor.reports, || signals.stop().is_none())
            .ok_or_else(|| never_ready(needs.start_timeout()))?
    }

    fn start_library(
        &mut self,
        id: BodyId,
        path: &std::path::Path,
        signals: &Signals,
    ) -> Result<(Declared, Started), Diagnostic> {
        let (Spec { hello, needs, .. }, surroundings) = (&self.specs[&id], Surroundings::note());
        last_resort::allow(needs.start_timeout());
        let (mut deadline, mut is_stopping) = (sys::monotonic() + needs.start_timeout(), false);
        let starting =
            library::start(&mut self.hooks, id, self.config.directory(), path, hello.clone())?;
        let result = receive(&starting, || {
            // A hook that is under way gets the time in which to earn its stop hook.
            if signals.stop().is_some() && !std::mem::replace(&mut is_stopping, true) {
                last_resort::allow(needs.stop_timeout());
                deadline = deadline.min(sys::monotonic() + needs.stop_timeout());
            }
            sys::monotonic() < deadline
        });
        let Some(result) = result else {
            self.late = Some((id, starting));
            return Err(never_ready(needs.start_timeout()));
        };
        self.hooks.reclaim();
        surroundings.restore(&hello.name, signals);
        let (library, step, declared) = result?;
        self.libraries.insert(id, library);
        Ok((declared?, Started::Library(step)))
    }

    /// Gives each body its ports, once all agree on their sizes.
    fn connect(
        &self,
        started: Vec<(Declared, Started)>,
        signals: &Signals,
    ) -> Result<Vec<Body>, Error> {
        let outputs = self.outputs(&started)?;
        sharing::check_memory(Ports::memory(&self.config.plan, &outputs))?;
        // The tasks come first, and only they have edges.
        let connected = Ports::connect(&self.config.plan, &outputs).and_then(|mut ports| {
            outputs[ports.len()..]
                .iter()
                .try_for_each(|&it| Ports::unconnected(it).map(|it| ports.push(it)))?;
            Ok(ports)
        });
        let ports = connected.map_err(Error::cannot("allocate the outputs"))?;
        let body =
            |((&id, ports), (declared, started)): ((&BodyId, Ports), (Declared, Started))| {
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
                Ok(Body { id, step, ports })
            };
        self.specs.keys().zip(ports).zip(started).map(body).collect()
    }

    fn outputs(&self, started: &[(Declared, Started)]) -> Result<Vec<Output>, Error> {
        let sizes: Vec<_> = started.iter().map(|(declared, _)| declared.output).collect();
        let mut outputs: Vec<_> =
            sizes.iter().map(|&size| Output { size, is_shared: false }).collect();
        for (place, ((&id, spec), (declared, _))) in self.specs.iter().zip(started).enumerate() {
            check(spec, declared, &sizes).map_err(|flaw| self.blame(id, flaw))?;
            let ways = declared.ways(&spec.hello.inputs);
            for (&of, way) in spec.producers.iter().zip(ways.inputs).chain([(&place, ways.output)])
            {
                outputs[of].is_shared |= way == Way::Shared;
            }
        }
        Ok(outputs)
    }

    fn blame(&self, id: BodyId, mut diagnostic: Diagnostic) -> Error {
        let spec = &self.specs[&id];
        diagnostic.message = format!("\"{}\" {}", spec.hello.name, diagnostic.message);
        Error::in_file(&self.config.path, diagnostic.at(spec.line))
    }

    pub fn ids(&self) -> impl Iterator<Item = BodyId> {
        self.specs.keys().copied()
    }

    /// The process of each `command` that is ready.
    pub fn processes(&self) -> impl Iterator<Item = (BodyId, Pid)> {
        self.monitors.processes()
    }

    /// The wcet of body `id`, if it is a library or a command.
    pub fn wcet_of_code(&self, id: BodyId) -> Option<Nanos> {
        let spec = self.specs.get(&id).filter(|spec| *spec.body != model::Body::Burn)?;
        Some(Nanos(spec.hello.wcet_ns))
    }
}

/// Waits for a `result` for as long as that is `worth_it`.
fn receive<T>(result: &Receiver<T>, mut worth_it: impl FnMut() -> bool) -> Option<T> {
    loop {
        match result.recv_timeout(Duration::from_millis(20)) {
            Err(RecvTimeoutError::Timeout) if worth_it() => {}
            result => return result.ok(),
        }
    }
}
