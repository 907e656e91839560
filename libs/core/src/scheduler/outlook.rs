//! What a core would promise an alarm, worked out away from that core.

use std::sync::Arc;

use super::meter::Meter;
use super::queue::Queued;
use super::{Admission, Ask, Checkpoint, Promise, Scheduler, Sender};
use crate::plan::Plan;
use crate::time::{Instant, Nanos};

/// A copy of one core's scheduler, made from its checkpoints. Once made, it never allocates.
#[derive(Debug)]
pub struct Outlook {
    checkpoint: Checkpoint,
    scheduler: Scheduler,
}

impl Outlook {
    /// Each answer may visit so many rows, as with [`Scheduler::limit_effort`].
    pub fn new(plan: &Arc<Plan>, effort: u64) -> Self {
        let mut scheduler = Scheduler::new(Arc::clone(plan));
        scheduler.limit_effort(effort);
        Self { checkpoint: Checkpoint::new(plan), scheduler }
    }

    /// Takes in the core's latest `checkpoint`.
    pub fn follow(&mut self, checkpoint: &Checkpoint) {
        self.checkpoint.clone_from(checkpoint);
    }

    /// The answer that the core would give `now`, if no step has ended since that checkpoint.
    pub fn quote(&mut self, ask: Ask, sender: Sender, now: Instant) -> Admission {
        let Self { checkpoint, scheduler } = self;
        checkpoint.advance(&scheduler.plan, now);
        checkpoint.fill(&scheduler.plan, &mut scheduler.table);
        (scheduler.now, scheduler.ledger) = (checkpoint.now, checkpoint.ledger.clone());
        scheduler.queue.clear();
        scheduler.queue.extend(checkpoint.queue.iter().map(|alarm| Queued {
            promise: Promise { id: alarm.id, finish_by: alarm.finish_by },
            meter: Meter::new(alarm.remaining, alarm.remaining, alarm.may_fault),
            steals: alarm.steals,
            left_by_jobs: Nanos::ZERO,
            cargo: (),
        }));
        scheduler.quote(ask, sender)
    }
}
