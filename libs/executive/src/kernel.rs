//! All that the executive needs from the machine.

use rtsched_core::{Instant, Nanos};

use super::gate::Gate;
use super::ids::{HandlerId, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Ordinary,
    Fifo(u8),
}

pub trait Kernel {
    fn now(&mut self) -> Instant;

    /// The CPU time so far of the step that `thread` is inside, if it is in one.
    fn step_time(&mut self, thread: ThreadId) -> Option<Nanos>;

    /// How many rows a decision may visit. One that `is_hurried` must fit in a wait for the lock.
    fn effort(&mut self, is_hurried: bool) -> u64;

    fn set_priority(&mut self, thread: ThreadId, priority: Priority);

    /// Ends the wait that `thread` is in, or else its next.
    fn wake(&mut self, thread: ThreadId);

    /// Runs `action` under the lock of a handler's gate.
    fn with_gate<T>(&mut self, id: HandlerId, action: impl FnOnce(&mut Gate) -> T) -> T;

    /// Tells whoever answers clients that an alarm which one waits for has ended.
    fn notify_server(&mut self);

    /// Tells whoever stops the daemon that the executive has stopped.
    fn notify_stop(&mut self);

    /// Says which step should have the core, for a kernel that has no priorities to go by.
    fn prefer(&mut self, thread: ThreadId);
}
