//! A descriptor that a library owns, and so may close or replace at any time.

use std::os::fd::{AsFd, BorrowedFd, RawFd};

use nix::sys::stat::{FileStat, fstat};

/// It is only ever asked after, which at worst fails.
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
