//! The thread of one task, or of one set's tasks.

use rtsched_core::Instant;
use rtsched_core::scheduler::Job;

use super::Core;
use super::body::{Body, Call, Stepped};
use super::executive::Turn;

pub struct Worker {
    pub seat: usize,
    /// Of consecutive ranks in one set.
    pub bodies: Vec<Body>,
}

impl Worker {
    /// Never returns: once the executive has stopped, the worker waits for the process to end.
    pub fn run(mut self, core: Core) {
        let (board, first) = (core.board, self.bodies[0].id);
        let planned = &board.plan.tasks()[first];
        let set = &board.plan.sets()[planned.set];
        let has_timer = set.leads && set.ranks.start == first;
        let mut turn = if has_timer { Turn::Sleep(Instant::START) } else { Turn::Wait };
        // A job that waits for no producer can begin ahead of its release, so that nothing but the
        // call is left after the spin. Its delayed inputs are in: the analysis keeps the spin free.
        let wake_ahead = board.plan.machine().wake_ahead;
        let begins_ahead = !wake_ahead.is_zero() && planned.task.inputs.is_empty();
        loop {
            let (mut ended, mut ahead_of) = (None, None);
            let now = match turn {
                Turn::Run(job) => ended.insert((job, self.step(core, &job))).1.end,
                Turn::Sleep(release) => {
                    board.clock.sleep_until_before(release, wake_ahead);
                    ahead_of = begins_ahead.then_some(release);
                    if begins_ahead { board.clock.now() } else { board.clock.spin_until(release).0 }
                }
                Turn::Wait => {
                    board.bells[self.seat].wait();
                    board.clock.now()
                }
            };
            turn = core.with(|executive| {
                if let Some((job, stepped)) = &ended {
                    executive.end_job(job, &self.bodies[job.rank - first], *stepped);
                }
                executive.next_turn(self.seat, &mut self.bodies, now, ahead_of)
            });
        }
    }

    fn step(&mut self, core: Core, job: &Job) -> Stepped {
        let Job { rank, number, release, deadline } = *job;
        let wcet = core.board.plan.tasks()[rank].task.wcet;
        let first = self.bodies[0].id;
        let call = Call { number, release, deadline, wcet, payload: &[] };
        self.bodies[rank - first].run(core, self.seat, &call)
    }
}
