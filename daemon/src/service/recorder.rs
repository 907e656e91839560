//! Reads what one core's threads recorded, into histograms, the history and the log.

use std::sync::Arc;

use hdrhistogram::Histogram;
use index_vec::{IndexVec, index_vec};
use rtsched_core::Instant;
use rtsched_core::scheduler::Scheduler;
use rtsched_executive::ids::TaskId;
use rtsched_executive::record::{Fact, Record};

use super::blame::Blame;
use super::history::History;
use super::journal::Journal;
use crate::rt::core::Records;
use crate::rt::shared::Shared;

impl Records {
    /// What is in them now, in order of time. An alarm's verdict is in its gate's ring before its end is
    /// in the executive's, so that one is looked at first.
    fn drain(&mut self) -> impl Iterator<Item = Record> {
        let mut left = self.of_executive.slots();
        let of_gates = self
            .of_gates
            .iter_mut()
            .flat_map(|ring| (0..ring.slots()).map_while(|_| ring.pop().ok()).collect::<Vec<_>>());
        let mut verdicts: Vec<_> = of_gates.collect();
        verdicts.sort_by_key(|record| record.at);
        let mut verdicts = verdicts.into_iter().peekable();
        std::iter::from_fn(move || {
            let next = self.of_executive.peek().ok().filter(|_| left > 0).map(|record| record.at);
            verdicts.next_if(|verdict| next.is_none_or(|next| verdict.at <= next)).or_else(|| {
                left = left.checked_sub(1)?;
                self.of_executive.pop().ok()
            })
        })
    }
}

pub struct Recorder {
    pub shared: Arc<Shared>,
    records: Records,
    /// The scheduler, as of the last [`look`](Self::look).
    pub scheduler: Scheduler,
    /// Its critical times at the first release.
    pub critical_offsets: Vec<Option<Instant>>,
    pub blame: Blame,
    pub history: History,
    pub latencies: IndexVec<TaskId, Histogram<u64>>,
    dropped: u64,
    journal: Journal,
}

impl Recorder {
    pub fn new(shared: &Arc<Shared>, records: Records) -> Self {
        // To two digits from 6 us up, and to 32 ns below. Each grows to its task's worst latency.
        let mut histogram = Histogram::new_with_bounds(32, 64, 2).expect("the bounds are in order");
        histogram.auto(true);
        let scheduler = Scheduler::live(Arc::clone(&shared.layout.plan));
        Self {
            shared: Arc::clone(shared),
            records,
            critical_offsets: scheduler.critical_times(),
            scheduler,
            blame: Blame::new(&shared.layout.plan),
            history: History::new(shared),
            latencies: index_vec![histogram; shared.layout.plan.tasks().len()],
            dropped: 0,
            journal: Journal::new(shared),
        }
    }

    /// Brings the scheduler up to `now`, or to the moment at which the core stopped.
    pub fn look(&mut self, now: Instant) {
        let now = if self.shared.counters.has_stopped() { Instant::START } else { now };
        self.shared.copy_scheduler(&mut self.scheduler, now);
    }

    /// Takes in what is in the rings now, showing `watcher` all but the latencies. Returns how many
    /// records have been dropped since the last call.
    pub fn drain(&mut self, mut watcher: impl FnMut(&Record)) -> u64 {
        for mut record in self.records.drain() {
            if let Fact::Latency { task, latency } = record.fact {
                self.latencies[task].record(latency.0).expect("the histogram grows");
                continue;
            }
            self.blame.revise(&self.shared.layout.plan, &mut record);
            self.journal.note(&record);
            self.history.add(&record);
            watcher(&record);
        }
        let dropped = self.shared.counters.dropped_records.get();
        dropped - std::mem::replace(&mut self.dropped, dropped)
    }
}
