//! The ordinary thread that keeps one `command` running: it starts the process, hands it to its
//! real-time thread, and starts another when it dies.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_channel::{Receiver, Sender, bounded};
use index_vec::IndexVec;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::sys::wait::WaitStatus;
use nix::unistd::Pid;
use rtsched_core::model::Needs;
use rtsched_core::{Diagnostic, Nanos};
use rtsched_protocol::{EventKind, Located};
use rtsched_sdk::{Failure, wire};
use serde::{Deserialize, Serialize};
use triple_buffer::TripleBuffer;

use super::output::Output;
use super::process::{End, Process, Wake, describe};
use super::sharing::{self, Share};
use super::spec::{Declared, Spec, Types, never_ready};
use super::{stop, trampoline};
use crate::executive::counters::{Counters, ProcessCounters};
use crate::executive::ids::{Address, CoreId};
use crate::rt::body::{Arrivals, Link, News};
use crate::rt::linux;
use crate::service::private_files::PrivateFiles;
use crate::service::session::line;
use crate::sys::{self, CpuClock, Notifier};

/// From the closing of its socket to SIGTERM, for a process that is not listening.
const TERM_AFTER: Nanos = Nanos::millis(300);
/// With no clock to keep to, a restart waits only so long that a failing one does not spin.
const OFFLINE_PAUSE: Nanos = Nanos::millis(10);

/// The wait before a restart doubles from the first to the longest, and starts over after a life
/// of twice the longest.
#[derive(Default)]
pub struct BackOff(Nanos);

impl BackOff {
    const FIRST: Nanos = Nanos::millis(100);
    const LONGEST: Nanos = Nanos::secs(5);

    /// The next, after a `life` of this length.
    pub fn after(&mut self, life: Nanos) -> Nanos {
        let doubled = self.0 * 2 * u64::from(life <= Self::LONGEST * 2);
        self.0 = doubled.clamp(Self::FIRST, Self::LONGEST);
        self.0
    }
}

/// Where commands live.
pub struct Home {
    /// Each core's. There is none in a replay or in virtual time.
    pub cpus: IndexVec<CoreId, usize>,
    pub counters: IndexVec<CoreId, Arc<Counters>>,
    pub files: PrivateFiles,
}

/// What every monitor needs.
struct Common {
    directory: PathBuf,
    /// As it was before any library could change it.
    environment: Vec<(OsString, OsString)>,
    home: Home,
    notices: Sender<Located<EventKind>>,
    is_stopping: AtomicBool,
}

impl Common {
    fn cpu(&self, id: Address) -> Option<usize> {
        self.home.cpus.get(id.core).copied()
    }

    fn counters(&self, id: Address) -> &ProcessCounters {
        self.home.counters[id.core].process(id.body)
    }

    fn announce(&self, id: Address, item: EventKind) {
        let cpu = self.cpu(id).filter(|_| self.home.cpus.len() > 1);
        let _ = self.notices.try_send(Located { item, cpu });
    }
}

/// Tells a monitor that it is its process's turn to stop.
struct Turn {
    /// Notified once and never cleared.
    has_come: Notifier,
    is_stuck: AtomicBool,
}

pub(super) struct Monitors {
    common: Arc<Common>,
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
    types: &'a Types<'a>,
}

#[derive(Deserialize)]
struct Answer {
    #[serde(flatten)]
    ready: wire::Ready,
    shared_above: Option<usize>,
}

/// The daemon's end of one monitor.
pub(super) struct Monitor {
    /// How the first start went. One that uses shared memory then waits for its `shares`, and reports
    /// again once it has mapped them.
    pub reports: Receiver<Result<Declared, Diagnostic>>,
    pub shares: Sender<Vec<Share>>,
    pub links: Arrivals,
}

impl Monitors {
    pub fn new(
        directory: &Path,
        home: Home,
        notices: Sender<Located<EventKind>>,
    ) -> io::Result<Self> {
        let (directory, environment) =
            (std::path::absolute(directory)?, std::env::vars_os().collect());
        let common = Common { directory, environment, home, notices, is_stopping: false.into() };
        Ok(Self { common: Arc::new(common), running: BTreeMap::new() })
    }

    pub fn start(&mut self, id: Address, arguments: &[String], spec: &Spec) -> io::Result<Monitor> {
        let ((first, reports), (links, arrivals)) = (bounded(2), TripleBuffer::default().split());
        let (shares, coming_shares) = bounded(1);
        let turn = Arc::new(Turn { has_come: Notifier::new()?, is_stuck: false.into() });
        let watch = Watch {
            common: Arc::clone(&self.common),
            turn: Arc::clone(&turn),
            id,
            name: spec.hello.name.clone(),
            arguments: arguments.to_vec(),
            needs: spec.needs.clone(),
            greeting: line(&Greeting {
                hello: &spec.hello,
                nested: &spec.needs.nested_params,
                shared_memory: true,
                types: &spec.types,
            }),
            links,
            first,
            declared: None,
            coming_shares,
            shares: None,
        };
        let (report, stopped) = bounded(1);
        crate::service::spawn("monitor", move || report.send(watch.run()).is_ok())?;
        self.running.insert(id, (turn, stopped));
        Ok(Monitor { reports, shares, links: arrivals })
    }

    /// The worker of each body that has one that is ready.
    pub fn processes(&self) -> impl Iterator<Item = (Address, Pid)> {
        let all = self.running.keys().map(|&id| (id, self.common.counters(id).pid.load(Relaxed)));
        all.filter(|&(_, pid)| pid != 0).map(|(id, pid)| (id, Pid::from_raw(pid)))
    }

    pub fn stop_restarting(&self) {
        self.common.is_stopping.store(true, SeqCst);
    }

    /// Begins the stop of body `id`, if it is a command.
    pub fn stop(&mut self, id: Address, is_stuck: bool) -> Option<Stopped> {
        let (turn, stopped) = self.running.remove(&id)?;
        turn.is_stuck.store(is_stuck, SeqCst);
        turn.has_come.notify();
        Some(stopped)
    }
}

struct Watch {
    common: Arc<Common>,
    turn: Arc<Turn>,
    id: Address,
    name: String,
    arguments: Vec<String>,
    needs: Needs,
    greeting: Vec<u8>,
    links: triple_buffer::Input<News>,
    first: Sender<Result<Declared, Diagnostic>>,
    /// What the first process declared, and every later one must.
    declared: Option<Declared>,
    coming_shares: Receiver<Vec<Share>>,
    shares: Option<Vec<Share>>,
}

/// How a process's life ended.
enum Fate {
    Died(Diagnostic),
    /// With the daemon. The error says how its stop hook was cut short.
    Stopped(Result<(), String>),
}

impl Watch {
    /// Returns how the stop went.
    fn run(mut self) -> Result<(), String> {
        let (mut output, mut back_off) = (Output::new(&self.name), BackOff::default());
        let common = Arc::clone(&self.common);
        loop {
            let born = sys::monotonic();
            let command = trampoline::command(
                &common.directory,
                &self.arguments,
                self.needs.stack,
                &common.environment,
            );
            let mut process = Process::spawn(command, &common.home.files, &mut output);
            let death = match process.as_mut().map(|process| self.supervise(process)) {
                Ok(Fate::Stopped(result)) => return result,
                Ok(Fate::Died(death)) => death,
                Err(error) => Diagnostic::new(format!("cannot get a process: {error}")),
            };
            if self.declared.is_none() {
                drop(process);
                let _ = self.first.send(Err(death));
                return Ok(());
            }
            if common.is_stopping.load(SeqCst) {
                tracing::warn!("\"{}\" {} before its turn to stop", self.name, death.message);
                return Ok(());
            }
            let pause = common
                .cpu(self.id)
                .map_or(OFFLINE_PAUSE, |_| back_off.after(sys::monotonic() - born));
            self.report(death.message, pause);
            // The dead process keeps its id meanwhile, as a real-time thread may still hold it.
            if self.stops_within(pause) {
                return Ok(());
            }
        }
    }

    /// Sees one process through its life.
    fn supervise(&mut self, process: &mut Process) -> Fate {
        let (turn, deadline) =
            (Arc::clone(&self.turn), sys::monotonic() + self.needs.start_timeout());
        process.greet(&self.greeting, self.needs.start_timeout());
        let (wake, flaw) = match process.await_answer(Some(turn.has_come.as_fd()), deadline) {
            Ok(answer) => match self.hand_over(process, &answer) {
                Ok(()) => (
                    process.wait(Some(PollFlags::empty()), Some(turn.has_come.as_fd()), Nanos::MAX),
                    None,
                ),
                Err(flaw) => (Wake::Socket, Some(flaw)),
            },
            Err(Wake::Interrupted) => return Fate::Stopped(self.stop_early(process, deadline)),
            Err(Wake::TimedOut) => (Wake::TimedOut, Some(never_ready(self.needs.start_timeout()))),
            Err(wake) => (wake, None),
        };
        let was_ready = self.common.counters(self.id).pid.swap(0, Relaxed) != 0;
        self.links.write(News::Gone);
        if wake == Wake::Interrupted {
            return Fate::Stopped(self.stop(process));
        }
        let exit = process.end(TERM_AFTER, self.needs.stop_timeout()).unaided.map(describe);
        Fate::Died(flaw.unwrap_or_else(|| {
            Diagnostic::new(match exit {
                Some(exit) if was_ready => exit,
                Some(exit) => format!("{exit} before it was ready"),
                None if wake == Wake::Exited => "ended, and its wrapper did not".into(),
                None => "closed its socket or broke the protocol".into(),
            })
        }))
    }

    /// A start hook that is under way gets the time in which to earn its stop hook.
    fn stop_early(&self, process: &mut Process, deadline: Nanos) -> Result<(), String> {
        match process.await_answer(None, deadline.min(sys::monotonic() + self.needs.stop_timeout()))
        {
            Ok(_) => self.stop(process),
            Err(wake) => {
                process.end(Nanos::ZERO, Nanos::ZERO);
                let is_cut = wake == Wake::TimedOut;
                if is_cut {
                    Err("cannot run, since its start hook has not returned".into())
                } else {
                    Ok(())
                }
            }
        }
    }

    /// An early SIGTERM would interrupt a hook that is doing its work, so only a stuck step gets one.
    fn stop(&self, process: &mut Process) -> Result<(), String> {
        let (limit, is_stuck) = (self.needs.stop_timeout(), self.turn.is_stuck.load(SeqCst));
        if is_stuck {
            tracing::warn!("\"{}\" is stuck in its step", self.name);
        }
        let End { unaided, is_in_time } =
            process.end(if is_stuck { TERM_AFTER } else { limit }, limit);
        match unaided {
            _ if !is_in_time => Err(stop::overtime(limit)),
            Some(status) if has_crashed(status) => {
                Err(format!("did not end: its process {}", describe(status)))
            }
            Some(status @ WaitStatus::Exited(_, 1..)) => {
                tracing::warn!("\"{}\" {} as it stopped", self.name, describe(status));
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Gives a process that has answered to its real-time thread.
    fn hand_over(&mut self, process: &mut Process, answer: &[u8]) -> Result<(), Diagnostic> {
        let declared = read_answer(answer)?;
        if self.declared.as_ref().is_some_and(|first| *first != declared) {
            return Err(Diagnostic::new("declared other sizes than at its first start"));
        }
        if declared.uses_shared_memory() {
            if self.shares.is_none() {
                let _ = self.first.send(Ok(declared.clone()));
                // Start-up has been given up, and it will be told to stop.
                let Ok(shares) = self.coming_shares.recv() else { return Ok(()) };
                self.shares = Some(shares);
            }
            sharing::offer(
                process,
                self.shares.as_deref().unwrap_or_default(),
                self.needs.start_timeout(),
            )?;
        }
        let link = link(process, self.common.cpu(self.id))
            .map_err(|error| Diagnostic::new(format!("cannot be moved to its core: {error}")))?;
        self.links.write(News::Ready(link));
        let (counters, worker) = (self.common.counters(self.id), process.worker());
        counters.early_page_faults.set(sys::process::page_faults(worker).unwrap_or(0));
        counters.pid.store(worker.as_raw(), Relaxed);
        if self.declared.replace(declared.clone()).is_none() {
            let _ = self.first.send(Ok(declared));
        } else {
            tracing::info!("\"{}\" is running again", self.name);
            self.common.announce(self.id, EventKind::Restart { name: self.name.clone() });
        }
        Ok(())
    }

    fn report(&self, cause: String, back_off: Nanos) {
        let name = self.name.clone();
        match self.common.cpu(self.id) {
            Some(_) => tracing::error!("\"{name}\" {cause}; restarting it in {back_off}"),
            None => tracing::info!("\"{name}\" {cause}; restarting it"),
        }
        self.common.counters(self.id).crashes.add(1);
        self.common.announce(self.id, EventKind::Crash { name, cause });
    }

    fn stops_within(&self, limit: Nanos) -> bool {
        let mut turn = [PollFd::new(self.turn.has_come.as_fd(), PollFlags::POLLIN)];
        let limit =
            PollTimeout::try_from(std::time::Duration::from(limit)).unwrap_or(PollTimeout::MAX);
        poll(&mut turn, limit) == Ok(1) || self.common.is_stopping.load(SeqCst)
    }
}

/// A plain failure, or SIGPIPE, may be no more than a program's way to take the end of its socket.
/// The SDKs give a panic's status, and a shell gives a signal's number and 128.
fn has_crashed(status: WaitStatus) -> bool {
    match status {
        WaitStatus::Signaled(_, signal, _) => signal != Signal::SIGPIPE,
        WaitStatus::Exited(_, code @ 129..=192) => code - 128 != libc::SIGPIPE,
        WaitStatus::Exited(_, code) => code == Failure::PANIC.code(),
        _ => false,
    }
}

fn read_answer(answer: &[u8]) -> Result<Declared, Diagnostic> {
    let Answer { ready: wire::Ready { output, inputs, error }, shared_above } =
        serde_json::from_slice(answer).map_err(|error| {
            Diagnostic::new(format!("did not answer with one line of JSON: {error}"))
                .help("descriptor 3 is for the protocol; print to standard output")
        })?;
    match error {
        Some(why) => Err(Diagnostic::new(format!("failed to start: {why}"))),
        None => Ok(Declared { output, inputs, shared_above, device: None }),
    }
}

/// Only now does the process move to the real-time core: its start-up has run elsewhere.
fn link(process: &Process, cpu: Option<usize>) -> io::Result<Link> {
    let pid = process.worker();
    cpu.map_or(Ok(()), |cpu| sys::thread::pin(pid, &[cpu]))?;
    let handle = linux::Process { pid, clock: CpuClock::of_process(pid)? };
    Ok(Link { socket: process.socket.try_clone()?, process: handle })
}
