//! The daemon's copy of the descriptor that triggers an isolated alarm.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use nix::fcntl::OFlag;
use nix::unistd::dup3;

/// It keeps one number, which the alarm's guard waits on, whatever file that is.
pub struct Plug {
    fd: OwnedFd,
    /// What it is while there is no trigger. Nothing ever comes of that.
    blank: (PipeReader, PipeWriter),
}

impl Plug {
    pub fn new() -> io::Result<Self> {
        let blank = io::pipe()?;
        Ok(Self { fd: blank.0.try_clone()?.into(), blank })
    }

    pub fn number(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// With none, it lets go of the last, which the next process may have to open again.
    pub fn connect(&mut self, file: Option<OwnedFd>) {
        let file = file.as_ref().map_or(self.blank.0.as_fd(), AsFd::as_fd);
        // It takes no new descriptor, and so cannot fail.
        let _ = dup3(file, &mut self.fd, OFlag::O_CLOEXEC);
    }
}
