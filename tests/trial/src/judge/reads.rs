//! Every job reads the job that its release names, or else an older one that is marked stale.

use rtsched_core::model::Body;

use super::limits::Limits;
use super::tasks::{Fate, Fates};
use super::{Judge, Judgement};
use crate::account::{Reading, Step};

impl Judge<'_> {
    pub(super) fn reads(&self, limits: &Limits, fates: &Fates, judgement: &mut Judgement) {
        for (consumer, own) in self.tasks.iter().zip(fates) {
            let inputs = consumer.of.inputs.iter().map(|&producer| (producer, 0));
            let edges =
                inputs.chain(consumer.of.delayed_inputs.iter().map(|&producer| (producer, 1)));
            // A step that never ended has read its inputs once it has noted any CPU time.
            let steps =
                || consumer.account.steps.iter().filter(|step| step.end.is_some() || step.cpu > 0);
            for (index, (place, delay)) in edges.enumerate() {
                let (producer, period) = (&self.tasks[place], self.tasks[place].of.period.0 as i64);
                let is_right = |step: &Step| {
                    let Reading { job, stale, value } = step.inputs[index];
                    let due = step.release / period - delay;
                    let ended = producer.account.step(job).and_then(|theirs| theirs.end);
                    let was_written = job == -1
                        || producer.of.body == Body::Burn
                        || ended.is_some_and(|end| end <= step.start);
                    // The inputs of a job that is late may have been overwritten since its release.
                    let is_owed = || {
                        fates[place][due as usize] == Fate::Owed
                            && (own[step.job as usize] == Fate::Owed || step.start <= step.deadline)
                    };
                    let is_expected = match stale {
                        _ if due < 0 => stale && job == -1,
                        true => {
                            job < due
                                && (!is_owed()
                                    || limits.is_stalled(
                                        producer.core,
                                        due * period..(due + 1) * period,
                                    ))
                        }
                        false => job == due,
                    };
                    is_expected && was_written && value == job
                };
                let complaint = format!("wrong reads of input {index}, {}", producer.of.name);
                judgement.list(
                    &consumer.of.name,
                    &complaint,
                    steps().filter(|step| !is_right(step)),
                );
                judgement.totals.reads += steps().count();
                judgement.totals.stale_reads +=
                    steps().filter(|step| step.inputs[index].stale).count();
            }
        }
    }
}
