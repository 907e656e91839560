//! Which thread does which tasks, when some are cut off.
//!
//! A step that is cut off keeps its thread. If that thread has other tasks, a spare takes them over,
//! until the thread comes back.

use std::ops::Range;

use index_vec::{IndexVec, index_vec};
use rtsched_core::scheduler::Level;

use super::Executive;
use super::ids::{SetId, TaskId, ThreadId};
use super::kernel::Kernel;
use super::layout::{Layout, Role};
use super::record::Fact;
use super::thread::State;

pub(super) struct Assignment {
    /// For each worker, the thread that does its tasks: itself, or a spare.
    acting: IndexVec<ThreadId, ThreadId>,
    /// For each task that is cut off, the thread that is in its step.
    cut: IndexVec<TaskId, Option<ThreadId>>,
    cut_count: usize,
}

impl Assignment {
    pub fn new(layout: &Layout) -> Self {
        let cut = index_vec![None; layout.plan.tasks().len()];
        Self { acting: layout.roles.indices().collect(), cut, cut_count: 0 }
    }

    /// The thread that does the tasks of `worker`.
    #[inline]
    pub fn acting(&self, worker: ThreadId) -> ThreadId {
        self.acting[worker]
    }

    /// The thread that is stuck in the step of `task`.
    #[inline]
    pub fn stuck_in(&self, task: TaskId) -> Option<ThreadId> {
        self.cut[task]
    }

    #[inline]
    pub fn first_cut(&self, tasks: Range<TaskId>) -> Option<TaskId> {
        let tasks = (self.cut_count > 0).then_some(tasks)?;
        self.cut[tasks.clone()].iter().position(Option::is_some).map(|place| tasks.start + place)
    }

    pub fn note_cut(&mut self, task: TaskId, thread: Option<ThreadId>) {
        let before = std::mem::replace(&mut self.cut[task], thread);
        self.cut_count =
            self.cut_count + usize::from(thread.is_some()) - usize::from(before.is_some());
    }
}

impl<K: Kernel> Executive<K> {
    /// Finds another thread for the tasks of `stuck`, which is cut off. `false` if there is none.
    pub(super) fn relieve(&mut self, stuck: ThreadId) -> bool {
        let worker = self.threads[stuck].post;
        let is_free = |&id: &ThreadId| self.threads[id].state == State::Idle && !self.is_acting(id);
        let Some(relief) = [worker].into_iter().chain(self.layout.spares()).find(is_free) else {
            return false;
        };
        (self.assignment.acting[worker], self.threads[relief].post) = (relief, worker);
        self.set_level(relief, Level::Top);
        true
    }

    /// Whether `thread` is the one that does some tasks.
    #[inline]
    pub(super) fn is_acting(&self, thread: ThreadId) -> bool {
        let post = self.threads[thread].post;
        self.assignment.acting[post] == thread && matches!(self.layout.roles[post], Role::Worker(_))
    }

    /// Gives `thread` its tasks and its priority back, if it has any and no spare is in one of their steps.
    /// It calls this itself, as an ordinary thread, and so in idle time.
    pub(super) fn rejoin(&mut self, thread: ThreadId) {
        if let Role::Worker(tasks) = &self.layout.roles[thread]
            && let spare = self.assignment.acting[thread]
            && spare != thread
        {
            let set = self.layout.set_of(tasks.start);
            if self.running(set).is_some() || !self.close_run(set) {
                return;
            }
            self.assignment.acting[thread] = thread;
            self.set_level(spare, Level::Ordinary);
            self.kernel.wake(spare);
        }
        if self.is_acting(thread) {
            self.set_level(thread, Level::Top);
        }
    }

    /// Has the worker whose place `thread` has taken try again to rejoin, if it is back.
    #[inline]
    pub(super) fn recall_worker(&mut self, thread: ThreadId) {
        let worker = self.threads[thread].post;
        if worker != thread && self.threads[worker].state == State::Idle {
            self.kernel.wake(worker);
        }
    }

    /// Says once, until a thread comes back, that the tasks of `set` go without one.
    pub(super) fn note_no_spare(&mut self, set: SetId) {
        if !std::mem::replace(&mut self.lacks_a_spare, true) {
            self.record(Fact::NoSpare(set));
        }
    }
}
