//! The daemon's copy of the descriptor that triggers an isolated alarm.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use nix::fcntl::OFlag;
use nix::unistd::dup3;

/// It keeps one number, which the alarm's guard waits on, whatever file that is.
pub struct Plug {
    fd: OwnedFd,
    /// What it is while there is no trigger. Nothing ever comes of that.
    blank: (PipeReader, PipeWriter),
    /// What it is while the library has closed its own: a pipe that has hung up.
    closed: PipeReader,
}

impl Plug {
    pub fn new() -> io::Result<Self> {
        let blank = io::pipe()?;
        Ok(Self { fd: blank.0.try_clone()?.into(), blank, closed: io::pipe()?.0 })
    }

    pub fn number(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// There is no `file` if the library has closed it.
    pub fn connect(&mut self, file: Option<OwnedFd>) {
        replace(&mut self.fd, file.as_ref().map_or(self.closed.as_fd(), AsFd::as_fd));
    }

    /// Lets go of the file, which the next process may have to open again.
    pub fn disconnect(&mut self) {
        replace(&mut self.fd, self.blank.0.as_fd());
    }
}

/// That takes no new descriptor, and so cannot fail.
fn replace(fd: &mut OwnedFd, file: BorrowedFd) {
    let _ = dup3(file, fd, OFlag::O_CLOEXEC);
}
