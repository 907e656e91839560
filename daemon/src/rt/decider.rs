//! The threads that decide on clients' alarms, and on those from other cores. They are all that a core
//! sees of either.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Release};

use rtsched_core::Nanos;
use rtsched_core::scheduler::Ask;
use rtsched_executive::Executive;
use rtsched_executive::ids::{HandlerId, ThreadId};
use rtsched_executive::kernel::Kernel;
use rtsched_executive::record::Source;
use rtsched_executive::step::Submission;
use rtsched_protocol::{MAX_PAYLOAD, Text, Verdict};

use super::linux::{Linux, Runtime};
use super::relay::Inbox;
use super::shared::Shared;
use crate::sys::{Notifier, monotonic};

/// The payload of a client's alarm. It is large and rare, and so travels apart from its question.
pub type Data = Text<MAX_PAYLOAD>;

/// A client's alarm, parsed and looked up.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    pub handler: HandlerId,
    pub ask: Ask,
    pub uid: u32,
    pub awaited: bool,
    pub is_over_share: bool,
    /// By the monotonic clock, when its client gives up.
    pub until: Nanos,
}

impl Question {
    pub fn is_in_time(&self) -> bool {
        monotonic() <= self.until
    }

    pub fn submission<'a>(&self, data: Option<&'a Data>) -> Submission<'a> {
        let Self { handler, ask, awaited, is_over_share, .. } = *self;
        let payload = data.map_or(&[][..], |data| data.as_str().as_bytes());
        let source = Source::User(self.uid);
        Submission { handler, ask, payload, source, is_over_share, awaited }
    }
}

/// The server's end of the way to a decider, which has one question at a time.
pub struct Line {
    pub bell: Bell,
    questions: rtrb::Producer<Question>,
    data: rtrb::Producer<Data>,
    /// One for each question: none if it was taken back, or came too late, or the executive has stopped.
    answers: rtrb::Consumer<Option<Verdict>>,
    is_open: Arc<AtomicBool>,
}

/// What wakes a decider.
#[derive(Clone)]
pub struct Bell {
    pub thread: ThreadId,
    /// That of its inbox, if it has one.
    notifier: Option<Arc<Notifier>>,
}

pub struct Decider {
    thread: ThreadId,
    questions: rtrb::Consumer<Question>,
    data: rtrb::Consumer<Data>,
    answers: rtrb::Producer<Option<Verdict>>,
    /// Whether the question is still to be decided on. Whoever clears this has it.
    is_open: Arc<AtomicBool>,
    inbox: Option<Inbox>,
}

pub fn connect(thread: ThreadId, inbox: Option<Inbox>) -> (Line, Decider) {
    let ((ask, asked), (answer, answered)) = (rtrb::RingBuffer::new(1), rtrb::RingBuffer::new(1));
    let ((give, given), is_open) = (rtrb::RingBuffer::new(1), Arc::new(AtomicBool::new(false)));
    let bell = Bell { thread, notifier: inbox.as_ref().map(|it| Arc::clone(&it.notifier)) };
    let line =
        Line { bell, questions: ask, data: give, answers: answered, is_open: Arc::clone(&is_open) };
    (line, Decider { thread, questions: asked, data: given, answers: answer, is_open, inbox })
}

impl Bell {
    pub fn ring(&self, shared: &Shared) {
        match &self.notifier {
            Some(notifier) => notifier.notify(),
            None => shared.threads[self.thread].wakeup.wake(),
        }
    }
}

impl Line {
    /// The last question must have had its answer. The bell is still to be rung.
    pub fn ask(&mut self, question: Question, data: Option<&Data>) {
        self.is_open.store(true, Release);
        data.inspect(|&&data| self.data.push(data).expect("the last has been taken"));
        self.questions.push(question).expect("the last question has been answered");
    }

    /// Says whether that was in time. If it was not, the verdict is moments away.
    pub fn take_back(&self) -> bool {
        self.is_open.swap(false, AcqRel)
    }

    pub fn has_answer(&self) -> bool {
        !self.answers.is_empty()
    }

    pub fn answer(&mut self) -> Option<Option<Verdict>> {
        self.answers.pop().ok()
    }
}

impl Decider {
    pub fn run(&mut self, runtime: &Runtime) {
        let (shared, thread) = (&runtime.shared, self.thread);
        while !shared.counters.has_closed() {
            if let Ok(question) = self.questions.pop() {
                shared.begin_request(thread);
                runtime.decide(thread, |executive| self.answer(executive, &question));
            } else if let Some(raised) = self.inbox.as_mut().and_then(Inbox::pop) {
                shared.begin_request(thread);
                runtime.decide(thread, |executive| {
                    executive.submit(thread, &raised.submission(&shared.layout));
                    executive.end_request(thread);
                });
            } else if let Some(inbox) = &self.inbox {
                inbox.notifier.wait();
            } else {
                shared.threads[thread].wakeup.wait();
            }
        }
    }

    /// All of it is under the lock, so that no verdict waits for a decider that was preempted.
    fn answer(&mut self, executive: &mut Executive<Linux>, question: &Question) {
        let is_open = self.is_open.swap(false, AcqRel) && question.is_in_time();
        let data = self.data.pop();
        let submission = question.submission(data.as_ref().ok());
        let verdict = is_open.then(|| executive.submit(self.thread, &submission));
        self.answers.push(verdict.flatten()).expect("the last answer has been read");
        executive.kernel.notify_server();
        executive.end_request(self.thread);
    }
}
