//! The probe in a simulated process, and its restarts. As a `command` it is at the other end of a simulated socket.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use nix::unistd::Pid;
use rtsched_core::Nanos;
use rtsched_executive::counters::Counters;
use rtsched_executive::ids::BodyId;
use rtsched_sdk::wire::{self, InputHeader, ReplyHeader, StepHeader};

use super::calls::{self, is_simulated, machine};
use super::costs::{BLOCK, FRAME, FRAME_A_KIB};
use super::host::Isolated;
use super::machine::NO_KEY;
use super::probe::{Host, Probe, given, reading};
use crate::rt::body::{Link, Presence};
use crate::rt::guest::Process;
use crate::sys::{CpuClock, linux_calls as linux};

/// How long a process that has crashed takes to come back.
const RESTART: Nanos = Nanos::millis(15);
/// How often one that has no step looks to see whether the simulation has ended.
pub const PATIENCE: Nanos = Nanos::millis(300);

/// One way of a socket.
#[derive(Default)]
struct Pipe {
    bytes: RefCell<VecDeque<u8>>,
    is_closed: Cell<bool>,
}

#[derive(Default)]
struct Socket {
    to_process: Pipe,
    to_daemon: Pipe,
}

thread_local! {
    /// By the real descriptor that the daemon was given for each.
    static SOCKETS: RefCell<HashMap<RawFd, Rc<Socket>>> = RefCell::default();
}

fn cost(size: usize) -> Nanos {
    FRAME + FRAME_A_KIB * size as u64 / 1_024
}

impl Pipe {
    fn key(&self) -> usize {
        std::ptr::from_ref(self) as usize
    }

    fn write(&self, bytes: &[u8]) -> io::Result<()> {
        calls::spend(cost(bytes.len()));
        self.bytes.borrow_mut().extend(bytes);
        calls::wake_key(self.key());
        if self.is_closed.get() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }

    /// It gives up, with nothing, once that `is_over`.
    fn read(&self, buffer: &mut [u8], is_over: impl Fn() -> bool) -> usize {
        calls::spend(BLOCK);
        while self.bytes.borrow().is_empty() && !self.is_closed.get() && !is_over() {
            calls::block(machine(|it| it.now) + PATIENCE, [self.key(), NO_KEY]);
        }
        self.bytes.borrow_mut().make_contiguous();
        let size = self.bytes.borrow_mut().read(buffer).unwrap();
        calls::spend(cost(size) - BLOCK);
        size
    }
}

fn socket_of(stream: &UnixStream) -> Rc<Socket> {
    SOCKETS.with_borrow(|sockets| Rc::clone(&sockets[&stream.as_raw_fd()]))
}

pub fn send(stream: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    if is_simulated() {
        socket_of(stream).to_process.write(bytes)
    } else {
        linux::send(stream, bytes)
    }
}

pub fn receive(stream: &UnixStream, buffer: &mut [u8]) -> io::Result<usize> {
    if is_simulated() {
        Ok(socket_of(stream).to_daemon.read(buffer, || false))
    } else {
        linux::receive(stream, buffer)
    }
}

pub struct Command {
    pub probe: Rc<Probe>,
    pub pid: Pid,
    pub clock: CpuClock,
    pub isolated: Option<Isolated>,
    pub body: BodyId,
    pub counters: Arc<Counters>,
    pub news: triple_buffer::Input<Presence>,
    pub inputs: usize,
    pub output: Vec<u8>,
    pub is_over: Rc<Cell<bool>>,
}

impl Command {
    /// Does what a monitor does once a process is ready. Returns what the process then does.
    pub fn start(mut self) -> impl FnOnce() {
        let mut socket = self.connect(None);
        move || {
            while !self.is_over.get() {
                match &self.isolated {
                    Some(isolated) => isolated.serve(&self.probe, || self.is_over.get()),
                    None => self.serve(&socket),
                }
                self.probe.device.iter().for_each(|device| device.set_open(false));
                let counters = self.counters.process(self.body);
                counters.pid.store(0, Relaxed);
                counters.crashes.add(1);
                self.news.write(Presence::Gone);
                self.close(&socket);
                calls::sleep_until(machine(|it| it.now) + RESTART);
                socket = self.connect(Some(machine(|it| it.now)));
                self.probe.device.iter().for_each(|device| device.set_open(true));
            }
            self.close(&socket);
        }
    }

    fn close(&self, socket: &Socket) {
        socket.close();
        if let Some(isolated) = &self.isolated {
            isolated.post.close();
            calls::set_priority(self.pid, None).unwrap();
        }
    }

    fn connect(&mut self, restarted_at: Option<Nanos>) -> Rc<Socket> {
        let (stream, socket) = (UnixStream::pair().unwrap().0, Rc::default());
        SOCKETS.with_borrow_mut(|sockets| sockets.insert(stream.as_raw_fd(), Rc::clone(&socket)));
        self.news.write(Presence::Ready(Link {
            socket: stream,
            process: Process::new(self.pid, self.clock),
            turn: self.isolated.as_ref().map(Isolated::begin_life).unwrap_or_default(),
            keeps_priority: self.isolated.is_some(),
            restarted_at,
        }));
        self.counters.process(self.body).pid.store(self.pid.as_raw(), Relaxed);
        socket
    }

    /// Does steps until one crashes.
    fn serve(&mut self, socket: &Socket) {
        let mut frame = vec![0; 128 << 10];
        while let size @ 1.. = socket.to_process.read(&mut frame, || self.is_over.get()) {
            let (header, mut rest) = frame[..size].split_first_chunk().unwrap();
            let StepHeader { job, release_ns, deadline_ns, epoch_ns, .. } =
                StepHeader::from_bytes(header);
            let input = |_| {
                let (header, data) = rest.split_first_chunk().unwrap();
                let InputHeader { job, stale, size } = InputHeader::from_bytes(header);
                rest = &data[size as usize..];
                reading(job, stale, &data[..size as usize])
            };
            let inputs = (0..self.inputs).map(input).collect();
            let step = given([job, release_ns, deadline_ns], inputs);
            if !self.probe.step(step, epoch_ns, &mut self.output, socket) {
                return;
            }
            socket.reply(wire::DONE, 0, &self.output);
        }
    }
}

impl Socket {
    fn close(&self) {
        self.to_process.is_closed.set(true);
        self.to_daemon.is_closed.set(true);
        calls::wake_key(self.to_daemon.key());
    }

    /// A real socket holds only so much, and a process that raises alarms in a loop must wait for the
    /// daemon.
    fn reply(&self, kind: u32, value: i32, data: &[u8]) {
        let header = ReplyHeader { kind, value, size: data.len() as u32 };
        while self.to_daemon.bytes.borrow().len() > 4 * ReplyHeader::SIZE {
            calls::sleep_until(machine(|it| it.now) + Nanos::micros(200));
        }
        self.to_daemon.write(&[&header.to_bytes(), data].concat()).unwrap();
    }
}

impl Host for Socket {
    fn raise(&self, alarm: i32) {
        self.reply(wire::RAISE, alarm, &[]);
    }

    fn shift(&self, by: i64) {
        self.reply(wire::SHIFT, 0, &by.to_le_bytes());
    }
}
