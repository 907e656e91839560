//! The stepping thread's side of the mailbox. It allocates nothing.

use std::cell::Cell;
use std::ffi::c_void;
use std::io;
use std::ops::ControlFlow;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use nix::sys::signal::{SigSet, SigmaskHow};
use nix::unistd::{Pid, getpid};

use super::shares::Mapping;
use super::{crash, ending, process};
use crate::mailbox::{Edge, Mailbox, State, Turn};
use crate::{abi, wire};

pub(super) struct Steps {
    context: Context,
    /// The last is the output.
    edges: Vec<abi::Input>,
    mappings: Vec<Option<Mapping>>,
}

/// What the body sees, followed by what its callbacks need.
#[repr(C)]
struct Context {
    step: abi::Step,
    mailbox: &'static Mailbox,
    /// The last that the daemon has begun.
    turn: Cell<Turn>,
    /// What the step has asked of the time base since then.
    shift: Cell<Option<i64>>,
    /// A child that a step forks has another id.
    process: Pid,
}

impl Steps {
    pub fn new(
        mailbox: &'static Mailbox,
        turn: Turn,
        edges: &[Edge],
        mappings: Vec<Option<Mapping>>,
    ) -> Self {
        let describe =
            |&Edge { size, .. }| abi::Input { data: ptr::null(), size, job: -1, stale: 0 };
        let edges = Vec::from_iter(edges.iter().map(describe));
        let step = abi::Step {
            inputs: edges.as_ptr(),
            input_count: edges.len().saturating_sub(1),
            output_size: edges.last().map_or(0, |output| output.size),
            payload: mailbox.payload().cast(),
            ..abi::Step::blank(raise, shift)
        };
        mailbox.head().word.store(turn.word(State::Answered), Release);
        let context =
            Context { step, mailbox, turn: turn.into(), shift: None.into(), process: getpid() };
        Self { context, edges, mappings }
    }

    /// It calls `announce` once it has nothing left to do but sleep.
    ///
    /// No signal is handled between steps, where its handler would be in nobody's budget.
    pub fn serve(
        mut self,
        announce: impl FnOnce(),
        mut hook: impl FnMut(*const abi::Step) -> ControlFlow<i32, i32>,
    ) -> io::Result<()> {
        let all = SigSet::all();
        let block = || all.thread_swap_mask(SigmaskHow::SIG_BLOCK).expect("the signals exist");
        let (mut mask, mut is_spoilt) = (block(), false);
        announce();
        while self.context.await_turn() && self.read_step().is_some() {
            let _ = mask.thread_set_mask();
            self.context.mailbox.head().began_ns.store(process::monotonic(), Relaxed);
            let flow =
                crash::within(self.context.step.job, || hook((&raw const self.context).cast()));
            mask = block();
            if getpid() != self.context.process {
                signal_hook::low_level::exit(0);
            }
            let (ControlFlow::Continue(code) | ControlFlow::Break(code)) = flow;
            is_spoilt = !self.context.answer(wire::DONE, code, 0) && ending::leave();
            if is_spoilt || flow.is_break() {
                break;
            }
        }
        ending::leave();
        let _ = mask.thread_set_mask();
        let why = || format!("job {} wrote over its shared memory", self.context.step.job);
        if is_spoilt { Err(io::Error::other(why())) } else { Ok(()) }
    }

    /// `None` if it has been written over.
    fn read_step(&mut self) -> Option<()> {
        let Context { step, mailbox, .. } = &mut self.context;
        let edges = self.edges.iter_mut().zip(&self.mappings);
        for ((edge, mapping), (entry, bytes)) in edges.zip(mailbox.edges()) {
            let mapped = || {
                let (mapping, offset) = ((*mapping)?, entry.offset.load(Relaxed) as usize);
                let is_within = offset.checked_add(edge.size)? <= mapping.len();
                is_within.then(|| mapping.cast::<u8>().as_ptr().wrapping_add(offset))
            };
            edge.data = bytes.or_else(mapped)?.cast();
            (edge.job, edge.stale) = (entry.job.load(Relaxed), entry.stale.load(Relaxed));
        }
        let head = mailbox.head();
        [step.job, step.release_ns, step.deadline_ns, step.epoch_ns] =
            [&head.job, &head.release_ns, &head.deadline_ns, &head.epoch_ns]
                .map(|it| it.load(Relaxed));
        step.payload_size = abi::MAX_PAYLOAD.min(head.payload_size.load(Relaxed) as usize);
        (step.inputs, step.output) = (self.edges.as_ptr(), self.edges.last()?.data.cast_mut());
        Some(())
    }
}

impl Context {
    /// Sleeps until the daemon begins the next. Says whether it did.
    fn await_turn(&self) -> bool {
        let (word, answered) = (&self.mailbox.head().word, self.turn.get().word(State::Answered));
        while word.load(Acquire) == answered {
            process::wait(word, answered);
        }
        self.turn.update(Turn::next);
        self.is_asked(word.load(Acquire))
    }

    fn is_asked(&self, word: u32) -> bool {
        [State::Asked, State::Awaited].into_iter().any(|state| self.turn.get().word(state) == word)
    }

    /// Says whether the daemon was still asking.
    fn answer(&self, kind: u32, value: i32, size: usize) -> bool {
        let (head, answered) = (self.mailbox.head(), self.turn.get().word(State::Answered));
        if !self.is_asked(head.word.load(Acquire)) {
            return false;
        }
        if let Some(by) = self.shift.take() {
            head.shift_ns.store(by, Relaxed);
            head.shifted.store(answered, Relaxed);
        }
        head.kind.store(kind, Relaxed);
        head.value.store(value, Relaxed);
        head.size.store(size as u32, Relaxed);
        head.answered.store(answered, Release);
        let before =
            head.word.fetch_update(AcqRel, Acquire, |it| self.is_asked(it).then_some(answered));
        if before == Ok(self.turn.get().word(State::Awaited)) {
            process::wake(&head.word);
        }
        before.is_ok()
    }
}

/// The daemon decides on it at once, as it does for a library of its own.
unsafe extern "C" fn raise(
    step: *const abi::Step,
    alarm: i32,
    payload: *const c_void,
    size: usize,
) {
    // SAFETY: the body passes back the pointer that its step was given, which is a `Context`.
    let context = unsafe { &*step.cast::<Context>() };
    let size = if payload.is_null() { 0 } else { size };
    if size <= abi::MAX_PAYLOAD && getpid() == context.process {
        // SAFETY: the body vouches for so many bytes, and the mailbox has room for them.
        unsafe { context.mailbox.raised().copy_from(payload.cast(), size) };
        if context.answer(wire::RAISE, alarm, size) {
            context.await_turn();
        }
    }
}

unsafe extern "C" fn shift(step: *const abi::Step, by: i64) {
    // SAFETY: as in `raise`.
    unsafe { &*step.cast::<Context>() }.shift.set(Some(by));
}
