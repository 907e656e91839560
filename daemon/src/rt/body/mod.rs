//! Steps of bodies, and the time that they take: burning time, calling a library, or asking a
//! process.

mod call;
mod command;
mod cpu_time;
mod library;
mod page_faults;
mod stepper;

use std::cell::UnsafeCell;

pub use call::Call;
pub use command::{Arrivals, CommandStep, Link, News, Way, Ways};
use index_vec::IndexVec;
pub use library::LibraryStep;
use rtsched_core::plan::Traffic;
pub use stepper::Stepper;

use super::edges::Ports;
use super::linux::Process;
use crate::executive::ids::{BodyId, TaskId};

pub enum Step {
    Burn,
    Library(LibraryStep),
    Command(CommandStep),
}

/// A started body.
pub struct Body {
    pub id: BodyId,
    pub step: Step,
    pub ports: Ports,
}

impl Body {
    /// The process that will do the next step, if one does.
    #[inline]
    pub fn process(&mut self) -> Option<Process> {
        match &mut self.step {
            Step::Command(command) => command.process(),
            Step::Burn | Step::Library(_) => None,
        }
    }

    pub fn traffic(&self) -> Traffic {
        let through_socket = match &self.step {
            Step::Command(command) => command.through_socket(),
            Step::Burn | Step::Library(_) => 0,
        };
        Traffic { copied: self.ports.copied(), through_socket }
    }
}

/// The tasks' bodies. Each belongs to whichever thread the executive has given its job to.
pub struct Tasks(IndexVec<TaskId, UnsafeCell<Body>>);

// SAFETY: one thread at a time uses a body, and the executive's lock orders them.
unsafe impl Sync for Tasks where Body: Send {}

impl Tasks {
    pub fn new(bodies: Vec<Body>) -> Self {
        Self(bodies.into_iter().map(UnsafeCell::new).collect())
    }

    /// # Safety
    ///
    /// The calling thread must have a run with a job of `task`, and have no other reference to it.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "the caller vouches for that")]
    pub unsafe fn body(&self, task: TaskId) -> &mut Body {
        // SAFETY: no task is in two runs at once.
        unsafe { &mut *self.0[task].get() }
    }
}
