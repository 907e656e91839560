//! The thread above all others. It wakes only when something is due: a critical time, a new alarm,
//! or a job that may have run too long. Jobs begin and end without it.

use rtsched_core::Instant;

use super::Core;

pub fn run(core: Core) {
    let board = core.board;
    board.clock.sleep_until(Instant::START);
    while let Some(next_round) = core.executive.with(|executive| executive.round()) {
        board.supervisor_bell.wait_until(&board.clock, next_round);
    }
}
