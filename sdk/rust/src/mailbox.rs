//! The shared memory through which the daemon hands steps to a [host](crate::host), and hears of their end.
//!
//! The two take *turns*, and one word says whose it is. The daemon asks, the host answers, and each sleeps on
//! that word meanwhile. A step that raises alarms takes a turn for each. Anything else in the word ends the
//! process's life, and nothing that the daemon reads here can lead it outside the mailbox.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU32, AtomicU64};

use serde::{Deserialize, Serialize};

use crate::abi::MAX_PAYLOAD;
use crate::edge::ALIGNMENT;

/// The version of all that is here.
pub const VERSION: u32 = 1;
/// A larger input is read where its producer put it. It is quicker to copy a smaller one.
pub const MAPPED_ABOVE: usize = 2 << 10;
/// The word once either side has left. It is what the kernel writes there when the host's thread dies.
pub const CLOSED: u32 = 0;

/// What a host says of itself when it is [ready](crate::wire::Ready).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wish {
    /// [`VERSION`].
    pub version: u32,
    /// Whether its main thread does nothing but steps, and so may keep its priority between them.
    pub is_on_main_thread: bool,
    /// Whether it will send a descriptor that triggers it.
    pub has_trigger: bool,
}

/// The line with which the daemon answers that.
///
/// The host answers with a byte. It is then sent the mailbox and each edge that is mapped, as
/// [shares](crate::wire::ShareHeader). One more byte says that it awaits its first step. That and any later
/// byte bring its trigger, if it has one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// The turn that it is taken to have answered.
    pub turn: Turn,
    /// Its core. There is none in a replay or in virtual time.
    pub cpu: Option<usize>,
    /// Its inputs, and then its output.
    pub edges: Vec<Edge>,
}

/// An input or an output.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Edge {
    /// Its bytes.
    pub size: usize,
    /// Whether those are in its producer's buffers, and not in the mailbox.
    pub is_mapped: bool,
}

/// One question and its answer.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Turn(pub u32);

/// How far a turn has come.
#[derive(Clone, Copy)]
pub enum State {
    /// The host has the core, and the daemon's thread is next.
    Asked,
    /// That thread has gone to sleep, and must be woken.
    Awaited,
    /// The host has answered.
    Answered,
}

impl Turn {
    /// The one that follows.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(1))
    }

    /// The word for this `state`. It is odd, and so unlike any other that no stray write will hit on it.
    #[inline]
    pub fn word(self, state: State) -> u32 {
        (self.0 << 3 | (state as u32) << 1 | 1).wrapping_mul(0x9e37_79b1)
    }
}

/// The start of a mailbox.
#[repr(C, align(64))]
#[expect(
    missing_docs,
    reason = "a step's are as in `abi::Step`, and an answer's as in `wire::ReplyHeader`"
)]
pub struct Head {
    pub word: AtomicU32,
    pub payload_size: AtomicU32,
    pub job: AtomicU64,
    pub release_ns: AtomicU64,
    pub deadline_ns: AtomicU64,
    pub epoch_ns: AtomicU64,

    /// The word of the last answer, which so outlasts the host.
    pub answered: AtomicU32,
    pub kind: AtomicU32,
    pub value: AtomicI32,
    pub size: AtomicU32,
    /// `CLOCK_MONOTONIC` as the step began.
    pub began_ns: AtomicU64,
    /// The step's last shift since the last answer, if `shifted` has the word of this one.
    pub shift_ns: AtomicI64,
    pub shifted: AtomicU32,
}

/// What changes of an edge from step to step.
#[repr(C)]
pub struct Entry {
    /// As in [`abi::Input`](crate::abi::Input).
    pub job: AtomicI64,
    /// The same.
    pub stale: AtomicU32,
    /// Where the bytes of a mapped one are.
    pub offset: AtomicU64,
}

const PAYLOAD: usize = size_of::<Head>();
const RAISED: usize = PAYLOAD + MAX_PAYLOAD;
const ENTRIES: usize = RAISED + MAX_PAYLOAD;

/// One side's view. After the [`Head`] come two payloads, an [`Entry`] for each edge, and the edges' bytes.
pub struct Mailbox {
    start: NonNull<u8>,
    places: Vec<Option<usize>>,
}

// SAFETY: it hands out only atomics and pointers.
unsafe impl Send for Mailbox {}
// SAFETY: as above.
unsafe impl Sync for Mailbox {}

impl Mailbox {
    /// The bytes of one for these `edges`.
    pub fn length(edges: &[Edge]) -> usize {
        lay_out(edges).1
    }

    /// # Safety
    ///
    /// That [length](Self::length) must stay mapped at `start` for as long as it lives.
    pub unsafe fn new(start: NonNull<u8>, edges: &[Edge]) -> Self {
        Self { start, places: lay_out(edges).0 }
    }

    /// Its head.
    #[inline]
    pub fn head(&self) -> &Head {
        // SAFETY: a mapping is aligned, and any bytes will do for atomics.
        unsafe { self.start.cast().as_ref() }
    }

    /// Each edge's entry, and its bytes unless they are mapped.
    #[inline]
    pub fn edges(
        &self,
    ) -> impl DoubleEndedIterator<Item = (&Entry, Option<*mut u8>)> + ExactSizeIterator {
        // SAFETY: as for the head.
        let entries =
            unsafe { std::slice::from_raw_parts(self.at(ENTRIES).cast(), self.places.len()) };
        entries.iter().zip(self.places.iter().map(|place| place.map(|at| self.at(at))))
    }

    /// Room for that of the alarm whose step it is.
    #[inline]
    pub fn payload(&self) -> *mut u8 {
        self.at(PAYLOAD)
    }

    /// Room for the payload of an alarm that the step raises.
    pub fn raised(&self) -> *mut u8 {
        self.at(RAISED)
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.start.as_ptr().wrapping_add(offset)
    }
}

/// Where each edge's bytes are, and where the last end.
fn lay_out(edges: &[Edge]) -> (Vec<Option<usize>>, usize) {
    let mut end = ENTRIES + edges.len() * size_of::<Entry>();
    let place = |edge: &Edge| {
        let start = end.next_multiple_of(ALIGNMENT);
        end = if edge.is_mapped { end } else { start + edge.size };
        (!edge.is_mapped).then_some(start)
    };
    (edges.iter().map(place).collect(), end)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn no_two_states_of_nearby_turns_have_one_word_and_none_is_closed() {
        let turns = (0..1_000).map(|count| Turn((u32::MAX - 500).wrapping_add(count)));
        let states = [State::Asked, State::Awaited, State::Answered];
        let words = turns.flat_map(|turn| states.map(|state| turn.word(state)));
        assert_eq!(HashSet::<_>::from_iter(words.chain([CLOSED])).len(), 3_001);
    }

    /// Programs that were built with this version rely on it.
    #[test]
    fn the_layout_is_that_of_version_1() {
        let edges = [(1, false), (1 << 20, true), (0, false), (65, false)]
            .map(|(size, is_mapped)| Edge { size, is_mapped });
        assert_eq!(lay_out(&edges), (vec![Some(2_304), None, Some(2_368), Some(2_368)], 2_433));
        assert_eq!(std::mem::offset_of!(Head, shifted), 72);
        assert_eq!(Turn(1).word(State::Answered), 0x08d1_2dfd);
    }
}
