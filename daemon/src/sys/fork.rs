//! Noticing that a library forks. The daemon itself never does.

use std::fmt::Write;
use std::sync::Mutex;

use arrayvec::ArrayString;
use nix::sys::signal::Signal;
use rtsched_core::Nanos;

use super::last_words::Caller;
use super::signal::Disposition;

#[derive(Clone, Copy)]
pub struct Fork {
    /// On the monotonic clock.
    pub at: Nanos,
    pub by: ArrayString<128>,
}

static LAST: Mutex<Option<Fork>> = Mutex::new(None);

pub fn watch() {
    /// It may be on a real-time thread, and so does not wait for the lock.
    extern "C" fn before() {
        if let Ok(mut last) = LAST.try_lock() {
            let fork = last.insert(Fork { at: super::monotonic(), by: ArrayString::new() });
            let _ = write!(fork.by, "{Caller}");
        }
    }
    /// With our handlers, which only take note, the child could not be told to stop.
    extern "C" fn in_child() {
        [Signal::SIGTERM, Signal::SIGINT].into_iter().for_each(Disposition::reset);
        super::heap::inherit();
    }
    // SAFETY: neither does anything that a child of a threaded process may not.
    unsafe { libc::pthread_atfork(Some(before), None, Some(in_child)) };
}

pub fn last() -> Option<Fork> {
    *LAST.lock().ok()?
}
