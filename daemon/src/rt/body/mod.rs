//! One step of a body: burning time, calling a library, or asking a process.

mod command;
mod library;

use std::sync::atomic::Ordering::Relaxed;

pub use command::{Arrivals, CommandStep, Link};
pub use library::LibraryStep;
use rtsched_core::{Instant, Nanos};
use rtsched_protocol::MAX_PAYLOAD;

use super::Core;
use super::edges::Ports;
use super::executive::Submission;
use super::record::Source;
use super::seat::Guest;
use crate::sys::CpuClock;

pub enum Step {
    Burn,
    Library(LibraryStep),
    Command(CommandStep),
}

/// A started body, owned by the thread that steps it.
pub struct Body {
    /// A task's rank, or a named alarm counted on from the tasks.
    pub id: usize,
    pub step: Step,
    pub ports: Ports,
}

/// What a step is told.
pub struct Call<'a> {
    pub number: u64,
    pub release: Instant,
    pub deadline: Instant,
    pub wcet: Nanos,
    pub payload: &'a [u8],
}

/// How a step ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Returned(i32),
    /// Its process died during the step.
    Crashed,
    /// There was no process to ask.
    Absent,
}

/// A step that has ended.
#[derive(Clone, Copy, Debug)]
pub struct Stepped {
    pub ending: Ending,
    /// How long the thread spun before the step.
    pub spun: Nanos,
    pub start: Instant,
    pub end: Instant,
}

impl Body {
    /// The process that will do the next step, if one does.
    pub fn guest(&mut self) -> Option<Guest> {
        match &mut self.step {
            Step::Command(command) => command.guest(),
            Step::Burn | Step::Library(_) => None,
        }
    }

    /// Runs one step on the thread of `seat`, spinning first if its release is still to come.
    pub fn run(&mut self, core: Core, seat: usize, call: &Call) -> Stepped {
        let caller = Caller { core, body: self.id };
        let (start, spun) = core.board.clock.spin_until(call.release);
        let ending = match &mut self.step {
            Step::Burn => burn(core, seat, call.wcet),
            Step::Library(library) => library.run(caller, call, &mut self.ports),
            Step::Command(command) => command.run(caller, call, &mut self.ports),
        };
        Stepped { ending, spun, start, end: core.board.clock.now() }
    }
}

/// A body in its step, as far as it can reach back into the daemon.
#[derive(Clone, Copy)]
struct Caller {
    core: Core,
    body: usize,
}

impl Caller {
    /// Submits a named alarm. The decision is made here, on the caller's own budget. Returns
    /// whether the request made sense.
    fn raise(self, alarm: i32, payload: &[u8]) -> bool {
        let board = self.core.board;
        let handler = usize::try_from(alarm).ok().filter(|&index| index < board.alarms.len());
        let Some(handler) = handler.filter(|_| payload.len() <= MAX_PAYLOAD) else { return false };
        let submission = Submission {
            handler,
            ask: board.ask(handler),
            payload,
            source: Source::Body(self.body),
            awaited: false,
        };
        self.core.executive.with(|executive| executive.submit(&submission));
        true
    }
}

/// Uses `length` of CPU time. Without priorities it steps aside by itself while it is not the one
/// that should run, so that a best-effort run still shows the schedule.
fn burn(core: Core, seat: usize, length: Nanos) -> Ending {
    let (board, mut clock, mut used) = (core.board, CpuClock::of_this_thread(), Nanos::ZERO);
    while used < length && !board.stopping.load(Relaxed) {
        if board.best_effort && board.entitled.load(Relaxed) != seat {
            board.bells[seat].wait_until(&board.clock, board.clock.now() + Nanos::millis(10));
        }
        used += clock.lap();
    }
    Ending::Returned(0)
}
