//! This process's descriptors and signals.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal, signal};

/// Moves standard input to descriptor `to`, and leaves `/dev/null` in its place.
pub fn move_stdin(to: i32) -> io::Result<()> {
    // SAFETY: called just before `exec`, when nothing in this process owns descriptor `to`.
    Errno::result(unsafe { libc::dup2(io::stdin().as_raw_fd(), to) })?;
    Ok(nix::unistd::dup2_stdin(std::fs::File::open("/dev/null")?)?)
}

/// Ignores SIGHUP, and says whether it was ignored already, as under `nohup`.
pub fn ignore_hangup() -> bool {
    // SAFETY: ignoring a signal installs no handler.
    matches!(unsafe { signal(Signal::SIGHUP, SigHandler::SigIgn) }, Ok(SigHandler::SigIgn))
}
