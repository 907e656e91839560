//! Every job reads the job that its release names, or else an older one that is marked stale.

use rtsched_core::model::OnOverrun;

use super::{Judgement, TaskRecord};
use crate::harness::probe::{Reading, Step};

pub(super) fn judge(consumer: &TaskRecord, records: &[TaskRecord], judgement: &mut Judgement) {
    let inputs = consumer.task.inputs.iter().map(|&producer| (producer, 0));
    let edges = inputs.chain(consumer.task.delayed_inputs.iter().map(|&producer| (producer, 1)));
    // A step that never ended has read its inputs once it has noted any CPU time.
    let steps = || consumer.account.steps.iter().filter(|step| step.end.is_some() || step.cpu > 0);
    for (index, (producer, delay)) in edges.enumerate() {
        let edge = Edge { producer: &records[producer], consumer, delay };
        let wrong = steps().filter(|step| !edge.is_right(step, &step.inputs[index]));
        let complaint = format!("wrong reads of input {index}, {}", edge.producer.task.name);
        judgement.list(&consumer.task.name, &complaint, wrong);
        judgement.totals.reads += steps().count();
        judgement.totals.stale_reads += steps().filter(|step| step.inputs[index].stale).count();
    }
}

struct Edge<'a> {
    producer: &'a TaskRecord<'a>,
    consumer: &'a TaskRecord<'a>,
    /// 1 for a delayed input, else 0.
    delay: i64,
}

impl Edge<'_> {
    fn is_right(&self, step: &Step, reading: &Reading) -> bool {
        let due = step.release / self.producer.task.period.0 as i64 - self.delay;
        let ended = self.producer.account.step(reading.job).and_then(|theirs| theirs.end);
        let was_written = reading.job == -1 || ended.is_some_and(|end| end <= step.start);
        let is_expected = match reading.stale {
            _ if due < 0 => reading.stale && reading.job == -1,
            true => {
                reading.job < due
                    && (!self.producer.healthy
                        || self.producer.forfeit.contains(&due)
                        || self.is_catching_up(step))
            }
            false => reading.job == due,
        };
        is_expected && was_written && reading.value == reading.job
    }

    /// Such a job's inputs may have been overwritten since its release.
    fn is_catching_up(&self, step: &Step) -> bool {
        let catches_up = self.consumer.task.on_overrun == OnOverrun::CatchUp;
        catches_up && !self.consumer.healthy && step.start > step.deadline
    }
}
