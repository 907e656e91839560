//! Asking after descriptors.

use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::stat::fstat;
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, PROC_SUPER_MAGIC, SYSFS_MAGIC, fstatfs};
use rtsched_core::Nanos;

/// Whether `fd` has data, an error or a hang-up within `limit`. A signal ends the wait early.
pub fn is_readable(fd: impl AsFd, limit: Nanos) -> bool {
    let limit = PollTimeout::try_from(Duration::from(limit)).unwrap_or(PollTimeout::MAX);
    poll(&mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)], limit) == Ok(1)
}

/// One that a library owns, and so may close or replace at any time. It is only ever asked after,
/// which at worst fails.
#[derive(Clone, Copy, Debug)]
pub struct Foreign {
    fd: RawFd,
    /// What `poll` says when there is something new to read.
    pub news: PollFlags,
}

impl Foreign {
    /// `None` if it is closed.
    pub fn new(fd: RawFd) -> Option<Self> {
        let plain = (fd >= 0).then_some(Self { fd, news: PollFlags::POLLIN })?;
        // The kernel's own files can always be read, and so say in another way that they have changed.
        let kind = fstatfs(plain).map(|system| system.filesystem_type());
        match kind
            .ok()
            .filter(|kind| [SYSFS_MAGIC, CGROUP2_SUPER_MAGIC, PROC_SUPER_MAGIC].contains(kind))
        {
            Some(_) => Some(Self { news: PollFlags::POLLPRI, ..plain }),
            None => plain.identity().map(|_| plain),
        }
    }

    /// Its device and inode; `None` if it is closed.
    pub fn identity(self) -> Option<(u64, u64)> {
        fstat(self).ok().map(|file| (file.st_dev, file.st_ino))
    }

    /// Whether it has that, an error or a hang-up.
    pub fn has_news(self) -> bool {
        poll(&mut [PollFd::new(self.as_fd(), self.news)], PollTimeout::ZERO) == Ok(1)
    }

    pub fn has_bytes_left(self) -> bool {
        let mut count: libc::c_int = 0;
        // SAFETY: this request writes one int, which outlives the call.
        unsafe { libc::ioctl(self.fd, libc::FIONREAD, &raw mut count) == 0 && count > 0 }
    }
}

impl AsFd for Foreign {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: it is not negative, and nothing is read from it or written to it.
        unsafe { BorrowedFd::borrow_raw(self.fd) }
    }
}
