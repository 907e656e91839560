//! Ending the process if a stop hangs, whatever the bodies do with signals and timers.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::Thread;

use nix::sys::signal::Signal;
use rtsched_core::Nanos;

use super::systemd;
use crate::sys::{self, last_words};

/// What a stop may take besides the hooks that it waits for.
const PATIENCE: Nanos = Nanos::secs(10);
/// What a hook that is waited for leaves for the way to the next.
const AFTER_A_HOOK: Nanos = Nanos::secs(5);

static THREAD: OnceLock<Thread> = OnceLock::new();
static IS_ARMED: AtomicBool = AtomicBool::new(false);
/// On the monotonic clock.
static DEADLINE: AtomicU64 = AtomicU64::new(0);

pub fn start() -> io::Result<()> {
    let thread = sys::thread::spawn("last-resort", || {
        while !IS_ARMED.load(SeqCst) {
            std::thread::park();
        }
        while let left @ Nanos(1..) = Nanos(DEADLINE.load(SeqCst)) - sys::monotonic() {
            std::thread::sleep(left.into());
        }
        last_words::die(Signal::SIGALRM, format_args!("the stop hangs, so the daemon ends here"));
    })?;
    THREAD.get_or_init(|| thread.thread().clone());
    Ok(())
}

/// A stop has begun.
pub fn arm() {
    if !IS_ARMED.load(SeqCst) {
        DEADLINE.fetch_max((sys::monotonic() + PATIENCE).0, SeqCst);
        IS_ARMED.store(true, SeqCst);
        THREAD.get().into_iter().for_each(Thread::unpark);
    }
}

/// A hook is about to be waited for, for up to this `time`. Neither we nor systemd may give up sooner.
pub fn allow(time: Nanos) {
    if IS_ARMED.load(SeqCst) {
        DEADLINE.fetch_max((sys::monotonic() + time + AFTER_A_HOOK).0, SeqCst);
    }
    systemd::ask_for(time + PATIENCE);
}
