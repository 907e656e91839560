//! A type for each kind of index.

use index_vec::define_index_type;
use rtsched_core::scheduler::Job;

define_index_type! {
    /// A task, by its rank: 0 has the highest priority.
    pub struct TaskId = usize;
}

define_index_type! {
    /// A set: tasks of one period, one deadline and consecutive priorities.
    pub struct SetId = usize;
}

define_index_type! {
    /// A named alarm, in the order of the task file. One more handles synthetic loads.
    pub struct HandlerId = usize;
}

define_index_type! {
    /// A reserved alarm: 0 has the highest priority.
    pub struct ReservedId = usize;
}

define_index_type! {
    /// A thread on the real-time core.
    pub struct ThreadId = usize;
}

/// Whose code a step runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum BodyId {
    Task(TaskId),
    Alarm(HandlerId),
}

impl TaskId {
    pub fn of(job: &Job) -> Self {
        Self::new(job.rank)
    }
}

impl ThreadId {
    pub const SUPERVISOR: Self = Self::from_usize_unchecked(0);
    pub const DECIDER: Self = Self::from_usize_unchecked(1);
    pub const IDLE_DECIDER: Self = Self::from_usize_unchecked(2);
}
