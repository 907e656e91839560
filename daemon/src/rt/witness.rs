//! The thread that tells a blocked step from one that load from above has held up.
//!
//! It is woken at the suspect's own priority, and so queues behind it. If it gets to run while
//! the suspect is still in its step, the suspect is blocked.

use super::Core;

/// A `command`'s step passes from its thread to its process and back, each time behind the witness.
const HAND_OVERS: usize = 2;

pub fn run(core: Core) {
    loop {
        core.board.witness_bell.wait();
        (0..HAND_OVERS).for_each(|_| std::thread::yield_now());
        core.executive.with(|executive| executive.testify());
    }
}
