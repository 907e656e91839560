//! Sharing a CPU with clients. The kernel may leave an ordinary thread on it for a whole tick, and
//! a client that has its verdict cannot read it meanwhile.

use std::cell::Cell;

use rtsched_core::Nanos;

use crate::sys;

const TURN: Nanos = Nanos::micros(400);
/// Work that has lasted this long is behind. On a busy CPU each offer costs several ticks, and with more
/// of them it would fall so far behind that clients took the daemon for frozen.
const LONGEST_COURTESY: Nanos = Nanos::millis(100);

thread_local! {
    static WORK_BEGAN: Cell<Nanos> = const { Cell::new(Nanos::ZERO) };
    static TURN_BEGAN: Cell<Nanos> = const { Cell::new(Nanos::ZERO) };
}

/// The calling thread has just got the CPU, for new work.
pub fn begin() {
    WORK_BEGAN.set(sys::monotonic());
    TURN_BEGAN.set(WORK_BEGAN.get());
}

/// Offers the CPU to others, if the calling thread has had it for a whole turn.
pub fn offer() {
    if (TURN_BEGAN.get() + TURN..WORK_BEGAN.get() + LONGEST_COURTESY).contains(&sys::monotonic()) {
        std::thread::yield_now();
        TURN_BEGAN.set(sys::monotonic());
    }
}
