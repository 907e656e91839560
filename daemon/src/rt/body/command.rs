//! The step of a `command` body: one frame to its process, and the frames that come back.

use std::io::{self, BufRead, BufReader, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use rtsched_core::signal::Effects;
use rtsched_core::{Instant, Nanos};
use rtsched_edges::Ports;
use rtsched_executive::ids::BodyId;
use rtsched_executive::step::{Ending, StepResult};
use rtsched_protocol::MAX_PAYLOAD;
use rtsched_sdk::wire::{self, InputHeader, ReplyHeader, StepHeader};

use super::call::{Call, Caller};
use crate::rt::guest::Process;
use crate::sys::calls;

/// A longer output is read straight into its place.
const MOST_BUFFERED: usize = 64 << 10;

/// A process that is ready for steps.
pub struct Link {
    pub socket: UnixStream,
    pub process: Process,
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

/// How the data of an input or an output travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    Socket,
    /// Only its offset goes through the socket.
    Shared,
    /// The process does not read it.
    Unwanted,
}

impl Way {
    /// What goes through the socket for data of this `size`.
    fn bytes(self, size: usize) -> usize {
        match self {
            Self::Socket => size,
            Self::Shared => size_of::<u64>(),
            Self::Unwanted => 0,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Ways {
    pub inputs: Vec<Way>,
    pub output: Way,
    /// Whether a later process takes the last output back, with its first step.
    pub resumes: bool,
}

pub struct CommandStep {
    arrivals: Arrivals,
    /// The socket that is read and written; its buffer outlives every process.
    channel: BufReader<Channel>,
    frame: Vec<u8>,
    ways: Ways,
    /// The bytes of a step's frame between its header and its payload, and of the output in a reply.
    edges_size: usize,
    reply_size: usize,
    /// When the last step began by the process's own clock, if it said.
    began: Option<Nanos>,
    /// The least CPU time that a step has taken this thread.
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
}

/// The current process, if there is one.
struct Channel(Option<Link>);

impl Channel {
    fn socket(&self) -> io::Result<&UnixStream> {
        self.0.as_ref().map(|link| &link.socket).ok_or(io::ErrorKind::NotConnected.into())
    }
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        calls::receive(self.socket()?, buffer)
    }
}

impl CommandStep {
    pub fn new(arrivals: Arrivals, ports: &Ports, ways: Ways) -> Self {
        let inputs = ports.inputs.iter().zip(&ways.inputs);
        let inputs: usize =
            inputs.map(|(input, way)| InputHeader::SIZE + way.bytes(input.size)).sum();
        let (edges_size, reply_size) = match ways.output {
            Way::Shared => (inputs + size_of::<u64>(), 0),
            _ => (inputs, ports.channel.size),
        };
        Self {
            arrivals,
            channel: BufReader::with_capacity(MOST_BUFFERED.min(reply_size + 64), Channel(None)),
            frame: Vec::with_capacity(StepHeader::SIZE + edges_size + MAX_PAYLOAD + reply_size),
            ways,
            edges_size,
            effects: Effects::default(),
            reply_size,
            began: None,
            way: None,
            life: 0,
            born: Instant::START,
            has_looked: false,
            is_new: false,
            has_delivered: false,
        }
    }

    /// When the life of the present process began. `date` is asked once, if that is not the first.
    pub(super) fn born(&mut self, date: impl FnOnce(Nanos) -> Instant) -> Instant {
        self.process();
        self.has_looked = true;
        let restarted_at = self.channel.get_mut().0.as_mut().and_then(|it| it.restarted_at.take());
        self.born = restarted_at.map_or(self.born, date);
        self.born
    }

    /// Has the next process begin with zeros as its output.
    pub fn forget_output(&mut self) {
        self.has_delivered = false;
    }

    pub(super) fn through_socket(&self) -> usize {
        self.edges_size + self.reply_size
    }

    /// How long after the start of this `step` the process began it. For one that does not say, the way
    /// there takes what this thread spends on a step: one write, one switch and one read.
    pub(super) fn lead_in(&mut self, step: &StepResult, epoch: Nanos) -> Nanos {
        if step.ending == Ending::Returned(0) {
            self.way = Some(self.way.map_or(step.cpu_time, |least| least.min(step.cpu_time)));
        }
        let told = self.began.map(|began| began - epoch - step.start.since_start());
        told.or(self.way).unwrap_or_default().min(step.end - step.start)
    }

    pub(super) fn process(&mut self) -> Option<Process> {
        if !std::mem::take(&mut self.has_looked) {
            self.arrivals.update();
        }
        match std::mem::take(self.arrivals.output_buffer_mut()) {
            Presence::Nothing => {}
            Presence::Ready(link) => {
                let unread = self.channel.buffer().len();
                self.channel.consume(unread);
                *self.channel.get_mut() = Channel(Some(link));
                (self.life, self.is_new) = (self.life.wrapping_add(1), true);
            }
            Presence::Gone => *self.channel.get_mut() = Channel(None),
        }
        self.channel.get_ref().0.as_ref().map(|link| link.process)
    }

    #[inline(never)]
    pub(super) fn run(
        &mut self,
        caller: &dyn Caller,
        body: BodyId,
        call: &Call,
        ports: &mut Ports,
    ) -> Ending {
        self.began = None;
        let Some(process) = self.process() else { return Ending::Absent };
        caller.enter(process);
        let is_new = std::mem::take(&mut self.is_new);
        let resumes = is_new && self.ways.resumes && self.has_delivered && ports.keeps_output;
        if resumes && self.ways.output == Way::Shared {
            ports.restore_output();
        }
        self.compose(call, ports, self.reply_size * usize::from(resumes));
        let sent = self.channel.get_ref().socket().and_then(|to| calls::send(to, &self.frame));
        let ending = match sent {
            Ok(()) => self.receive(caller, body, ports).map_or(Ending::Crashed, Ending::Returned),
            Err(_) => Ending::Absent,
        };
        if let Ending::Returned(code) = ending {
            self.has_delivered |= code == 0;
        } else {
            self.hang_up();
        }
        caller.leave(body);
        ending
    }

    /// Its monitor sees that, ends the process if it has not ended by itself, and starts another.
    pub fn hang_up(&mut self) {
        if let Some(link) = self.channel.get_mut().0.take() {
            let _ = link.socket.shutdown(Shutdown::Both);
        }
    }

    /// So many bytes of the output are `resumed`.
    fn compose(&mut self, call: &Call, ports: &mut Ports, resumed: usize) {
        let header = StepHeader {
            job: call.number,
            release_ns: call.release.0,
            deadline_ns: call.deadline.0,
            epoch_ns: call.epoch.0,
            payload_size: call.payload.len() as u32,
            rest_size: (self.edges_size + call.payload.len() + resumed) as u32,
        };
        self.frame.clear();
        self.frame.extend_from_slice(&header.to_bytes());
        for ((input, reader), &way) in
            ports.inputs.iter().zip(&ports.readers).zip(&self.ways.inputs)
        {
            let (size, offset) = (way.bytes(input.size), (reader.offset() as u64).to_le_bytes());
            let header = InputHeader { job: input.job, stale: input.stale, size: size as u32 };
            self.frame.extend_from_slice(&header.to_bytes());
            if way == Way::Shared {
                self.frame.extend_from_slice(&offset);
            } else if size > 0 {
                reader.bytes().append_to(&mut self.frame);
            }
        }
        if self.ways.output == Way::Shared {
            self.frame.extend_from_slice(&(ports.output_offset() as u64).to_le_bytes());
        }
        self.frame.extend_from_slice(call.payload);
        if resumed > 0 {
            self.frame.extend_from_slice(&ports.output()[..resumed]);
        }
    }

    /// Returns the step's code. A frame that breaks the protocol is an error.
    fn receive(&mut self, caller: &dyn Caller, body: BodyId, ports: &mut Ports) -> io::Result<i32> {
        loop {
            let mut header = [0; ReplyHeader::SIZE];
            self.channel.read_exact(&mut header)?;
            let ReplyHeader { kind, value, size } = ReplyHeader::from_bytes(&header);
            let size = size as usize;
            match kind {
                wire::DONE if size == 0 && (self.reply_size == 0 || value != 0) => {
                    return Ok(value);
                }
                wire::DONE if size == self.reply_size => {
                    return self.channel.read_exact(&mut ports.output()[..size]).map(|()| value);
                }
                wire::BEGAN | wire::SHIFT if size == size_of::<u64>() => {
                    let mut bytes = [0; size_of::<u64>()];
                    self.channel.read_exact(&mut bytes)?;
                    match kind {
                        wire::BEGAN => self.began = Some(Nanos(u64::from_le_bytes(bytes))),
                        _ => {
                            self.effects.shift_ns = i64::from_le_bytes(bytes);
                            caller.shift(body, self.effects.shift_ns);
                        }
                    }
                }
                wire::RAISE if size <= MAX_PAYLOAD => {
                    self.frame.resize(size, 0);
                    self.channel.read_exact(&mut self.frame)?;
                    if !caller.raise(body, value, &self.frame) {
                        return Err(io::ErrorKind::InvalidData.into());
                    }
                    self.effects.note_raise(value, &self.frame);
                }
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }
}
