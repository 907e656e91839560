//! One core's recent past, which is kept for the sake of its next miss.

use std::collections::VecDeque;
use std::sync::Arc;

use rtsched_core::{Instant, Nanos};
use rtsched_executive::record::{Fact, Record, Runner};

use super::trace::Excerpt;
use crate::rt::shared::Shared;

/// How many records that is.
const RECENT: usize = 16 << 10;

pub struct History {
    shared: Arc<Shared>,
    recent: VecDeque<Record>,
    /// Who had the core before the oldest recent record, and since the newest.
    first_runner: Option<Runner>,
    runner: Option<Runner>,
    /// When the latest stall began and ended.
    stall: (Instant, Instant),
    /// With when that was seen.
    last_miss: Option<(Instant, Excerpt)>,
}

impl History {
    pub fn new(shared: &Arc<Shared>) -> Self {
        let recent = VecDeque::with_capacity(RECENT);
        Self {
            shared: Arc::clone(shared),
            recent,
            first_runner: None,
            runner: None,
            stall: Default::default(),
            last_miss: None,
        }
    }

    pub fn add(&mut self, record: &Record) {
        match record.fact {
            Fact::Switch(runner) => self.runner = runner,
            Fact::Stall(length) => self.stall = (record.at - length, record.at),
            Fact::Miss { task, job, .. } | Fact::Skip { task, job, .. } => {
                self.keep_miss(self.shared.layout.task(task).task.period, job, record.at);
            }
            _ => {}
        }
        if self.recent.len() == RECENT
            && let Some(Record { fact: Fact::Switch(runner), .. }) = self.recent.pop_front()
        {
            self.first_runner = runner;
        }
        self.recent.push_back(*record);
        self.last_miss.iter_mut().for_each(|(_, excerpt)| excerpt.add(record));
    }

    /// An excerpt to which the records from `start` to `end` are still to be added.
    pub fn begin_trace(&self, start: Instant, end: Instant) -> Excerpt {
        Excerpt::new(&self.shared, start, end, self.runner)
    }

    /// When the last miss was seen, and the excerpt around it.
    pub fn last_miss(&self) -> Option<&(Instant, Excerpt)> {
        self.last_miss.as_ref()
    }

    /// Keeps from a period before the job's release, or before a stall that reaches there, to a period
    /// after its miss was seen. A miss within that span is part of the same trouble.
    fn keep_miss(&mut self, period: Nanos, job: u64, seen: Instant) {
        if self.last_miss.as_ref().is_some_and(|(_, excerpt)| seen <= excerpt.end) {
            return;
        }
        let around = period.clamp(Nanos::millis(5), Nanos::millis(500));
        let oldest = self.recent.front().map_or(seen, |record| record.at);
        let (start, (stall_start, stall_end)) =
            (Instant::START + period * job - around, self.stall);
        let start =
            if stall_end >= start { start.min(stall_start - around) } else { start }.max(oldest);
        let mut excerpt = Excerpt::new(&self.shared, start, seen + around, self.first_runner);
        let is_before = |it: &Record| it.at < start && matches!(it.fact, Fact::Switch(_));
        let first = self.recent.iter().rposition(is_before).unwrap_or(0);
        self.recent.range(first..).for_each(|record| excerpt.add(record));
        self.last_miss = Some((seen, excerpt));
    }
}
