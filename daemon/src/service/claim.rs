//! Making sure that no other daemon has the core. [`rtsched_host::claim`] says what a claim is.

use std::io::{self, ErrorKind};

use nix::unistd::{Pid, getpid, gettid};
use rtsched_core::Nanos;
use rtsched_host::claim;

use super::private_files::{Held, PrivateFiles};
use crate::error::Error;
use crate::sys;

/// How long a daemon that started at the same moment has to withdraw.
const WITHDRAWAL: Nanos = Nanos::millis(500);

/// The core is ours until this is dropped.
pub struct Claim {
    _lock: Option<Held>,
    _name: Option<Held>,
}

impl Claim {
    /// Each daemon claims first and looks second, so at least one of any two sees the other.
    pub fn take(cpu: usize, files: &PrivateFiles) -> Result<Self, Error> {
        let lock = lock(cpu, files).map_err(Error::cannot("claim the core"))?;
        if let Some(rival) = rival(cpu) {
            return Err(taken(cpu, rival));
        }
        Ok(Self { _lock: lock, _name: take_name(cpu, files)? })
    }
}

fn lock(cpu: usize, files: &PrivateFiles) -> io::Result<Option<Held>> {
    let claim = (cpu, start_fifo_thread()?);
    match files.hold(claim, |(cpu, thread)| Ok(vec![claim::lock(cpu, thread)?.into()])) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::PermissionDenied) => {
            tracing::warn!("a second daemon on CPU {cpu} may go unnoticed without /sys: {error}");
            Ok(None)
        }
        held => held.map(Some),
    }
}

/// The thread sleeps for good. It is there to show others that we have the right to SCHED_FIFO.
fn start_fifo_thread() -> io::Result<Pid> {
    let (report, started) = crossbeam_channel::bounded(1);
    super::spawn("claim", move || {
        let _ = report.send(gettid());
        loop {
            std::thread::park();
        }
    })?;
    let thread = started.recv().map_err(io::Error::other)?;
    sys::thread::set_priority(thread, Some(1))?;
    Ok(thread)
}

/// Of daemons that see each other, the one with the lowest id waits and the others give way.
fn rival(cpu: usize) -> Option<Pid> {
    let mut lowest = None;
    super::wait_for(WITHDRAWAL, || {
        lowest = claim::claimants(cpu).into_iter().filter(|&other| other != getpid()).min();
        lowest.is_none_or(|other| other < getpid())
    });
    lowest
}

/// The name keeps release 0.1.0 off the core. Anyone can take it, so alone it proves nothing.
fn take_name(cpu: usize, files: &PrivateFiles) -> Result<Option<Held>, Error> {
    match files.hold(cpu, |cpu| Ok(vec![claim::bind(cpu)?.into()])) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if let Some(daemon) = claim::find_supervisor(cpu) {
                return Err(taken(cpu, daemon));
            }
            let name = claim::name(cpu);
            tracing::warn!(
                "the socket name @{name} is taken, but no other daemon can be seen on CPU {cpu}; \
                 `ss -xap | grep {name}` shows who has it"
            );
            Ok(None)
        }
        held => held.map(Some).map_err(Error::cannot("claim the core")),
    }
}

fn taken(cpu: usize, daemon: Pid) -> Error {
    Error::host(
        format_args!("another rtschedd is running on CPU {cpu}, as process {daemon}"),
        "two on one core void both guarantees: stop it, or choose another core, in the task file or with --cpu",
    )
}
