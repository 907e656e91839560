//! Whether the descriptor that a start hook names can do as a trigger.

use std::os::fd::RawFd;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent};
use nix::sys::stat::{SFlag, fstat};
use nix::sys::termios::{LocalFlags, tcgetattr};
use rtsched_core::Diagnostic;

use crate::sys::Foreign;

/// Refuses one that cannot be waited for, and warns of one that would not trigger the alarm `name` at once.
pub(super) fn check(name: &str, fd: RawFd) -> Result<(), Diagnostic> {
    let refuse = |cause| {
        Diagnostic::new(format!("names descriptor {fd} as its trigger, which {cause}"))
            .help("name a socket, pipe, eventfd, message queue, serial port or GPIO line, and keep it open")
    };
    let device = Foreign::new(fd).ok_or_else(|| refuse("is not open"))?;
    let added = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)
        .and_then(|set| set.add(device, EpollEvent::empty()));
    if added == Err(Errno::EPERM) {
        return Err(refuse("is a file, and so always readable"));
    }
    if tcgetattr(device).is_ok_and(|it| it.local_flags.contains(LocalFlags::ICANON)) {
        tracing::warn!(
            "the trigger of \"{name}\" is a serial port in line mode, so only a whole line runs its step; \
             set raw mode with cfmakeraw"
        );
    }
    if is_named_pipe(device, fd)
        && fcntl(device, FcntlArg::F_GETFL)
            .is_ok_and(|it| it & OFlag::O_ACCMODE.bits() == libc::O_RDONLY)
    {
        tracing::warn!(
            "the trigger of \"{name}\" is a named pipe, which hangs up when its last writer closes it: that runs \
             the step, and the next write may wait 100 ms; unless one writer stays, open it O_RDWR"
        );
    }
    Ok(())
}

fn is_named_pipe(device: Foreign, fd: RawFd) -> bool {
    let is_pipe =
        fstat(device).is_ok_and(|it| it.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFIFO.bits());
    is_pipe
        && std::fs::read_link(format!("/proc/self/fd/{fd}")).is_ok_and(|path| path.is_absolute())
}
