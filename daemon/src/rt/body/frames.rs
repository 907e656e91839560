//! A step by the socket protocol: one frame to the process, and the frames that come back.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::net::UnixStream;

use rtsched_core::Nanos;
use rtsched_edges::Ports;
use rtsched_executive::step::Ending;
use rtsched_protocol::MAX_PAYLOAD;
use rtsched_sdk::wire::{self, InputHeader, ReplyHeader, StepHeader};

use super::process::Errand;
use super::ways::{Way, Ways};
use crate::sys::calls;

/// A longer output is read straight into its place, which takes one more system call and one copy less.
const MOST_BUFFERED: usize = 4 << 10;
/// Room for the frames that come with an output.
const HEADERS: usize = 64;

pub struct Frames {
    /// Its buffer outlives every process.
    reader: BufReader<Channel>,
    frame: Vec<u8>,
    ways: Ways,
    /// The bytes of a step's frame between its header and its payload, and of the output in a reply.
    edges_size: usize,
    reply_size: usize,
}

/// The socket, for as long as a step lasts.
struct Channel(Option<UnixStream>);

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        calls::receive(self.0.as_ref().ok_or(io::ErrorKind::NotConnected)?, buffer)
    }
}

/// What goes through the socket for data of this `size`.
fn bytes(way: Way, size: usize) -> usize {
    match way {
        Way::Copied => size,
        Way::Shared => size_of::<u64>(),
        Way::Unwanted => 0,
    }
}

impl Frames {
    pub fn new(ports: &Ports, ways: Ways) -> Self {
        let inputs = ports.inputs.iter().zip(&ways.inputs);
        let inputs: usize =
            inputs.map(|(input, &way)| InputHeader::SIZE + bytes(way, input.size)).sum();
        let (edges_size, reply_size) = match ways.output {
            Way::Shared => (inputs + size_of::<u64>(), 0),
            _ => (inputs, ports.channel.size),
        };
        let buffered = if reply_size > MOST_BUFFERED { 0 } else { reply_size };
        Self {
            reader: BufReader::with_capacity(HEADERS + buffered, Channel(None)),
            frame: Vec::with_capacity(StepHeader::SIZE + edges_size + MAX_PAYLOAD + reply_size),
            ways,
            edges_size,
            reply_size,
        }
    }

    pub(super) fn through_socket(&self) -> usize {
        self.edges_size + self.reply_size
    }

    /// Forgets what the last process has left unread.
    pub(super) fn begin_life(&mut self) {
        let unread = self.reader.buffer().len();
        self.reader.consume(unread);
    }

    /// The process `resumes` if it is new, and its task has delivered.
    pub(super) fn run(
        &mut self,
        socket: &mut Option<UnixStream>,
        errand: &mut Errand,
        resumes: bool,
    ) -> Ending {
        let resumes = resumes && self.ways.resumes && errand.ports.keeps_output;
        if resumes && self.ways.output == Way::Shared {
            errand.ports.restore_output();
        }
        self.compose(errand, if resumes { self.reply_size } else { 0 });
        if socket.as_ref().is_none_or(|socket| calls::send(socket, &self.frame).is_err()) {
            return Ending::Absent;
        }
        self.reader.get_mut().0 = socket.take();
        let code = self.receive(errand);
        *socket = self.reader.get_mut().0.take();
        code.map_or(Ending::Crashed, Ending::Returned)
    }

    /// So many bytes of the output are `resumed`.
    fn compose(&mut self, Errand { call, ports, .. }: &mut Errand, resumed: usize) {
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
            let (size, offset) = (bytes(way, input.size), (reader.offset() as u64).to_le_bytes());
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
    fn receive(&mut self, errand: &mut Errand) -> io::Result<i32> {
        loop {
            let mut header = [0; ReplyHeader::SIZE];
            self.reader.read_exact(&mut header)?;
            let ReplyHeader { kind, value, size } = ReplyHeader::from_bytes(&header);
            let size = size as usize;
            match kind {
                wire::DONE if size == 0 && (self.reply_size == 0 || value != 0) => {
                    return Ok(value);
                }
                wire::DONE if size == self.reply_size => {
                    let output = &mut errand.ports.output()[..size];
                    return self.reader.read_exact(output).map(|()| value);
                }
                wire::BEGAN | wire::SHIFT if size == size_of::<u64>() => {
                    let mut bytes = [0; size_of::<u64>()];
                    self.reader.read_exact(&mut bytes)?;
                    match kind {
                        wire::BEGAN => errand.began = Some(Nanos(u64::from_le_bytes(bytes))),
                        _ => errand.shift(i64::from_le_bytes(bytes)),
                    }
                }
                wire::RAISE if size <= MAX_PAYLOAD => {
                    self.frame.resize(size, 0);
                    self.reader.read_exact(&mut self.frame)?;
                    if !errand.raise(value, &self.frame) {
                        return Err(io::ErrorKind::InvalidData.into());
                    }
                }
                _ => return Err(io::ErrorKind::InvalidData.into()),
            }
        }
    }
}
