//! Counting each task's page faults, without a system call after every step.

use rtsched_core::{Instant, Nanos};
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::TaskId;

use crate::sys::calls;

/// The longest that a thread goes without a reading, while it has steps to run.
const INTERVAL: Nanos = Nanos::millis(10);

/// One thread's. Faults since its last reading are put down to the task that had the last, or else
/// to its longest step since then.
///
/// A thread of several tasks is *careful* through its first release, and through one after it has
/// found faults: it then reads after every step that leaves the time for that.
pub struct PageFaults {
    tasks: usize,
    counted: u64,
    due: Instant,
    longest: (Nanos, TaskId),
    /// How many more steps it is careful for.
    careful: usize,
    /// The task that a careful reading last found at fault.
    culprit: Option<TaskId>,
}

impl PageFaults {
    pub fn new(tasks: usize) -> Self {
        let (counted, longest) = (calls::page_faults(), (Nanos::ZERO, TaskId::new(0)));
        Self { tasks, counted, due: Instant::START, longest, careful: tasks, culprit: None }
    }

    /// It need not be told of a step that is shorter than this.
    #[inline]
    pub fn brief(&self) -> Nanos {
        if self.careful == 0 { self.longest.0 } else { Nanos::ZERO }
    }

    /// Notes a step that took this `length`, and says whether to [read](Self::read) after it.
    #[inline]
    pub fn is_careful_after(&mut self, task: TaskId, length: Nanos) -> bool {
        if length >= self.longest.0 {
            self.longest = (length, task);
        }
        self.careful > 0 && {
            self.careful -= 1;
            true
        }
    }

    /// A careful reading.
    #[cold]
    pub fn read(&mut self, counters: &Counters) {
        if self.count(self.longest.1, counters) {
            self.culprit = Some(self.longest.1);
        }
    }

    /// Call at the end of a run, with what [`is_careful_after`](Self::is_careful_after) said of its
    /// last step, and whether it was cut short.
    #[inline]
    pub fn after_run(
        &mut self,
        now: Instant,
        is_careful: bool,
        is_short: bool,
        counters: &Counters,
    ) {
        if is_careful {
            self.read(counters);
        } else if now >= self.due {
            self.due = if is_short { self.due } else { now + INTERVAL };
            let suspect = self.culprit.unwrap_or(self.longest.1);
            if self.count(suspect, counters) && self.tasks > 1 {
                (self.careful, self.culprit) = (self.tasks, None);
            }
        }
    }

    /// Puts the faults since the last reading down to `task`, and says whether there were any.
    fn count(&mut self, task: TaskId, counters: &Counters) -> bool {
        let before = std::mem::replace(&mut self.counted, calls::page_faults());
        self.longest.0 = Nanos::ZERO;
        counters.tasks[task].page_faults.add(self.counted - before);
        self.counted > before
    }
}
