//! Sharing a CPU with clients. The kernel may leave an ordinary thread on it for a whole tick, and
//! a client that has its verdict cannot read it meanwhile.

use std::cell::Cell;

use rtsched_core::Nanos;

use crate::sys;

const TURN: Nanos = Nanos::micros(400);

thread_local! {
    static BEGAN: Cell<Nanos> = const { Cell::new(Nanos::ZERO) };
}

/// The calling thread has just got the CPU.
pub fn begin() {
    BEGAN.set(sys::monotonic());
}

/// Offers the CPU to others, if the calling thread has had it for a whole turn.
pub fn offer() {
    if sys::monotonic() > BEGAN.get() + TURN {
        std::thread::yield_now();
        begin();
    }
}
