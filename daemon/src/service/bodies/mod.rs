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
mod wiring;

use std::collections::BTreeMap;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded};
use hook::Hooks;
use library::Library;
use monitor::{Monitor, Monitors};
use nix::unistd::Pid;
use order::Order;
use rtsched_core::{Diagnostic, Nanos, model};
use rtsched_executive::ids::Address;
use spec::{Declared, Spec, never_ready, specs};
use surroundings::Surroundings;

use super::config::Config;
use super::last_resort;
use super::signals::Signals;
use crate::error::Error;
use crate::rt::body::Body;
use crate::sys;
use crate::sys::memory::SpareHeap;
pub use monitor::{BackOff, Home, Notice};
pub use sharing::check_memory;
pub use wiring::Wiring;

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
    specs: BTreeMap<Address, Spec<'a>>,
    libraries: BTreeMap<Address, Library>,
    /// A library whose start hook was given up on, and may yet return.
    late: Option<(Address, library::Starting)>,
    hooks: Hooks,
    monitors: Monitors,
    order: Order,
    /// Those whose steps had not ended when the stop began.
    stuck: Vec<Address>,
    /// Those whose stop hooks did not run to their end.
    cut_short: Vec<Address>,
}

impl<'a> Bodies<'a> {
    /// Also returns where crashes and restarts will be announced.
    pub fn new(config: &'a Config, home: Home) -> Result<(Self, Receiver<Notice>), Error> {
        let (notices, noticed) = bounded(256);
        let monitors = Monitors::new(config.directory(), home, notices)
            .map_err(Error::cannot("prepare for commands"))?;
        let specs = specs(config);
        let order = Order::new(specs.values().map(Spec::producers).collect());
        let libraries = specs.values().filter(|spec| spec.is_library());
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
        wiring: Wiring,
        spare: &mut SpareHeap,
    ) -> Result<Option<Vec<Body>>, Error> {
        let unwanted = self.specs.iter_mut().filter(|(id, _)| !wiring.includes(id.place));
        unwanted.for_each(|(_, spec)| spec.body = &model::Body::Burn);
        // Commands get ready side by side, while the libraries start in turn.
        let mut monitors = BTreeMap::new();
        for (&id, spec) in &self.specs {
            if let model::Body::Command(arguments) = spec.body {
                let monitor = self.monitors.start(id, arguments, spec);
                monitors.insert(id, monitor.map_err(Error::cannot("start a thread"))?);
            }
        }
        if self.specs.values().any(Spec::is_library) {
            signals.await_listener();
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
                _ => {
                    let output = self.specs[&id].types.output.map_or(0, |fields| fields.size());
                    Ok((Declared { output, ..Declared::default() }, Started::Burn))
                }
            };
            if signals.stop().is_some() {
                return Ok(None);
            }
            started.push(result.map_err(|diagnostic| self.blame(id, diagnostic))?);
        }
        if !self.libraries.is_empty() {
            spare.hold(SPARE_HEAP);
        }
        let connected = self.connect(started, &wiring, signals);
        if signals.stop().is_some() { Ok(None) } else { connected.map(Some) }
    }

    /// Its monitor keeps the time.
    fn await_command(
        &self,
        id: Address,
        monitor: Monitor,
        signals: &Signals,
    ) -> Result<(Declared, Started), Diagnostic> {
        Ok((self.await_report(id, &monitor, signals)?, Started::Command(monitor)))
    }

    fn await_report(
        &self,
        id: Address,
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
        id: Address,
        path: &std::path::Path,
        signals: &Signals,
    ) -> Result<(Declared, Started), Diagnostic> {
        let (Spec { hello, needs, .. }, surroundings) = (&self.specs[&id], Surroundings::note());
        last_resort::allow(needs.start_timeout());
        let (mut deadline, mut is_stopping) = (sys::monotonic() + needs.start_timeout(), false);
        let starting =
            library::start(&mut self.hooks, id.body, self.config.directory(), path, hello.clone())?;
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

    fn blame(&self, id: Address, mut diagnostic: Diagnostic) -> Error {
        let spec = &self.specs[&id];
        diagnostic.message = format!("\"{}\" {}", spec.hello.name, diagnostic.message);
        Error::in_file(&self.config.path, diagnostic.at(spec.line))
    }

    pub fn ids(&self) -> impl Iterator<Item = Address> {
        self.specs.keys().copied()
    }

    pub fn name(&self, id: Address) -> &str {
        &self.specs[&id].hello.name
    }

    /// The process of each `command` that is ready.
    pub fn processes(&self) -> impl Iterator<Item = (Address, Pid)> {
        self.monitors.processes()
    }

    /// The wcet of body `id`, if it is a library or a command.
    pub fn wcet_of_code(&self, id: Address) -> Option<Nanos> {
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
