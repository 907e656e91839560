//! The step of a body that has a process of its own, through all that process's lives.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use rtsched_core::model::Traffic;
use rtsched_core::signal::Effects;
use rtsched_core::{Instant, Nanos};
use rtsched_edges::Ports;
use rtsched_executive::ids::BodyId;
use rtsched_executive::step::{Ending, StepResult};
use rtsched_sdk::mailbox::Turn;

use super::call::{Call, Caller};
use super::frames::Frames;
use super::mail::Mail;
use crate::rt::guest::{Afterwards, Process};
use crate::sys::{self, Foreign};

/// How long a priority that a process has given itself can last.
const RENEWAL: Nanos = Nanos::millis(100);

/// A process that is ready for steps.
pub struct Link {
    pub socket: UnixStream,
    pub process: Process,
    /// The turn from which it counts, if it has a mailbox.
    pub turn: Turn,
    /// Whether it runs nothing between steps, and so may keep its priority.
    pub keeps_priority: bool,
    /// The monotonic clock as it became ready, if it takes the place of another.
    pub restarted_at: Option<Nanos>,
}

/// What a monitor has said that its step has not heard.
#[derive(Default)]
pub enum Presence {
    #[default]
    Nothing,
    Ready(Link),
    /// The process has ended, and its id may soon be another's.
    Gone,
}

pub type Arrivals = triple_buffer::Output<Presence>;

pub enum Transport {
    Socket(Frames),
    Mailbox(Mail),
}

pub struct ProcessStep {
    arrivals: Arrivals,
    transport: Transport,
    /// The present process, and its socket unless that has been hung up.
    process: Option<Process>,
    socket: Option<UnixStream>,
    /// When a priority that it keeps is next to be given anew.
    renewal: Option<Instant>,
    restarted_at: Option<Nanos>,
    /// When the last step began by the process's own clock, if it said. Or else how long the way back took
    /// after its answer.
    began: Result<Nanos, Nanos>,
    /// The least CPU time that a step has taken this thread until its answer.
    way: Option<Nanos>,
    /// How many processes it has had.
    pub(super) life: u32,
    born: Instant,
    /// Whether the next step's process is settled, since its inputs were chosen for that life.
    has_looked: bool,
    /// Whether the present one has yet to have a step, and whether any has delivered.
    is_new: bool,
    has_delivered: bool,
    pub(super) effects: Effects,
    /// Where the daemon has whatever file triggers it.
    pub device: Option<Foreign>,
}

/// One step, as a transport sees it.
pub(super) struct Errand<'a> {
    pub call: &'a Call<'a>,
    pub ports: &'a mut Ports,
    /// When the process says that it began.
    pub began: Option<Nanos>,
    caller: &'a dyn Caller,
    body: BodyId,
    effects: &'a mut Effects,
}

impl Errand<'_> {
    /// Says whether the request made sense.
    pub fn raise(&mut self, alarm: i32, payload: &[u8]) -> bool {
        let is_raised = self.caller.raise(self.body, alarm, payload);
        if is_raised {
            self.effects.note_raise(alarm, payload);
        }
        is_raised
    }

    pub fn shift(&mut self, by: i64) {
        self.effects.shift_ns = by;
        self.caller.shift(self.body, by);
    }
}

impl ProcessStep {
    pub fn new(arrivals: Arrivals, transport: Transport) -> Self {
        Self {
            arrivals,
            transport,
            process: None,
            socket: None,
            renewal: None,
            restarted_at: None,
            began: Err(Nanos::ZERO),
            way: None,
            life: 0,
            born: Instant::START,
            has_looked: false,
            is_new: false,
            has_delivered: false,
            effects: Effects::default(),
            device: None,
        }
    }

    /// When the life of the present process began. `date` is asked once, if that is not the first.
    pub(super) fn born(&mut self, date: impl FnOnce(Nanos) -> Instant) -> Instant {
        self.is_present();
        self.has_looked = true;
        self.born = self.restarted_at.take().map_or(self.born, date);
        self.born
    }

    /// Whether its process always says when a step began, so that our own CPU time need not tell that.
    pub(super) fn dates_its_steps(&self) -> bool {
        matches!(self.transport, Transport::Mailbox(_))
    }

    /// Has the next process begin with zeros as its output.
    pub fn forget_output(&mut self) {
        self.has_delivered = false;
    }

    /// Adds the way to the process and back to some other `traffic`.
    pub(super) fn add_to(&self, traffic: &mut Traffic) {
        match &self.transport {
            Transport::Socket(frames) => traffic.through_socket += frames.through_socket(),
            Transport::Mailbox(mail) => traffic.copied += mail.copied(),
        }
    }

    /// How long after the start of this `step` the process began it. For one that does not say, the way
    /// there takes what this thread spends until the answer: one write, one switch and one read.
    pub(super) fn lead_in(&mut self, step: &StepResult, epoch: Nanos) -> Nanos {
        let lead_in = match self.began {
            Ok(began) => began - epoch - step.start.since_start(),
            Err(back) if step.ending == Ending::Returned(0) => {
                let way = step.cpu_time - back;
                *self.way.insert(self.way.map_or(way, |least| least.min(way)))
            }
            Err(_) => self.way.unwrap_or_default(),
        };
        lead_in.min(step.end - step.start)
    }

    /// Whether there is a process for the next step.
    pub fn is_present(&mut self) -> bool {
        if !std::mem::take(&mut self.has_looked) && self.arrivals.update() {
            match std::mem::take(self.arrivals.output_buffer_mut()) {
                Presence::Nothing => {}
                Presence::Ready(link) => self.begin_life(link),
                Presence::Gone => self.socket = None,
            }
        }
        self.socket.is_some()
    }

    fn begin_life(&mut self, Link { socket, process, turn, keeps_priority, restarted_at }: Link) {
        match &mut self.transport {
            Transport::Socket(frames) => frames.begin_life(),
            Transport::Mailbox(mail) => mail.turn = turn,
        }
        (self.socket, self.process, self.restarted_at) =
            (Some(socket), Some(process), restarted_at);
        self.renewal = keeps_priority.then_some(Instant::START);
        (self.life, self.is_new) = (self.life.wrapping_add(1), true);
    }

    #[inline(never)]
    pub(super) fn run(
        &mut self,
        caller: &dyn Caller,
        body: BodyId,
        call: &Call,
        ports: &mut Ports,
    ) -> Ending {
        let is_present = self.is_present();
        let Some(process) = self.process.filter(|_| is_present) else { return Ending::Absent };
        let is_new = std::mem::take(&mut self.is_new);
        let errand =
            &mut Errand { call, ports, began: None, caller, body, effects: &mut self.effects };
        caller.enter(process);
        let ending = match &mut self.transport {
            Transport::Socket(frames) => {
                frames.run(&mut self.socket, errand, is_new && self.has_delivered)
            }
            Transport::Mailbox(mail) => {
                mail.run(errand, is_new && self.life > 1, self.has_delivered)
            }
        };
        let began = errand.began.ok_or_else(sys::monotonic);
        self.process = caller.leave(body, self.afterwards(ending, call.release)).or(self.process);
        self.began = began.map_err(|answered| sys::monotonic() - answered);
        match ending {
            Ending::Returned(code) => self.has_delivered |= code == 0,
            Ending::Crashed | Ending::Absent => self.hang_up(),
        }
        ending
    }

    fn afterwards(&mut self, ending: Ending, now: Instant) -> Afterwards {
        match (ending, &mut self.renewal) {
            (Ending::Returned(_), Some(due)) if now < *due => Afterwards::Kept,
            (Ending::Returned(_), Some(due)) => {
                *due = now + RENEWAL;
                Afterwards::Renewed
            }
            _ => Afterwards::Ordinary,
        }
    }

    /// Its monitor sees that, ends the process if it has not ended by itself, and starts another.
    pub fn hang_up(&mut self) {
        if let Some(socket) = self.socket.take() {
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}
