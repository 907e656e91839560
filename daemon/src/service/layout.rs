//! Which thread runs which tasks, and at what SCHED_FIFO priority.

use std::ops::Range;

use rtsched_core::Diagnostic;
use rtsched_core::model::Threads;

use super::config::Config;
use crate::error::Error;

/// The levels above the tasks: the supervisor's, the intake's and the alarms'.
const LEVELS_ABOVE: u8 = 3;
/// Priority 1 is left to the kernel's timer threads.
const LOWEST: u8 = 2;

pub struct Layout {
    pub threads: Threads,
    /// Each worker's ranks.
    pub workers: Vec<Range<usize>>,
    ceiling: Option<u8>,
}

impl Layout {
    /// `ceiling` is the highest priority to use, or none for ordinary threads.
    pub fn new(config: &Config, ceiling: Option<u8>) -> Result<Self, Error> {
        let (plan, top) = (&config.plan, ceiling.unwrap_or(super::grant::HIGHEST_PRIORITY));
        let levels = usize::from((top + 1).saturating_sub(LEVELS_ABOVE + LOWEST));
        let (tasks, sets) = (plan.tasks().len(), plan.sets().len());
        if config.threads == Threads::PerTask && tasks <= levels {
            let workers = (0..tasks).map(|rank| rank..rank + 1).collect();
            return Ok(Self { threads: Threads::PerTask, workers, ceiling });
        }
        if sets > levels && ceiling.is_some() {
            let needed = sets + usize::from(LEVELS_ABOVE + LOWEST) - 1;
            let diagnostic = Diagnostic::new(format!(
                "{sets} sets need SCHED_FIFO priorities up to {needed}, and only {top} are usable"
            ))
            .help("use fewer different periods, or split the tasks over two cores");
            let diagnostic = match top < super::grant::HIGHEST_PRIORITY {
                true => diagnostic.help("raise RLIMIT_RTPRIO (`ulimit -r`, LimitRTPRIO=) to 90"),
                false => diagnostic,
            };
            return Err(Error::Host(config.render(&diagnostic)));
        }
        if config.threads == Threads::PerTask {
            tracing::info!(
                "{tasks} tasks outnumber {levels} priority levels: using a thread a set"
            );
        }
        let workers = plan.sets().iter().map(|set| set.ranks.clone()).collect();
        Ok(Self { threads: Threads::PerSet, workers, ceiling })
    }

    pub fn supervisor(&self) -> Option<u8> {
        self.ceiling
    }

    pub fn intake(&self) -> Option<u8> {
        self.ceiling.map(|top| top - 1)
    }

    pub fn handler(&self) -> Option<u8> {
        self.ceiling.map(|top| top - 2)
    }

    pub fn worker(&self, index: usize) -> Option<u8> {
        self.ceiling.map(|top| top - LEVELS_ABOVE - index as u8)
    }
}
