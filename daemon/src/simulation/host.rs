//! The probe with `isolate`: a simulated process at the other end of a real mailbox.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rtsched_edges::Channel;
use rtsched_sdk::mailbox::{State, Turn};
use rtsched_sdk::wire;

use super::calls::{self, machine};
use super::costs::{HOSTING, SHARED_WORD};
use super::probe::{Host, Probe, given, reading};
use super::process::PATIENCE;
use crate::rt::body::Post;

pub struct Isolated {
    pub post: Arc<Post>,
    /// Those of its inputs.
    pub channels: Vec<Arc<Channel>>,
    pub turn: Cell<Turn>,
}

impl Isolated {
    /// Returns the turn that a new process is taken to have answered.
    pub fn begin_life(&self) -> Turn {
        self.turn.update(|turn| Turn(turn.0 + 1_000));
        self.post.mailbox.head().word.store(self.turn.get().word(State::Answered), Relaxed);
        self.turn.get()
    }

    /// Does steps until one crashes, or all `is_over`.
    pub fn serve(&self, probe: &Probe, is_over: impl Fn() -> bool) {
        let (head, edges) = (self.post.mailbox.head(), &self.post.edges);
        while self.await_turn(&is_over) {
            calls::spend(HOSTING / 2);
            let mut places = self.post.mailbox.edges().zip(edges);
            let ((_, output), edge) = places.next_back().unwrap();
            let inputs = places.zip(&self.channels).map(|(((entry, bytes), edge), channel)| {
                let mapped =
                    channel.memory.start().wrapping_add(entry.offset.load(Relaxed) as usize);
                // SAFETY: the daemon leaves those bytes alone during the step.
                let data =
                    unsafe { std::slice::from_raw_parts(bytes.unwrap_or(mapped), edge.size) };
                reading(entry.job.load(Relaxed), entry.stale.load(Relaxed), data)
            });
            let figures =
                [&head.job, &head.release_ns, &head.deadline_ns].map(|it| it.load(Relaxed));
            // SAFETY: as above.
            let output = unsafe { std::slice::from_raw_parts_mut(output.unwrap(), edge.size) };
            head.began_ns.store(machine(|it| it.now.0), Relaxed);
            if !probe.step(
                given(figures, inputs.collect()),
                head.epoch_ns.load(Relaxed),
                output,
                self,
            ) {
                return;
            }
            calls::spend(HOSTING / 2);
            self.answer(wire::DONE, 0);
        }
    }

    fn await_turn(&self, is_over: impl Fn() -> bool) -> bool {
        let (word, answered) =
            (&self.post.mailbox.head().word, self.turn.get().word(State::Answered));
        while word.load(Relaxed) == answered {
            if is_over() {
                return false;
            }
            calls::spend(SHARED_WORD);
            calls::wait(word, answered, Some(machine(|it| it.now) + PATIENCE));
        }
        self.turn.update(Turn::next);
        true
    }

    fn answer(&self, kind: u32, value: i32) {
        let (head, answered) = (self.post.mailbox.head(), self.turn.get().word(State::Answered));
        head.kind.store(kind, Relaxed);
        head.value.store(value, Relaxed);
        head.size.store(0, Relaxed);
        head.answered.store(answered, Relaxed);
        if head.word.swap(answered, Relaxed) == self.turn.get().word(State::Awaited) {
            calls::wake_shared(&head.word);
        }
    }
}

impl Host for Isolated {
    fn raise(&self, alarm: i32) {
        self.answer(wire::RAISE, alarm);
        self.await_turn(|| false);
    }

    fn shift(&self, by: i64) {
        self.post.mailbox.head().shift_ns.store(by, Relaxed);
        self.post.mailbox.head().shifted.store(self.turn.get().word(State::Answered), Relaxed);
    }

    fn scribble(&self, byte: u8) {
        // SAFETY: that is all of it, and the daemon takes nothing there on trust.
        unsafe { self.post.memory.start().write_bytes(byte, self.post.memory.length()) };
    }
}
