//! The thread of one task, or of one set's tasks.

use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Nanos};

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
        let mut spun = Nanos::ZERO;
        loop {
            let ended = match turn {
                Turn::Run(job) => Some((job, self.step(core, &job))),
                Turn::Sleep(release) => {
                    spun =
                        board.clock.sleep_and_spin_until(release, board.plan.machine().wake_ahead);
                    None
                }
                Turn::Wait => {
                    board.bells[self.seat].wait();
                    None
                }
            };
            let now = ended.map_or_else(|| board.clock.now(), |(_, stepped)| stepped.end);
            turn = core.executive.with(|executive| {
                if let Some((job, stepped)) = ended {
                    let body = &self.bodies[job.rank - first];
                    executive.end_job(&job, body, stepped, std::mem::take(&mut spun));
                }
                executive.next_turn(self.seat, &mut self.bodies, now)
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
