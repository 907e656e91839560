//! The thread of one task, or of one set's tasks.

use rtsched_core::Instant;
use rtsched_core::scheduler::Job;

use super::Core;
use super::body::{Body, Call, Stepped};
use super::executive::{Turn, Woken};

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
        let has_timer = board.plan.has_timer(first);
        let mut turn = if has_timer { Turn::Sleep(Instant::START) } else { Turn::Wait };
        // A job that waits for no producer can begin ahead of its release, so that nothing but the
        // call is left after the spin. Its delayed inputs are in: the analysis keeps the spin free.
        let wake_ahead = board.plan.machine().wake_ahead;
        let begins_ahead = !wake_ahead.is_zero() && planned.task.inputs.is_empty();
        loop {
            let (mut ended, mut woken) = (None, Woken::Otherwise);
            let now = match turn {
                Turn::Run(job) => ended.insert((job, self.step(core, &job))).1.end,
                Turn::Sleep(release) => {
                    board.clock.sleep_until_before(release, wake_ahead);
                    if begins_ahead {
                        woken = Woken::Ahead(release);
                        board.clock.now()
                    } else {
                        board.clock.spin_until(release).0
                    }
                }
                Turn::Wait => {
                    board.bells[self.seat].wait();
                    woken = Woken::ByBell;
                    board.clock.now()
                }
            };
            turn = core.executive.with(|executive| {
                if let Some((job, stepped)) = &ended {
                    executive.end_job(job, &self.bodies[job.rank - first], *stepped);
                }
                executive.next_turn(self.seat, &mut self.bodies, now, woken)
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
