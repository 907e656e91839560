//! Steps of bodies, and the time that they take: burning time, calling a library, or asking a
//! process.

mod call;
mod cpu_time;
mod frames;
mod library;
mod mail;
mod page_faults;
mod process;
mod stepper;
mod ways;

use std::cell::UnsafeCell;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use rtsched_core::model::Traffic;
use rtsched_core::signal::Effects;
use rtsched_core::{Instant, Nanos};
use rtsched_edges::Ports;
use rtsched_edges::tap::Head;
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::{BodyId, TaskId};
use rtsched_executive::progress::Stamps;
use rtsched_executive::step::Ending;

use super::shared::Shared;
use crate::sys::Foreign;
pub use call::{Call, Caller, OnCore, Payload};
pub use frames::Frames;
pub use library::LibraryStep;
pub use mail::{Mail, Post};
pub use process::{Arrivals, Link, Presence, ProcessStep, Transport};
pub use stepper::{Ran, Stepper};
pub use ways::{Way, Ways};

/// So many bytes of output are handed over within the time of the next step.
const FEW_BYTES: usize = 256;

/// The plain tag takes less to test than one that is packed into a field.
#[repr(u8)]
pub enum Step {
    Burn,
    Library(LibraryStep),
    Process(ProcessStep),
}

/// A started body.
pub struct Body {
    pub id: BodyId,
    pub step: Step,
    pub ports: Ports,
}

impl Body {
    /// When its present life began. If that is a restart, `date` gets the monotonic clock at it.
    pub fn born(&mut self, date: impl FnOnce(Nanos) -> Instant) -> Instant {
        match &mut self.step {
            Step::Process(process) => process.born(date),
            Step::Burn | Step::Library(_) => Instant::START,
        }
    }

    /// The descriptor that triggers it.
    pub fn device(&self) -> Option<Foreign> {
        match &self.step {
            Step::Library(library) => library.device,
            Step::Process(process) => process.device,
            Step::Burn => None,
        }
    }

    pub fn traffic(&self) -> Traffic {
        let tapped = self.ports.tap.as_ref().map(|_| self.ports.channel.size);
        let mut traffic = Traffic { copied: self.ports.copied(), through_socket: 0, tapped };
        if let Step::Process(process) = &self.step {
            process.add_to(&mut traffic);
        }
        traffic
    }

    /// Runs its code, if it has any.
    #[inline(always)]
    pub fn call(&mut self, caller: &&dyn Caller, call: &Call) -> Option<Ending> {
        match &mut self.step {
            Step::Library(library) => Some(library.run(caller, call, &self.ports)),
            Step::Burn => None,
            Step::Process(process) => Some(process.run(*caller, self.id, call, &mut self.ports)),
        }
    }

    /// Comes before the `call` of an alarm's step. It is noted now, since its payload may be why the
    /// step never ends.
    pub fn begin_alarm(&mut self, call: &Call) {
        if let Step::Library(library) = &mut self.step {
            library.give(call.payload);
        }
        let head = self.head(call, None);
        self.ports.tap.iter_mut().for_each(|tap| tap.note(head, &[], call.payload.into()));
    }

    /// Gives the step of a task that has just ended to its tap.
    pub fn note(&mut self, call: &Call, ending: Ending) {
        let code = match ending {
            Ending::Returned(code) => Some(code),
            Ending::Crashed => None,
            Ending::Absent => return,
        };
        let head = Head { effects: self.take_effects(), ..self.head(call, code) };
        self.ports.note(head);
    }

    /// Those of its steps since the last call.
    pub fn take_effects(&mut self) -> Effects {
        match &mut self.step {
            Step::Burn => Effects::default(),
            Step::Library(library) => std::mem::take(library.effects()),
            Step::Process(process) => std::mem::take(&mut process.effects),
        }
    }

    fn head(&self, &Call { number, release, epoch, .. }: &Call, code: Option<i32>) -> Head {
        let life = if let Step::Process(process) = &self.step { process.life } else { 0 };
        Head { number, release, epoch, life, code, effects: Effects::default() }
    }

    /// Whether its output is delivered in no time.
    #[inline]
    fn is_plain(&self) -> bool {
        self.ports.copied() <= FEW_BYTES && self.ports.tap.is_none()
    }
}

/// A task's body, and all else that going through it in a run needs.
pub struct Task {
    body: UnsafeCell<Body>,
    id: TaskId,
    /// Among the counters that [`Tasks`] keeps alive.
    stamps: NonNull<Stamps>,
    dates_its_steps: bool,
    allowed: Nanos,
    tolerated: Nanos,
    /// That, if it has no process and its output is delivered in no time; or else nothing.
    plain: Nanos,
}

/// Each body belongs to whichever thread the executive has given its job to.
pub struct Tasks {
    /// By rank.
    tasks: Vec<Task>,
    _counters: Arc<Counters>,
}

// SAFETY: one thread at a time uses a body, and the executive's lock orders them.
unsafe impl Sync for Tasks where Body: Send {}
// SAFETY: the stamps are atomic.
unsafe impl Send for Tasks where Body: Send {}

impl Tasks {
    pub fn new(shared: &Shared, bodies: Vec<Body>) -> Self {
        let task = |(rank, body): (usize, Body)| {
            let id = shared.layout.id_at(rank);
            let (stamps, allowed) =
                (NonNull::from(&shared.counters.progress.tasks[rank]), shared.layout.allowed(id));
            let tolerated = shared.layout.tolerated(id);
            let is_called = !matches!(body.step, Step::Process(_));
            let dates_its_steps = matches!(&body.step, Step::Process(it) if it.dates_its_steps());
            let plain = if is_called && body.is_plain() { tolerated } else { Nanos::ZERO };
            Task { body: body.into(), id, stamps, dates_its_steps, allowed, tolerated, plain }
        };
        Self {
            tasks: bodies.into_iter().enumerate().map(task).collect(),
            _counters: Arc::clone(&shared.counters),
        }
    }

    #[inline]
    pub fn at(&self, ranks: Range<usize>) -> &[Task] {
        &self.tasks[ranks]
    }
}

impl Task {
    #[inline]
    fn stamps(&self) -> &Stamps {
        // SAFETY: it is borrowed from the `Tasks` that keeps them alive.
        unsafe { self.stamps.as_ref() }
    }

    /// # Safety
    ///
    /// The calling thread must have a run with its job, and have no other reference to it.
    #[inline]
    #[expect(clippy::mut_from_ref, reason = "the caller vouches for that")]
    pub unsafe fn body(&self) -> &mut Body {
        // SAFETY: no task is in two runs at once.
        unsafe { &mut *self.body.get() }
    }
}
