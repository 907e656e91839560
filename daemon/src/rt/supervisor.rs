//! The thread above all others. It wakes only when something is due: a critical time, a new alarm,
//! or a job that may have run too long. Jobs begin and end without it.

use rtsched_core::Instant;

use super::Core;

pub fn run(core: Core) {
    let mut next_round =
        Some(core.executive.with(|executive| executive.plan_round(Instant::NEVER)));
    while let Some(at) = next_round {
        core.board.supervisor_bell.wait_until(&core.board.clock, at);
        next_round = core.executive.with(|executive| executive.round());
    }
}
