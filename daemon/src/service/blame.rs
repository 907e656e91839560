//! Which misses were a producer's doing. That is worked out from a core's records, and so costs it nothing.

use index_vec::{IndexVec, index_vec};
use rtsched_core::scheduler::Job;
use rtsched_core::{Instant, Plan};
use rtsched_executive::ids::TaskId;
use rtsched_executive::record::{Fact, Record};
use rtsched_protocol::MissCause;

pub struct Blame {
    /// When each task last overran, or was made late by one that did.
    last_fault: IndexVec<TaskId, Option<Instant>>,
    last_stall: Option<Instant>,
    pub missed_by_producer: IndexVec<TaskId, u64>,
}

impl Blame {
    pub fn new(plan: &Plan) -> Self {
        let tasks = plan.tasks().len();
        Self {
            last_fault: index_vec![None; tasks],
            last_stall: None,
            missed_by_producer: index_vec![0; tasks],
        }
    }

    /// Takes in each record, and puts a miss down to a producer that has been at fault since the job's
    /// release, unless the core has stalled since then.
    pub fn revise(&mut self, plan: &Plan, Record { at, fact }: &mut Record) {
        match fact {
            Fact::Stall(_) => self.last_stall = Some(*at),
            Fact::Overrun { task, .. } | Fact::Miss { task, cause: MissCause::Overrun, .. } => {
                self.last_fault[*task] = Some(*at)
            }
            Fact::Miss { task, job, cause } => {
                let rank = plan.rank_of(task.index());
                let release = Some(Job::new(plan, rank, *job).release);
                let mut producers = plan.tasks()[rank].task.inputs.iter().map(|&it| plan.id_at(it));
                if self.last_stall < release && producers.any(|it| self.last_fault[it] >= release) {
                    (*cause, self.last_fault[*task]) = (MissCause::LateProducer, Some(*at));
                    self.missed_by_producer[*task] += 1;
                }
            }
            _ => {}
        }
    }
}
