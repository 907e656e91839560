//! Starting and stopping users' code. The steps in between are in [`crate::rt::body`].

mod hook;
mod isolation;
mod library;
mod monitor;
mod order;
mod output;
mod process;
mod sharing;
mod spec;
mod stamps;
mod start;
mod stop;
pub mod stopwatch;
mod surroundings;
pub mod trampoline;
mod trigger;
mod unread;
pub mod warden;
mod wiring;

use std::collections::BTreeMap;

use crossbeam_channel::{Receiver, unbounded};
use hook::Hooks;
use library::Library;
use monitor::Monitors;
use nix::unistd::Pid;
use order::Order;
use rtsched_core::{Diagnostic, Nanos, model};
use rtsched_executive::ids::Address;
use spec::{Spec, specs};

use super::config::Config;
use crate::error::Error;
pub use monitor::{BackOff, Home, Notice};
pub use sharing::check_memory;
pub use stop::Stage;
pub use wiring::Wiring;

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
        output::keep_libraries_to_the_log()
            .map_err(Error::cannot("send standard output to the log"))?;
        let (notices, noticed) = unbounded();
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

    /// The wcet of body `id`, if it is a library or a command that stops in this `stage`.
    pub fn wcet_of_code(&self, id: Address, stage: Stage) -> Option<Nanos> {
        let spec = self.specs.get(&id).filter(|spec| *spec.body != model::Body::Burn)?;
        stage.has(spec).then_some(Nanos(spec.hello.wcet_ns))
    }
}
