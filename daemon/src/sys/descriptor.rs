//! Asking after descriptors.

use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::{FileStat, fstat};
use rtsched_core::Nanos;

/// Whether `fd` has data, an error or a hang-up within `limit`. A signal ends the wait early.
pub fn is_readable(fd: impl AsFd, limit: Nanos) -> bool {
    let limit = PollTimeout::try_from(Duration::from(limit)).unwrap_or(PollTimeout::MAX);
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], limit) == Ok(1)
}

/// One that a library owns, and so may close or replace at any time. It is only ever asked after,
/// which at worst fails.
#[derive(Clone, Copy, Debug)]
pub struct Foreign(RawFd);

impl Foreign {
    pub fn new(fd: RawFd) -> Option<Self> {
        (fd >= 0).then_some(Self(fd))
    }

    /// `None` if it is closed.
    pub fn file(self) -> Option<FileStat> {
        fstat(self).ok()
    }

    pub fn has_bytes_left(self) -> bool {
        let mut count: libc::c_int = 0;
        // SAFETY: this request writes one int, which outlives the call.
        unsafe { libc::ioctl(self.0, libc::FIONREAD, &raw mut count) == 0 && count > 0 }
    }
}

impl AsFd for Foreign {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is not negative, and nothing is read from it or written to it.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}
