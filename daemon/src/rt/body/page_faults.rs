//! Counting each task's page faults, without a system call after every step.

use rtsched_core::{Instant, Nanos};

use crate::executive::counters::Counters;
use crate::executive::ids::TaskId;
use crate::sys::memory;

/// The longest that a thread goes without a reading, while it has steps to run.
const INTERVAL: Nanos = Nanos::millis(10);

/// One thread's. Faults since its last reading are put down to its longest step since then.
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
    /// Faults that wait for a careful reading to say whose they are, and whose they are otherwise.
    unexplained: (u64, TaskId),
}

impl PageFaults {
    pub fn new(tasks: usize) -> Self {
        let (longest, unexplained) = ((Nanos::ZERO, TaskId::new(0)), (0, TaskId::new(0)));
        Self {
            tasks,
            counted: memory::page_faults(),
            due: Instant::START,
            longest,
            careful: tasks,
            unexplained,
        }
    }

    /// It need not be told of a step that is shorter than this.
    #[inline]
    pub fn brief(&self) -> Nanos {
        self.longest.0 * u64::from(self.careful == 0)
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

    /// Puts the faults since the last reading down to a task.
    #[cold]
    pub fn read(&mut self, counters: &Counters) {
        match self.take() {
            (0, _) if self.careful > 0 => {}
            (faults, task) => {
                let (earlier, suspect) =
                    (std::mem::take(&mut self.unexplained.0), self.unexplained.1);
                counters.tasks[if faults > 0 { task } else { suspect }]
                    .page_faults
                    .add(faults + earlier);
            }
        }
    }

    /// Call at the end of a run, and say if that [was careful](Self::is_careful_after) of its last step.
    #[inline]
    pub fn after_run(&mut self, now: Instant, is_careful: bool, counters: &Counters) {
        if is_careful || now >= self.due {
            self.due = now + INTERVAL;
            if is_careful || self.tasks == 1 || self.unexplained.0 > 0 {
                return self.read(counters);
            }
            self.unexplained = self.take();
            self.careful = self.tasks * usize::from(self.unexplained.0 > 0);
        }
    }

    fn take(&mut self) -> (u64, TaskId) {
        let before = std::mem::replace(&mut self.counted, memory::page_faults());
        self.longest.0 = Nanos::ZERO;
        (self.counted - before, self.longest.1)
    }
}
