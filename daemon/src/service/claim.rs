//! Making sure that no other daemon has the core. [`rtsched_host::claim`] says what a claim is.

use std::io::{self, ErrorKind};
use std::os::unix::thread::JoinHandleExt;

use nix::unistd::{Pid, getpid, gettid};
use rtsched_core::Nanos;
use rtsched_host::claim;

use super::private_files::{Held, PrivateFiles};
use crate::error::Error;
use crate::sys;

/// How long a daemon that started at the same moment has to withdraw.
const WITHDRAWAL: Nanos = Nanos::millis(500);

/// The core is ours until the result is dropped. Each daemon claims first and looks second, so at
/// least one of any two sees the other.
pub fn take(cpu: usize, files: &PrivateFiles) -> Result<Option<Held>, Error> {
    let lock = lock(cpu, files).map_err(Error::cannot("claim the core"))?;
    if let Some(rival) = rival(cpu) {
        return Err(Error::host(
            format_args!("another rtschedd is running on CPU {cpu}, as process {rival}"),
            "two on one core void both guarantees: stop it, or choose another core, in the task file or with --cpu",
        ));
    }
    if let Some(other) = claim::unproven(cpu) {
        tracing::warn!(
            "process {other} claims CPU {cpu}, but cannot be seen to be a daemon; if it is one in a \
             container, nothing is guaranteed"
        );
    }
    Ok(lock)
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
    let handle = sys::thread::spawn("claim", move || {
        let _ = report.send(gettid());
        loop {
            std::thread::park();
        }
    })?;
    let thread = started.recv().map_err(io::Error::other)?;
    sys::thread::promote(handle.as_pthread_t(), thread, 1)?;
    Ok(thread)
}

/// Of daemons that see each other, the one with the lowest id waits and the others give way.
fn rival(cpu: usize) -> Option<Pid> {
    let mut lowest = None;
    sys::thread::wait_for(WITHDRAWAL, || {
        lowest = claim::claimants(cpu).into_iter().filter(|&other| other != getpid()).min();
        lowest.is_none_or(|other| other < getpid())
    });
    lowest
}
