//! The first moments of a `command`'s process.
//!
//! `fork` would make the daemon's locked pages copy-on-write, and so fault its real-time threads.
//! `posix_spawn` does not, but cannot prepare the process. So the daemon spawns itself, and that
//! process gives up its OOM protection, and becomes the command.

use std::convert::Infallible;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::getppid;
use rtsched_sdk::wire;

use super::isolation;
use crate::sys;
use crate::sys::signal::Disposition;

const FLAG: &str = "--become-command";

/// What a process becomes.
pub(super) struct Program {
    pub directory: PathBuf,
    pub arguments: Vec<OsString>,
    /// The limit of its stack, unless that is inherited.
    pub stack: Option<usize>,
}

/// Runs a program with what is given as standard input on descriptor 3.
pub(super) fn command(
    Program { directory, arguments, stack }: &Program,
    environment: &[(OsString, OsString)],
) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("rtschedd").arg(FLAG).arg(std::process::id().to_string()).arg(directory);
    command.arg(stack.map_or("inherited".into(), |size| size.to_string())).args(arguments);
    // A group of its own keeps a terminal's Ctrl-C from ending it before its stop hook has run.
    command.process_group(0).env_clear().envs(environment.iter().cloned());
    for variable in ["NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"] {
        command.env_remove(variable);
    }
    command
}

/// Never returns in a process that [`command`] started.
pub fn take_over_if_asked() {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [flag, parent, directory, stack, program, arguments @ ..] = &arguments[..] else { return };
    if flag != FLAG {
        return;
    }
    // The first copy takes descriptor 3 and gives it up again. The second closes on `exec`, and so
    // is left only if there is a failure to report.
    let socket = io::stdin().as_fd().try_clone_to_owned().and_then(|first| first.try_clone());
    let Err(error) = become_command(parent, directory, stack, program, arguments);
    let error = Some(format!("cannot run {}: {error}", program.display()));
    let refusal = crate::service::json::line(&wire::Ready { error, ..Default::default() });
    let _ = socket.and_then(|socket| std::fs::File::from(socket).write_all(&refusal));
    std::process::exit(127);
}

fn become_command(
    parent: &OsString,
    directory: &OsString,
    stack: &OsString,
    program: &OsString,
    arguments: &[OsString],
) -> io::Result<Infallible> {
    // The greeting comes once the warden has been told of this process.
    poll(&mut [PollFd::new(io::stdin().as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)?;
    sys::process::move_stdin(wire::FD)?;
    if *parent != *getppid().to_string() {
        return Err(io::Error::other("the daemon has gone"));
    }
    if let Err(error) = sys::process::drop_oom_protection() {
        eprintln!("cannot give up the daemon's protection from the OOM killer: {error}");
    }
    // What a library has had the daemon ignore would outlast the `exec`. SIGHUP may be from `nohup`.
    Signal::iterator().filter(|&signal| signal != Signal::SIGHUP).for_each(Disposition::reset);
    sys::signal::stops().thread_unblock()?;
    if let Some(size) = stack.to_str().and_then(|size| size.parse().ok()) {
        let (_, most) = getrlimit(Resource::RLIMIT_STACK)?;
        setrlimit(Resource::RLIMIT_STACK, size, most)
            .map_err(|_| io::Error::other("its `stack` is more than `ulimit -Hs` allows"))?;
    }
    std::env::set_current_dir(directory)?;
    if program == isolation::FLAG {
        std::process::exit(isolation::run(arguments).map_err(io::Error::other)?);
    }
    Err(Command::new(program).args(arguments).exec())
}
