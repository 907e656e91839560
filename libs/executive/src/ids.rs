//! A type for each kind of index.

use index_vec::define_index_type;
use rtsched_core::partition::Partition;

define_index_type! {
    /// A real-time core, in the order of the task file's `cpus`. The ids below count within one core.
    pub struct CoreId = usize;
}

define_index_type! {
    /// A task, whatever its rank. What is counted and recorded of it goes by this.
    pub struct TaskId = usize;
}

define_index_type! {
    /// A named alarm, in the order of the task file. One more handles synthetic loads.
    pub struct HandlerId = usize;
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

/// A task or a named alarm, among those of all cores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The tasks come first, core by core, and then the alarms in the order of the file.
    pub place: usize,
    pub core: CoreId,
    pub body: BodyId,
}

impl Address {
    pub fn at(partition: &Partition, place: usize) -> Self {
        let (core, body) = match place.checked_sub(partition.tasks.len()) {
            None => {
                let (core, rank) = partition.find_task(place);
                (core, BodyId::Task(partition.cores[core].plan.id_at(rank).into()))
            }
            Some(alarm) => {
                let (core, index) = partition.find_alarm(alarm);
                (core, BodyId::Alarm(index.into()))
            }
        };
        Self { place, core: core.into(), body }
    }

    /// The handler of synthetic loads has none.
    pub fn of(partition: &Partition, core: CoreId, body: BodyId) -> Option<Self> {
        let share = &partition.cores[core.index()];
        let place = match body {
            BodyId::Task(task) => share.tasks.start + share.plan.rank_of(task.index()),
            BodyId::Alarm(handler) => partition.tasks.len() + share.alarms.get(handler.index())?,
        };
        Some(Self { place, core, body })
    }
}

impl ThreadId {
    pub const SUPERVISOR: Self = Self::from_usize_unchecked(0);
    pub const DECIDER: Self = Self::from_usize_unchecked(1);
    pub const IDLE_DECIDER: Self = Self::from_usize_unchecked(2);
}
