//! A step through a [mailbox](rtsched_sdk::mailbox), all of which the process may write at any time.

use std::io;
use std::num::NonZero;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, SeqCst};

use rtsched_core::Nanos;
use rtsched_edges::{Exposed, Ports, Region};
use rtsched_executive::step::Ending;
use rtsched_sdk::mailbox::{CLOSED, Edge, Mailbox, State, Turn};
use rtsched_sdk::wire;

use super::call::Payload;
use super::process::Errand;
use super::ways::{Way, Ways};
use crate::sys::calls;

/// One body's mailbox, which serves each of its processes.
pub struct Post {
    pub mailbox: Mailbox,
    pub memory: Region,
    /// Its inputs, and then its output.
    pub edges: Vec<Edge>,
}

impl Post {
    pub fn new(ports: &Ports, ways: &Ways) -> io::Result<Arc<Self>> {
        let sizes = ports.inputs.iter().map(|input| input.size).chain([ports.channel.size]);
        let edge = |(size, &way)| Edge { size, is_mapped: way == Way::Shared };
        let edges = Vec::from_iter(sizes.zip(ways.inputs.iter().chain([&ways.output])).map(edge));
        let memory = Region::shared(NonZero::new(Mailbox::length(&edges)).expect("it has a head"))?;
        let start = NonNull::new(memory.start()).expect("it is mapped");
        // SAFETY: the memory is as long as that, and they are dropped together.
        Ok(Arc::new(Self { mailbox: unsafe { Mailbox::new(start, &edges) }, memory, edges }))
    }

    /// Ends any wait for a process that has gone, or is to go.
    pub fn close(&self) {
        self.mailbox.head().word.store(CLOSED, SeqCst);
        calls::wake_shared(&self.mailbox.head().word);
    }
}

pub struct Mail {
    post: Arc<Post>,
    /// The last that the process has answered.
    pub(super) turn: Turn,
    /// Whether it finds its last output in place.
    keeps_output: bool,
    raised: Box<Payload>,
}

impl Mail {
    pub fn new(post: Arc<Post>, ways: &Ways) -> Self {
        Self { post, turn: Turn::default(), keeps_output: ways.resumes, raised: Box::default() }
    }

    /// The bytes that a step copies in and out.
    pub(super) fn copied(&self) -> usize {
        self.post.edges.iter().filter(|edge| !edge.is_mapped).map(|edge| edge.size).sum()
    }

    /// A process that `is_new` in place of another gets the output that was last delivered, if that `is_owed`,
    /// or else zeros.
    pub(super) fn run(&mut self, errand: &mut Errand, is_new: bool, is_owed: bool) -> Ending {
        let output = self.write_step(errand);
        if let Some(output) = output.filter(|_| is_new && self.keeps_output) {
            // SAFETY: the mailbox has room for the output there.
            unsafe {
                match is_owed {
                    true => errand.ports.last_delivery().write_to(output),
                    false => output.write_bytes(0, errand.ports.channel.size),
                }
            }
        }
        if !self.ask() {
            return Ending::Absent;
        }
        let Some(code) = self.converse(errand) else { return Ending::Crashed };
        if let Some(output) = output.filter(|_| code == 0) {
            let (size, place) = (errand.ports.channel.size, errand.ports.output_address());
            // SAFETY: both have that size, and nobody else has the second yet.
            unsafe { Exposed::new(output, size).write_to(place) };
        }
        Ending::Returned(code)
    }

    /// Returns where the output is, if that is in the mailbox.
    fn write_step(&self, Errand { call, ports, .. }: &Errand) -> Option<*mut u8> {
        let (mailbox, head) = (&self.post.mailbox, self.post.mailbox.head());
        head.job.store(call.number, Relaxed);
        head.release_ns.store(call.release.0, Relaxed);
        head.deadline_ns.store(call.deadline.0, Relaxed);
        head.epoch_ns.store(call.epoch.0, Relaxed);
        head.payload_size.store(call.payload.len() as u32, Relaxed);
        // SAFETY: there is room for any payload.
        unsafe { Exposed::from(call.payload).write_to(mailbox.payload()) };
        let mut edges = mailbox.edges();
        let (of_output, output) = edges.next_back()?;
        of_output.offset.store(ports.output_offset() as u64, Relaxed);
        for ((input, reader), (entry, bytes)) in ports.inputs.iter().zip(&ports.readers).zip(edges)
        {
            entry.job.store(input.job, Relaxed);
            entry.stale.store(input.stale, Relaxed);
            match bytes {
                // SAFETY: the mailbox was laid out for this input.
                Some(bytes) => unsafe { reader.bytes().write_to(bytes) },
                None => entry.offset.store(reader.offset() as u64, Relaxed),
            }
        }
        output
    }

    /// Serves the process's raises until it has ended its step, and returns the code of that.
    fn converse(&mut self, errand: &mut Errand) -> Option<i32> {
        while self.await_answer() {
            let (mailbox, head) = (&self.post.mailbox, self.post.mailbox.head());
            if head.shifted.load(Relaxed) == self.turn.word(State::Answered) {
                errand.shift(head.shift_ns.load(Relaxed));
            }
            let (value, size) = (head.value.load(Relaxed), head.size.load(Relaxed) as usize);
            if head.kind.load(Relaxed) == wire::DONE {
                errand.began = Some(Nanos(head.began_ns.load(Relaxed)));
                return Some(value);
            }
            let payload = self.raised.0.get_mut(..size)?;
            // SAFETY: both have room for so many bytes.
            unsafe { Exposed::new(mailbox.raised(), size).write_to(payload.as_mut_ptr()) };
            errand.raise(value, payload);
            self.ask().then_some(())?;
        }
        None
    }

    /// Begins the next turn, unless the process has left.
    fn ask(&mut self) -> bool {
        let (word, answered) = (&self.post.mailbox.head().word, self.turn.word(State::Answered));
        self.turn = self.turn.next();
        let asked = word.compare_exchange(answered, self.turn.word(State::Asked), AcqRel, Relaxed);
        asked.inspect(|_| calls::wake_shared(word)).is_ok()
    }

    /// The process has this thread's priority. So this goes on once that has gone to sleep, with no need to
    /// be woken, and no process can keep the core after its answer.
    fn await_answer(&self) -> bool {
        let head = self.post.mailbox.head();
        let [asked, awaited, answered] =
            [State::Asked, State::Awaited, State::Answered].map(|state| self.turn.word(state));
        calls::yield_now();
        let _ = head.word.compare_exchange(asked, awaited, AcqRel, Acquire);
        while head.word.load(Acquire) == awaited {
            calls::wait_shared(&head.word, awaited);
        }
        head.answered.load(Acquire) == answered
    }
}
