//! Starts a monitor for each body that has a process, and tells each when to stop. A monitor's work is in [`watch`].

mod common;
mod plug;
mod watch;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use common::{Common, Turn};
use crossbeam_channel::{Receiver, Sender, bounded};
use nix::unistd::Pid;
use rtsched_core::Diagnostic;
use rtsched_core::model::Body;
use rtsched_executive::ids::Address;
use rtsched_sdk::{mailbox, wire};
use serde::Serialize;
use triple_buffer::TripleBuffer;
use watch::Watch;

use super::isolation;
use super::sharing::Shares;
use super::spec::{Declared, Spec, Types};
use super::stamps::Expected;
use super::trampoline::Program;
use super::warden::Warden;
use crate::rt::body::Arrivals;
use crate::service::json::line;
use crate::sys::Notifier;
pub use common::{Home, Notice};
pub use watch::BackOff;

pub(super) struct Monitors {
    common: Arc<Common>,
    /// There is one from the first process on.
    warden: Option<Arc<Warden>>,
    /// Those that have not been told to stop, each with the way by which it says how that went.
    running: BTreeMap<Address, (Arc<Turn>, Stopped)>,
}

type Stopped = Receiver<Result<(), String>>;

#[derive(Serialize)]
struct Greeting<'a> {
    #[serde(flatten)]
    hello: &'a wire::Hello,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    nested: &'a [String],
    shared_memory: bool,
    mailbox: u32,
    types: &'a Types<'a>,
}

/// The daemon's end of one monitor.
pub(super) struct Monitor {
    /// How the first start went. One that uses shared memory then waits for its `shares`, and reports
    /// again once it has mapped them.
    pub reports: Receiver<Result<Declared, Diagnostic>>,
    pub shares: Sender<Shares>,
    pub links: Arrivals,
}

impl Monitors {
    pub fn new(directory: &Path, home: Home, notices: Sender<Notice>) -> io::Result<Self> {
        let (directory, environment) = (std::path::absolute(directory)?, environment());
        let common = Common { directory, environment, home, notices };
        Ok(Self { common: Arc::new(common), warden: None, running: BTreeMap::new() })
    }

    /// Whether the run has cores and a clock.
    pub fn is_live(&self) -> bool {
        !self.common.home.cpus.is_empty()
    }

    pub fn start(&mut self, id: Address, spec: &Spec) -> io::Result<Monitor> {
        let directory = &self.common.directory;
        let program = match spec.body {
            Body::Command(words) => {
                let arguments = words.iter().map(Into::into).collect();
                Program { directory: directory.clone(), arguments, stack: spec.needs.stack }
            }
            // It has the working directory that it would have in the daemon.
            Body::Isolated(path) => {
                let (arguments, stack) =
                    isolation::command(&directory.join(path), spec.needs, self.is_live());
                Program { directory: ".".into(), arguments, stack: Some(stack) }
            }
            Body::Burn | Body::Library(_) => unreachable!("it has no process"),
        };
        let ((first, reports), (links, arrivals)) = (bounded(2), TripleBuffer::default().split());
        let (shares, coming_shares) = bounded(1);
        let turn = Arc::new(Turn {
            is_near: false.into(),
            has_come: Notifier::new()?,
            is_stuck: false.into(),
        });
        let warden = self.warden.take().map_or_else(|| Warden::start().map(Arc::new), Ok)?;
        let watch = Watch {
            warden: Arc::clone(self.warden.insert(warden)),
            common: Arc::clone(&self.common),
            turn: Arc::clone(&turn),
            id,
            name: spec.hello.name.clone(),
            program,
            needs: spec.needs.clone(),
            types: Expected::of(spec),
            greeting: line(&Greeting {
                hello: &spec.hello,
                nested: &spec.needs.nested_params,
                shared_memory: true,
                mailbox: mailbox::VERSION,
                types: &spec.types,
            }),
            links,
            first,
            declared: None,
            coming_shares,
            shares: None,
            plug: None,
        };
        let (report, stopped) = bounded(1);
        crate::sys::thread::spawn("monitor", move || report.send(watch.run()).is_ok())?;
        self.running.insert(id, (turn, stopped));
        Ok(Monitor { reports, shares, links: arrivals })
    }

    /// The worker of each body that has one that is ready.
    pub fn processes(&self) -> impl Iterator<Item = (Address, Pid)> {
        let all = self.running.keys().map(|&id| (id, self.common.counters(id).pid.load(Relaxed)));
        all.filter(|&(_, pid)| pid != 0).map(|(id, pid)| (id, Pid::from_raw(pid)))
    }

    pub fn stop_restarting(&self, which: impl Fn(Address) -> bool) {
        let chosen = self.running.iter().filter(|&(&id, _)| which(id));
        chosen.for_each(|(_, (turn, _))| turn.is_near.store(true, SeqCst));
    }

    /// Begins the stop of body `id`, if it is a command.
    pub fn stop(&mut self, id: Address, is_stuck: bool) -> Option<Stopped> {
        let (turn, stopped) = self.running.remove(&id)?;
        turn.is_stuck.store(is_stuck, SeqCst);
        turn.has_come.notify();
        Some(stopped)
    }
}

/// The daemon's. Unless that says otherwise, Python takes its objects from the heap that a start hook can
/// warm, and orders its sets in the same way in every run, as a replay needs. No program
/// colours what goes to the log. Nobody could press a key for a pager, so there is never one.
fn environment() -> Vec<(OsString, OsString)> {
    let pair = |(key, value): (&str, &str)| (key.into(), value.into());
    let defaults =
        [("PYTHONMALLOC", "malloc"), ("PYTHONHASHSEED", "0"), ("NO_COLOR", "1")].map(pair);
    let pagers = ["PAGER", "GIT_PAGER", "SYSTEMD_PAGER"].map(|key| pair((key, "cat")));
    defaults.into_iter().chain(std::env::vars_os()).chain(pagers).collect()
}
