//! A wake-up for a thread that waits on sockets too.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::calls::{poll, post};

/// An eventfd, which is readable from a notification until it is cleared.
pub struct Notifier(EventFd);

impl Notifier {
    pub fn new() -> nix::Result<Self> {
        EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).map(Self)
    }

    pub fn notify(&self) {
        post(self.as_fd());
    }

    /// Waits for a notification, and clears it. A signal can end the wait early.
    pub fn wait(&self) {
        let _ = poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE);
        self.clear();
    }

    /// Fails only if it was clear.
    pub fn clear(&self) {
        let _ = self.0.read();
    }
}

impl AsFd for Notifier {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A wake-up that a real-time thread may send to one that waits on an epoll set.
///
/// It is not in that set. Before Linux 6.12.54 epoll's lock has no priority inheritance, and a
/// client that was preempted with it would hold up whoever writes to a watched eventfd.
pub struct SafeNotifier {
    notifier: Notifier,
    is_awaited: AtomicBool,
}

impl SafeNotifier {
    pub fn new() -> nix::Result<Self> {
        Ok(Self { notifier: Notifier::new()?, is_awaited: false.into() })
    }

    /// Call once the news can be seen. It makes a system call only if someone is waiting.
    pub fn notify(&self) {
        if self.is_awaited.swap(false, AcqRel) {
            self.notifier.notify();
        }
    }

    /// Waits for a notification or for `other`, and says whether that may be readable.
    pub fn wait_unless(
        &self,
        has_news: impl Fn() -> bool,
        other: impl AsFd,
        timeout: PollTimeout,
    ) -> bool {
        self.is_awaited.swap(true, AcqRel);
        let mut fds =
            [other.as_fd(), self.notifier.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let has_polled = !has_news() && poll(&mut fds, timeout).is_ok();
        self.is_awaited.store(false, Relaxed);
        let [is_readable, is_notified] = fds.map(|fd| fd.any() == Some(true));
        if is_notified {
            self.notifier.clear();
        }
        is_readable || !has_polled
    }
}
